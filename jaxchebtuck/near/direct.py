"""Sums over explicit pairs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, einsum
from .._base.loops import map_blocks
from ..kernels.radial import Kernel, pair_values


def with_slope(pair: Callable[[Array], Array], squares: Array) -> tuple[Array, Array]:
    """Return a function of r^2, and the factor that turns a separation into its gradient."""
    # Without the barrier, XLA repeats the whole function for each component of the gradient.
    return jax.lax.optimization_barrier(jax.jvp(pair, (squares,), (jnp.full_like(squares, 2),)))


def row_sums(
    pair: Callable[[Array], Array], gaps: Sequence[Array], charges: Array, jet: bool
) -> Array:
    """Sum over the rows of ``(P, K)`` separations, to ``(P, 1)`` or with gradients ``(P, 4)``."""
    squares: Array = sum(gap * gap for gap in gaps)
    if jet:
        values, slopes = with_slope(pair, squares)
        slopes = slopes * charges
        terms = [values * charges] + [slopes * gap for gap in gaps]
    else:
        terms = [pair(squares) * charges]
    ones = jnp.ones(squares.shape[1], squares.dtype)
    return jnp.stack([einsum("pk,k->p", term, ones) for term in terms], 1)


def direct_sum(
    kernel: Kernel, jet: bool, sources: tuple[Array, Array], rows: tuple[Array, Array]
) -> Array:
    """Sum all charges at each row's point, except the charge whose index the row names."""
    positions, charges = sources

    def block(rows: tuple[Array, Array]) -> Array:
        points, own = rows
        others = own[:, None] != jnp.arange(len(charges), dtype=own.dtype)[None]
        gaps = [points[:, axis, None] - positions[None, :, axis] for axis in range(3)]
        weights = jnp.where(others, charges[None], 0)
        return row_sums(partial(pair_values, kernel), gaps, weights, jet)

    return map_blocks(block, rows, max(8, 2**17 // max(len(charges), 1)))


_compiled = jax.jit(direct_sum, static_argnums=(0, 1))


def _float64() -> Any:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(True)


def reference(
    kernel: Kernel, positions: Array, charges: Array, points: Array | None = None
) -> np.ndarray:
    """Return ``(P, 4)`` potentials and gradients by a float64 direct sum, whatever JAX's default.

    With no ``points``, they are taken at the charges, each without its own.
    """
    own = np.arange(len(charges)) if points is None else np.full(len(points), -1)
    points = positions if points is None else points
    positions, charges, points = (np.asarray(a, np.float64) for a in (positions, charges, points))
    with _float64(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return np.asarray(
            _compiled(kernel, True, (positions, charges), (points, own.astype(np.int32)))
        )
