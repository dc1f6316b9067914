"""Excluded and scaled pairs: their checks, and what they add once the short range omits them."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, einsum, is_traced
from .._jax.access import take
from ..kernels.short_range import ShortRange, kernel_terms
from ..space.vectors import Flags, dot, inverse, times
from .marks import Omitted
from .pair_sums import Sums, image_slack


class ScaledPairs(NamedTuple):
    """Indices ``(P, 2)``, the factor of each pair, and True if the indices have been checked."""

    indices: Array
    scales: Array
    checked: bool | None


def as_scaled_pairs(
    pairs: ArrayLike | None, scales: ArrayLike, count: int, look: bool
) -> ScaledPairs | None:
    """Check pairs and their scales. Faults in values that are not looked at give NaN later."""
    factors = checks.real_array(scales, "scales")
    if look or isinstance(factors, np.ndarray):
        checks.check_finite(factors, "scales")
    if pairs is None:
        if factors.ndim or is_traced(factors) or np.asarray(factors) != 0:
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
    if is_traced(indices) or not (look or isinstance(indices, np.ndarray)):
        return ScaledPairs(indices, factors, None)
    _check_indices(np.asarray(indices, np.int64), count)
    return ScaledPairs(np.asarray(indices, np.int32), factors, True)


def _check_indices(indices: np.ndarray, count: int) -> None:
    low, high = np.minimum(*indices.T), np.maximum(*indices.T)
    real = (low != -1) | (high != -1)
    faults = real & ((low < 0) | (high >= count) | (low == high))
    remedy = f"name two different charges from 0 to {count - 1}, or pad with (-1, -1)"
    keys = np.where(real, low * count + high, -1 - np.arange(len(low)))
    if not faults.any() and not np.diff(np.sort(keys)).all():
        faults = np.ones(len(keys), bool)
        faults[np.unique(keys, return_index=True)[1]] = False
        remedy = "list each pair once, in either order"
    if faults.any():
        row = int(np.argmax(faults))
        raise ValueError(f"pairs[{row}] is {tuple(indices[row].tolist())}; {remedy}.")


def is_unsound(pairs: ScaledPairs, count: int) -> jax.Array:
    """Tell whether a pair names no two charges, or repeats another."""
    if pairs.checked is not None:
        return jnp.asarray(False)
    low, high = jnp.min(pairs.indices, 1), jnp.max(pairs.indices, 1)
    real = (low.astype(np.int32) != -1) | (high.astype(np.int32) != -1)
    invalid = jnp.any(real & ((low < 0) | (high.astype(np.uint32) >= count) | (low == high)))
    low, high = (jnp.where(real, each, 0).astype(np.uint32) for each in (low, high))
    keys = jax.lax.sort(
        [low * count + high] if count < 2**16 else [low, high], num_keys=1 + (count >= 2**16)
    )
    repeats = jnp.stack([jnp.diff(key) == 0 for key in keys]).all(0)
    return invalid | jnp.any(repeats & (keys[-1][1:] > 0))


def omit(
    pairs: ScaledPairs, positions: jax.Array, edges: jax.Array, pbc: Flags, mask: jax.Array | None
) -> Omitted:
    """Return the pairs that count, each with the image of its second charge that is nearest."""
    indices = jnp.asarray(pairs.indices).astype(np.int32)
    first, second = jnp.clip(indices, 0, len(positions) - 1).T
    live = indices[:, 0] >= 0
    if mask is not None:
        live = live & take(mask, first) & take(mask, second)
    gaps, edges = jax.lax.stop_gradient((take(positions, first) - take(positions, second), edges))
    return Omitted(first, second, _nearest_images(gaps, edges, pbc), live)


def _nearest_images(gaps: jax.Array, edges: jax.Array, pbc: Flags) -> jax.Array:
    """Return the lattice points nearest to these vectors, for edges that are nearly reduced."""
    if not any(pbc):
        return jnp.zeros(gaps.shape, np.int32)
    flags = np.array([pbc], gaps.dtype)
    images = jnp.round(times(gaps, inverse(edges))) * flags
    # A sheared long edge can leave the rounded point several short edges off.
    for axis in np.flatnonzero(pbc):
        along = dot(gaps - times(images, edges), edges[None, axis]) / dot(edges[axis], edges[axis])
        images = images + jnp.round(along)[:, None] * np.eye(3, dtype=gaps.dtype)[None, axis]
    steps = np.array(
        [*itertools.product(*((0, -1, 1)[: 1 + 2 * flag] for flag in pbc))], gaps.dtype
    )
    shifts = times(jnp.asarray(steps), edges)
    # The squared distance to each neighbouring point, less that to this one.
    losses = dot(shifts, shifts)[None] - 2 * einsum(
        "pk,sk->ps", gaps - times(images, edges), shifts
    )
    return jnp.nan_to_num(images + jnp.asarray(steps)[jnp.argmin(losses, 1)]).astype(np.int32)


def correction(
    short: ShortRange,
    omitted: Omitted,
    scales: Array,
    positions: jax.Array,
    charges: jax.Array,
    edges: jax.Array | None,
) -> Sums:
    """Return what the omitted pairs add: their share of the kernel, less the long range."""
    first, second, images, live = omitted
    gaps, shifts = take(positions, first) - take(positions, second), images.astype(charges.dtype)
    if edges is not None:
        gaps = gaps - times(shifts, edges)
    squares = dot(gaps, gaps)
    whole = kernel_terms(short.kernel, squares, 0.0 if edges is None else image_slack(edges))
    values, slopes = (
        jnp.where(live, scales.astype(charges.dtype) * own - long, 0)
        for own, long in zip(whole, short.long_range(squares), strict=True)
    )
    ours, theirs = take(charges, first), take(charges, second)
    ends, pulls = jnp.concatenate([first, second]), (slopes * ours * theirs)[:, None] * gaps
    potentials = jnp.concatenate([values * theirs, values * ours])
    gradients = jnp.concatenate([pulls, -pulls])
    return Sums(
        jnp.zeros_like(charges).at[ends].add(potentials),
        jnp.zeros_like(positions).at[ends].add(gradients),
        -einsum("pa,pk->ak", shifts, pulls),
    )
