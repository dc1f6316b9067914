import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import mesh

import jaxchebtuck as ct

UNITS = np.array([1e9, 1.0, 1e-9])


def three(p, a=1.0):
    xp = jnp if isinstance(a, jax.Array) else np
    parts = [xp.exp(a * p.sum(-1)), xp.sin(a * p[..., 0] * p[..., 1]), 1 / (3 + a * p[..., 2] ** 2)]
    return xp.stack([unit * part for unit, part in zip(UNITS.tolist(), parts, strict=True)], -1)


def at_nodes(*counts):
    return mesh(*map(ct.chebyshev_nodes, counts))


@pytest.mark.parametrize(
    "rank, nodes", [(3, (9, 9, 9)), (3, (21, 21, 21)), (3, (130, 64, 64)), (2, (9, 9, 9))]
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
