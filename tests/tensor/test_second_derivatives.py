"""Second derivatives through a truncation that keeps very small singular values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchebtuck as ct

X = np.linspace(-1, 1, 17)[:, None]


def matrix(a, small, smooth):
    """Return a matrix of rank one, plus two whose singular values fall through all sizes."""
    x = jnp.asarray(X, jnp.result_type(a))
    ripple = small * jnp.cos(7 * a * x * x.T)
    return jnp.exp(a * x) * jnp.cos(x.T) + ripple + smooth * jnp.exp(a * x * x.T)


@pytest.mark.parametrize(
    "twice",
    [
        pytest.param(jax.hessian, id="forward"),
        pytest.param(lambda fn: jax.grad(jax.grad(fn)), id="reverse", marks=pytest.mark.slow),
    ],
)
def test_rounding_is_not_divided_by_a_small_singular_value(twice, dtype):
    def truncated(*arguments):
        return ct.tensor.hosvd(matrix(*arguments), rank=12).to_dense()[11, 3]

    found = jax.jit(twice(truncated))
    truth = jax.jit(twice(lambda *arguments: matrix(*arguments)[11, 3]))
    eps = np.finfo(dtype).eps
    for small in 10.0 ** -np.arange(17):
        assert abs(found(0.9, small, 0.0) - truth(0.9, small, 0.0)) < 10 * eps**0.5
    # Where the small values belong to a smooth family, only the truncation's own error is left.
    assert abs(found(0.9, 0.0, 1.0) - truth(0.9, 0.0, 1.0)) < 1e-11 + 1000 * eps
