import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from references import CUBE, inside, largest, mesh, random_series, relative, series_values

import jaxchebtuck as ct

BOX = ((0, 2), (-1, 3), (1, 1.5))


@pytest.fixture(scope="module")
def cosine():
    return ct.from_function(lambda p: jnp.cos(p.prod()))


@pytest.mark.core
def test_calculus_on_a_stretched_box(rng):
    f = ct.from_function(lambda p: jnp.sin(p[0]) * p[1] ** 2 + jnp.exp(p[2]), BOX)
    points = inside(rng, BOX, 50)
    x, y, z = points.T
    along_x, along_z = 1 - np.cos(2), np.exp(1.5) - np.e
    assert largest(f.diff(0)(points), np.cos(x) * y**2) < 1e-11
    assert largest(f.diff(-2, 3)(points), 0) < 1e-11
    assert largest(f.laplacian()(points), np.sin(x) * (2 - y**2) + np.exp(z)) < 1e-8
    assert f.integral() == pytest.approx(along_x * 14 / 3 + 8 * along_z, rel=1e-13)
    assert largest(f.integral((0, 2))(y[:, None]), along_x * y**2 / 2 + 2 * along_z) < 1e-12
    assert largest(f.slice(1, 2.0)(points[:, ::2]), 4 * np.sin(x) + np.exp(z)) < 1e-12
    small = f.restrict(((1, 2), (0, 1), (1, 1.2)))
    assert small([1.5, 0.5, 1.1]) == pytest.approx(np.sin(1.5) / 4 + np.exp(1.1), rel=1e-13)
    assert np.isnan(small([0.5, 0.5, 1.1]))


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
def test_products_sums_and_inner_products_match_numpy(ndim, rng):
    f, g = (random_series(rng, (m,) * ndim, (r,) * ndim) for m, r in ((6, 3), (4, 2)))
    x, w = np.polynomial.legendre.leggauss(6)
    points, weights = mesh(*[x] * ndim).reshape(-1, ndim), mesh(*[w] * ndim).prod(-1).ravel()
    a, b = series_values(f, points), series_values(g, points)

    def combine(f, g):
        return 2 - f * g / 4 + np.float64(3) * g - (-f)

    for result in (combine(f, g), jax.jit(combine)(f, g)):
        assert relative(result(points), combine(a, b)) < 1e-13
    assert f.inner(g) == pytest.approx(weights @ (a * b), rel=1e-11)
    assert f.norm() == pytest.approx(np.sqrt(weights @ a**2), rel=1e-13)


def test_ranks_do_not_creep_and_nothing_cancels(cosine, rng):
    points = inside(rng, CUBE, 200)
    truth, total, power = np.cos(points.prod(1)), cosine, cosine
    for _ in range(50):
        total = total + cosine
    for _ in range(10):
        power = power * cosine
    assert (cosine + cosine).ranks == total.ranks == cosine.ranks
    assert max(power.ranks) < 20
    assert largest(total(points), 51 * truth) < 1e-11
    assert largest(power(points), truth**11) < 1e-11
    tiny = cosine - 0.9999999 * cosine
    assert relative(tiny(points), 1e-7 * truth) < 1e-7
    assert tiny.norm() == pytest.approx(1e-7 * float(cosine.norm()), rel=1e-7)


def test_a_product_of_high_ranks_forms_no_huge_core(rng):
    f, points = random_series(rng, (40,) * 3, (30,) * 3), inside(rng, CUBE, 20)
    for square in (f * f, jax.jit(lambda f: f * f)(f)):
        assert max(square.ranks) < 80
        assert relative(square(points), series_values(f, points) ** 2) < 1e-12


