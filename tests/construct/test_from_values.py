import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import largest, mesh, series_values

import jaxchebtuck as ct


def at_nodes(*counts):
    return mesh(*map(ct.chebyshev_nodes, counts))


@pytest.mark.parametrize(
    "rank, nodes, dtype",
    [(2, (9, 9, 9), "float64"), (3, (21, 21, 21), "float32"), (3, (130, 64, 64), "float64")],
    indirect=["dtype"],
)
def test_a_coefficient_that_starts_at_zero_has_its_derivative(rank, nodes, dtype):
    product = at_nodes(*nodes).prod(-1).astype(dtype)

    def value(a, product):
        return ct.from_values(1 + a * product, rank=rank)([0.5, 0.6, 0.7])

    slope = jax.jit(jax.grad(value))(jnp.zeros((), dtype), product)
    assert slope == pytest.approx(0.21, abs=500 * float(np.finfo(dtype).eps))


@pytest.mark.parametrize("nodes", [9, 21])
def test_spare_directions_hold_low_degrees_beside_any_function(nodes):
    def value(a):
        f = ct.from_function(
            lambda p: a[0] * jnp.exp(p.sum()) + a[1] * p.prod(), nodes=nodes, rank=3
        )
        return f([0.5, 0.6, 0.7])

    for start in ([1.0, 0.0], [0.0, 0.0]):
        assert jax.jacfwd(value)(jnp.array(start))[1] == pytest.approx(0.21, abs=1e-12)


def test_a_function_of_one_variable_alone_survives_the_svd():
    values = np.exp(-500 * at_nodes(33, 33, 33)[..., 0] ** 2)
    core, factors = jax.jit(lambda values: ct.tensor.hosvd(values, rank=20))(values)
    assert np.abs(ct.Tucker(core, factors).to_dense() - values).max() < 1e-13


@pytest.mark.parametrize("sizes", [{"tol": 1e-5}, {"rank": 3}], ids=str)
def test_the_scale_of_the_values_does_not_matter(sizes, dtype):
    points, top = at_nodes(12, 12), float(np.finfo(dtype).max)
    values, points = (1 / (1 + (points**2).sum(-1))).astype(dtype), 0.9 * points.reshape(-1, 2)
    plain, expected = ct.from_values(values, full_output=True, **sizes)
    for scale in (top**0.97, top**-0.8):
        f, report = ct.from_values(scale * values, full_output=True, **sizes)
        assert f.ranks == plain.ranks
        assert largest(series_values(f, points) / scale, series_values(plain, points)) < 2e-6
        assert report.error_estimate / scale == pytest.approx(expected.error_estimate, rel=0.05)
