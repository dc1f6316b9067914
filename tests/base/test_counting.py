import jax
import jax.numpy as jnp
import pytest
from counting import count_steps


@pytest.mark.core
def test_the_counter_sees_nested_traced_and_platform_loops():
    def five(x):
        return jax.lax.fori_loop(0, 5, lambda _, x: 2 * x, x)

    def traced(counts):
        def row(x, count):
            x = jax.lax.cond(count > 2, five, lambda x: x, x)
            return jax.lax.fori_loop(0, count, lambda _, x: five(x), x), x

        return jax.lax.scan(row, 1.0, counts)

    assert count_steps(lambda x: jax.lax.map(jax.jit(five), x), jnp.ones(3)) == 3 + 3 * 5
    assert count_steps(jax.jit(traced), jnp.array([1, 4, 0])) == 3 + 5 + (1 + 4) * (1 + 5)
    assert count_steps(lambda x: jax.lax.platform_dependent(x, cpu=five, default=abs), 1.0) == 0
