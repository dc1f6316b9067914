"""No result depends on the units, and no cast or clamp leaves its range in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import cluster, largest, relative

import jaxchebtuck as ct


def parabola(size, length, ndim=2):
    """Return size * (x / length)^2 on [-length, length]^ndim."""
    factors = [[[0.5], [0.0], [0.5]]] + [[[1.0]]] * (ndim - 1)
    return ct.ChebTuck(np.full((1,) * ndim, size), factors, ((-length, length),) * ndim)


@pytest.mark.parametrize(("size", "length"), [(1e25, 1e-20), (1e-25, 1e20), (1.0, 1.0)])
def test_inner_products_in_float32_take_any_units(size, length, single):
    f = parabola(size, length)
    truth = 0.8 * (size * length) ** 2
    assert relative(f.inner(f), truth) < 1e-6
    assert relative(f.norm(), truth**0.5) < 1e-6


def test_components_of_an_inner_product_have_their_own_units(single):
    f = parabola(1.0, 1.0)[None]
    sizes = np.array([1e25, 1e-25])
    assert relative((f * sizes).inner(f / sizes), 1.6) < 1e-6


@pytest.mark.parametrize(("size", "length"), [(1e30, 1e21), (1e-30, 1e-21)])
def test_derivatives_and_integrals_in_float32_take_any_units(size, length, single):
    f, point = parabola(size, length), [length / 2, 0]
    assert relative(f.laplacian()(point), 2 * size / length**2) < 1e-6
    assert relative(f.diff(0).diff(0)(point), 2 * size / length**2) < 1e-6
    twice = parabola(1 / size, length).antiderivative(1).antiderivative(1)
    assert relative(twice(point), length**2 / size / 8) < 1e-6


@pytest.mark.parametrize(("size", "constant"), [(1e30, -1e-50), (1e-30, 1e50), (1e30, 1e-38)])
def test_a_constant_may_be_beyond_float32_if_the_result_is_not(size, constant):
    f = jax.tree.map(jnp.float32, parabola(size, 1.0))
    for g in (f * constant, f / (1 / constant), jax.jit(lambda c: f * c)(constant)):
        assert g.dtype == np.float32
        assert relative(g([1.0, 0.0]), size * constant) < 1e-6


@pytest.mark.parametrize("length", [1e39, 1e-39])
def test_a_box_beyond_float32_is_refused(length, single):
    with pytest.raises(ValueError, match="outside the range of float32"):
        parabola(1.0, length)([0.0, 0.0])


def test_rounding_never_extrapolates_a_box_far_from_the_origin(single):
    low, high = 1e6 + 0.02, 1e6 + 1  # float32 has steps of 0.06 here
    f = ct.ChebTuck([1.0], [np.eye(41)[:, 40:]], ((low, high),))
    for call in (f, f.tabulate(), lambda points: f.on_grid(points[:, 0])):
        assert largest(call(np.float32([[low], [high]])), 1) < 1e-3
        assert largest(call(np.array([[low], [high]])), 1) < 1e-3
        assert np.isnan(call(np.array([[low - 0.01], [high + 0.01]]))).all()
    assert f([low - 0.01], fill=7) == 7


@pytest.mark.parametrize("index", [2**32 + 1, 1 - 2**32, np.uint64(2**63 + 1)])
def test_a_traced_index_does_not_wrap_into_range(index):
    f = parabola(1.0, 1.0)[None] * np.arange(3.0)
    assert np.isnan(jax.jit(lambda i: f[i].mean())(index))
    tensor = ct.rs.from_charges(*cluster(3), 8)
    assert np.isnan(jax.jit(tensor.entries)(np.full(3, index))).all()
    assert np.isnan(jax.jit(lambda i: tensor.slice(0, i))(index)).all()
