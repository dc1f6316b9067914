import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import inside, largest, mesh, random_series, relative, series_values

import jaxchebtuck as ct


def ishigami(b):
    nodes = jnp.asarray(ct.chebyshev_nodes(33, (-np.pi, np.pi)))
    x, y, z = nodes[:, None, None], nodes[None, :, None], nodes[None, None]
    values = jnp.sin(x) * (1 + b * z**4) + 7 * jnp.sin(y) ** 2
    return ct.from_values(values, ((-np.pi, np.pi),) * 3, rank=3)


def ishigami_figures(b):
    x, y, both = (1 + b * np.pi**4 / 5) ** 2 / 2, 49 / 8, 8 * b * b * np.pi**8 / 225
    variance = x + y + both
    shares = jnp.array([x, y, 0, x + both, y, both]) / variance
    return jnp.append(shares, jnp.array([3.5, jnp.sqrt(variance)]))


def test_the_figures_of_ishigamis_function_and_their_derivatives():
    def figures(b):
        f = ishigami(b)
        return jnp.hstack([*f.sobol(), f.mean(), f.std()])

    found = jax.jit(lambda b: jax.jvp(figures, (b,), (1.0,)))(0.1)
    assert largest(found, jax.jvp(ishigami_figures, (0.1,), (1.0,))) < 1e-11


@pytest.mark.parametrize("ndim", [1, 4])
def test_each_component_matches_quadrature_at_any_scale(ndim, rng):
    one = random_series(rng, (4,) * ndim, (3,) * ndim, ((2, 5),) * ndim)
    f = ct.ChebTuck(rng.normal(size=(*one.ranks, 2)), one.factors, one.domain)
    x, w = np.polynomial.legendre.leggauss(4)
    grid = mesh(*[3.5 + 1.5 * x] * ndim)
    values = series_values(f, grid.reshape(-1, ndim)).reshape(*grid.shape[:-1], 2)

    def mean(array, axes=range(ndim)):
        array = np.broadcast_to(array, values.shape)
        for axis in axes:
            array = np.average(array, axis, w, keepdims=True)
        return array

    def variance(array):
        return mean((array - mean(array)) ** 2).ravel()

    first = [variance(mean(values, set(range(ndim)) - {axis})) for axis in range(ndim)]
    total = [variance(values - mean(values, [axis])) for axis in range(ndim)]
    scales = np.array([1e-200, 1e200])
    assert relative((f * scales).mean() / scales, mean(values).ravel()) < 1e-13
    assert relative((f * scales).std() / scales, np.sqrt(variance(values))) < 1e-13
    truth = (np.array([first, total]) / variance(values)).swapaxes(1, 2)
    assert largest((f * scales).sobol(), truth) < 1e-13


def test_a_large_mean_does_not_hide_the_spread_and_a_constant_has_none():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])

    def line(slope):
        return ct.ChebTuck(jnp.asarray(turn.T) @ jnp.array([1e9, slope]), [turn], ((-1, 1),))

    assert line(1.0).std() == pytest.approx(3**-0.5, rel=1e-6)
    assert largest(line(1.0).sobol(), 1) < 1e-12
    assert largest(line(0.0).sobol(), 0) == 0
    assert jax.grad(lambda a: (a * line(1.0)).std())(0.0) == 0


def test_antiderivative_and_transpose(rng):
    box = ((0, 2), (-1, 3), (1, 1.5))
    f = ct.from_function(lambda p: jnp.cos(p[0]) * p[1] ** 2 + p[2], box, nodes=(20, 3, 2), rank=2)
    points = inside(rng, box, 20)
    x, y, z = points.T
    assert largest(f.antiderivative(0)(points), np.sin(x) * y**2 + x * z) < 1e-13
    assert (
        largest(f.antiderivative(-1)(points), np.cos(x) * y**2 * (z - 1) + (z**2 - 1) / 2) < 1e-13
    )
    one = ct.ChebTuck([[1.0, 2.0]], [[[1.0]]], ((1, 4),))
    assert largest(one.antiderivative(0)(3.0), [2, 4]) < 1e-15
    turned = f[None].transpose((1, 2, 0))
    assert (turned.domain, turned.shape) == ((box[1], box[2], box[0]), (1,))
    assert largest(series_values(turned, points[:, [1, 2, 0]])[:, 0], f(points)) < 1e-13
    assert f.transpose().nodes == (2, 3, 20)
    for axes in ((0, 1), (0, 1, 1)):
        with pytest.raises(ValueError, match="axes is"):
            f.transpose(axes)


def exponential():
    return ct.from_function(lambda p: jnp.exp(2 * p[0] + p[1] + p[2]))


@pytest.mark.parametrize("scale", [1.0, 300.0])
def test_what_cancels_to_a_constant_has_no_indices(scale, dtype):
    e = scale * exponential()
    one = (e + 1) - e
    assert largest(one.sobol(), 0) == 0
    assert largest(one([0.9, 0.8, 0.7]), 1) < 100 * scale * np.finfo(dtype).eps
    assert largest(jax.jit(lambda e, same: ((e + 1) - same).sobol())(e, e), 0) == 0
    both = (ct.stack([e, 2 * e]) + 1) - e
    assert largest(both.sobol().total, [np.zeros(3), e.sobol().total]) < 1e-5


def test_a_small_variation_survives_the_sum_with_a_large_constant(single):
    x = ct.ChebTuck([1.0], [[[0.0], [1.0]]], ((-1, 1),))
    assert ((300 + 1e-5 * x) - 300).std() == pytest.approx(1e-5 / 3**0.5, rel=1e-3)


def test_indices_that_may_be_noise_come_with_a_warning():
    e = exponential()
    with pytest.warns(UserWarning, match="may be rounding noise"):
        (1 + 1e-13 * e).sobol()
