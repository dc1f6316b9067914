"""Options reach eager calls alone, and change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxchebtuck._jax.compilation import jitted


@pytest.mark.core
def test_all_ways_to_call_agree_and_share_one_trace():
    traces = []

    @jitted(static_argnums=0)
    def power(exponent, x):
        traces.append(exponent)
        return jnp.sum(x**exponent)

    x = jnp.arange(4.0)
    assert power(3, x) == power.once(3, x) == 36
    assert traces == [3]
    for call in (power, power.once):
        assert jax.jit(lambda call=call: call(3, x))() == 36
        assert jax.grad(lambda a, call=call: a * call(3, x))(1.0) == 36
        np.testing.assert_array_equal(jax.vmap(lambda a, call=call: a * call(3, x))(x), 36 * x)
        np.testing.assert_array_equal(jax.grad(call, 1)(3, x), 3 * x**2)
        np.testing.assert_array_equal(jax.vmap(call, (None, 0))(3, x), x**3)
