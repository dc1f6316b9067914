"""Excluded and scaled pairs, as a correction to a sum over all pairs."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, is_traced, namespace
from ..kernels.radial import Kernel, pair_values


class ScaledPairs(NamedTuple):
    """Indices ``(P, 2)``, the factor of each pair, and whether the indices are sound."""

    indices: Array
    scales: Array
    sound: Array


def _faults(indices: Array, count: int) -> tuple[Array, Array]:
    """Flag the pairs that name no two charges, and those that repeat an earlier pair."""
    xp = namespace(indices)
    low, high = indices.min(1), indices.max(1)
    order = xp.lexsort((high, low))
    repeats = (xp.diff(low[order], prepend=-1) == 0) & (xp.diff(high[order], prepend=-1) == 0)
    return (low < 0) | (high >= count) | (low == high), repeats[xp.argsort(order)]


def as_scaled_pairs(pairs: Any, scales: Any, count: int) -> ScaledPairs | None:
    """Check pairs and their scales. Faults in traced indices give NaN later."""
    factors = checks.real_array(scales, "scales")
    checks.check_finite(factors, "scales")
    if pairs is None:
        if factors.ndim or is_traced(factors) or factors != 0:
            raise ValueError(
                "scales is given without pairs; pass the (P, 2) indices that it is for."
            )
        return None
    indices = checks.real_array(pairs, "pairs")
    if indices.size == 0:
        return None
    if indices.ndim != 2 or indices.shape[1] != 2 or indices.dtype.kind not in "iu":
        raise ValueError(
            f"pairs has shape {indices.shape} and dtype {indices.dtype}; "
            "pass integers of shape (P, 2)."
        )
    if factors.shape not in ((), (len(indices),)):
        raise ValueError(
            f"scales has shape {factors.shape} for {len(indices)} pairs; "
            "pass one number, or one per pair."
        )
    if is_traced(indices):
        invalid, repeated = _faults(indices.astype(jnp.int32), count)
        return ScaledPairs(indices, factors, ~jnp.any(invalid | repeated))
    indices = np.asarray(indices, np.int64)
    remedies = (
        f"name two different charges from 0 to {count - 1}",
        "list each pair once, in either order",
    )
    for flags, remedy in zip(_faults(indices, count), remedies, strict=True):
        if flags.any():
            row = int(np.argmax(flags))
            raise ValueError(f"pairs[{row}] is {tuple(indices[row].tolist())}; {remedy}.")
    return ScaledPairs(indices.astype(np.int32), factors, np.True_)


def correction(kernel: Kernel, pairs: ScaledPairs, positions: Array, charges: Array) -> Array:
    """Return the energy to add, so that each listed pair counts with its scale and not in full."""
    first, second = pairs.indices.T
    squares = jnp.sum((positions[first] - positions[second]) ** 2, 1)
    terms = charges[first] * charges[second] * pair_values(kernel, squares)
    poison = jnp.where(pairs.sound, 1, jnp.nan).astype(terms.dtype)
    return jnp.sum((pairs.scales.astype(terms.dtype) - 1) * terms) * poison


def correction_forces(
    kernel: Kernel, pairs: ScaledPairs, positions: Array, charges: Array
) -> Array:
    """Return minus the gradient of ``correction``."""
    return -jax.grad(partial(correction, kernel, pairs))(positions, charges)
