"""Inverse powers of a distance from its square, in the form that the processor takes fastest."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tuning import tuning


@lru_cache(maxsize=1)
def _has_avx512() -> bool:
    config: Any = np.show_config(mode="dicts")
    return bool({"AVX512F", "X86_V4"} & set(config.get("SIMD Extensions", {}).get("found", ())))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse_power(squares: jax.Array, power: int) -> jax.Array:
    """Return 1 / r^power for a whole power, given positive r^2."""
    # Without AVX-512, XLA takes a float64 rsqrt one number at a time, at five times the cost.
    if squares.dtype != np.float64 or _has_avx512() or not tuning().on_host:
        return jax.lax.rsqrt(squares) ** power
    if power == 1:
        return jnp.sqrt(squares) / squares  # XLA would turn 1 / sqrt into rsqrt
    whole = squares ** (power // 2)
    return 1 / (whole * jnp.sqrt(squares) if power % 2 else whole)


@inverse_power.defjvp
def _inverse_power_jvp(power: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    slope = -power / 2 * inverse_power(primals[0], power + 2)
    return inverse_power(primals[0], power), slope * tangents[0]
