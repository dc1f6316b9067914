import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxchebtuck._base.arrays import nan_unless


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_nan_factor_reaches_derivatives_of_every_order(dtype):
    def cube(x):
        return x**3 * nan_unless(x < 1, dtype)

    for right in (0.125, 0.75, 3.0, 6.0):
        good, bad = jax.vmap(cube)(jnp.array([0.5, 2.0], dtype))
        assert good == right
        assert good.dtype == dtype
        assert np.isnan(bad)
        cube = (jax.grad if right < 1 else jax.jacfwd)(cube)