def test_the_norm_of_zero_has_a_finite_gradient(cosine):
    assert jax.grad(lambda a: (a * cosine).norm())(0.0) == 0


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
def test_extrema_are_as_good_as_a_search_by_scipy(ndim, rng):
    f = random_series(rng, (7,) * ndim, (3,) * ndim, ((0, 2),) * ndim)
    points = inside(rng, f.domain, 20_000)
    for sign, (value, place) in ((1, f.minimum()), (-1, f.maximum())):
        start = points[np.argmin(sign * series_values(f, points))]
        best = scipy.optimize.minimize(
            lambda p, sign=sign: sign * series_values(f, p[None])[0], start, bounds=f.domain
        )
        assert sign * value <= best.fun + 1e-11
        assert f(place) == pytest.approx(float(value), abs=1e-11)


def test_eager_extrema_of_new_sizes_run_no_compiled_search(monkeypatch, rng):
    monkeypatch.delattr("jaxchebtuck.function.extrema._traced_minimum")
    for ndim in (1, 3, 5):
        f = random_series(rng, (5,) * ndim, (2,) * ndim)
        assert f.maximum()[0] >= series_values(f, inside(rng, f.domain, 5000)).max()
    assert (0 * f + 2).minimum()[0] == pytest.approx(2)
    assert all(np.isnan(a).all() for a in jax.tree.map(lambda a: a * np.nan, f).minimum())


@pytest.mark.parametrize("ndim", [1, 2, 4])
def test_traced_and_eager_extrema_agree(ndim, rng):
    f = random_series(rng, (7,) * ndim, (3,) * ndim)
    for traced, eager in zip(jax.jit(ct.ChebTuck.minimum)(f), f.minimum(), strict=True):
        np.testing.assert_allclose(traced, eager, atol=1e-9)


def test_the_place_of_a_minimum_has_a_derivative():
    def place(c):
        bowl = ct.from_function(lambda p: (p[0] - c**2) ** 2 + p[1] ** 2, CUBE[:2], nodes=3, rank=2)
        return bowl.minimum()[1][0]

    assert jax.jit(jax.value_and_grad(place))(0.5) == pytest.approx((0.25, 1.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f + f.restrict(((0, 1),) * 3), "different domains"),
        (lambda f: f.inner(f.slice(0, 0.0)), "different domains"),
        (lambda f: f * 1j, "complex"),
        (lambda f: f + np.ones(3), "shape"),
        (lambda f: f / 0, "zero"),
        (lambda f: f / f.restrict(((0, 1),) * 3), "different domains"),
        (lambda f: f.diff(3), "axis is 3"),
        (lambda f: f.integral((0, 0)), "twice"),
        (lambda f: f.slice(0, 2.0), "value is 2.0"),
        (lambda f: f.restrict(((0, 2),) * 3), "within"),
    ],
)
def test_bad_input_is_named(call, message, cosine):
    with pytest.raises(ValueError, match=message):
        call(cosine)


def test_numpy_operands_on_the_left_reach_the_operators(cosine):
    point = [0.5, 0.6, 0.7]
    two, value = np.float64(2), np.cos(0.21)
    results = [two + cosine, two - cosine, two * cosine, two / cosine, two**cosine]
    truth = [2 + value, 2 - value, 2 * value, 2 / value, 2**value]
    assert largest([g(point) for g in results], truth) < 1e-12
    assert largest((np.arange(2) * cosine[None])(point), [0, value]) < 1e-12
    assert largest(np.subtract(cosine, 2)(point), value - 2) < 1e-12
    assert two != cosine


def test_what_needs_compose_says_so(cosine):
    with pytest.raises(TypeError, match=r"compose\(sin, f\)"):
        np.sin(cosine)
    for inner in (cosine.jacobian(), [cosine] * 3):
        with pytest.raises(ValueError, match=r"compose\(g, F\)"):
            cosine(inner)
    density = ct.ChebTuck([1.0], [[[0.5 - 4e-8], [0.0], [0.5]]], ((-1, 1),))
    with pytest.raises(ValueError, match=r"falls to -4e-08.*compose\(lambda v: jnp.maximum"):
        density ** (4 / 3)
