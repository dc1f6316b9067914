"""Excluded and scaled pairs: their checks, and what they add once the short range omits them."""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, einsum, is_traced
from .._jax.access import take
from ..kernels.forms import Scalar
from ..kernels.short_range import ShortRange
from ..kernels.sources import Sources, pair_energies, sites_last
from ..space.vectors import Flags, dot, inverse, times
from .exclusions import Exclusions

#: The row of indices that stands for no pair.
_PADDING = -1


class ScaledPairs(NamedTuple):
    """Indices ``(P, 2)``, the factor of each pair, and True if the indices have been checked."""

    indices: Array
    scales: Array
    checked: bool | None


def as_scaled_pairs(
    pairs: ArrayLike | None, scales: ArrayLike, count: int, read_devices: bool, judge: bool = True
) -> ScaledPairs | None:
    """Check pairs and their scales. Faults in values that are not judged give NaN later.

    Values in NumPy are judged, and with ``read_devices`` also concrete ones on a device.
    """
    factors = checks.real_array(scales, "scales")
    if judge and (read_devices or isinstance(factors, np.ndarray)):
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
    if is_traced(indices) or not (read_devices or isinstance(indices, np.ndarray)):
        return ScaledPairs(indices, factors, None)
    if not judge:
        return ScaledPairs(_narrowed(np.asarray(indices), count), factors, None)
    _check_indices(np.asarray(indices), count)
    return ScaledPairs(np.asarray(indices, np.int32), factors, True)


def _narrowed(indices: Array, count: int) -> Array:
    """Return indices in 32 bits. Those out of range stay so, where a cast might wrap them."""
    if indices.dtype.itemsize < 4:
        return indices.astype(np.int32)
    lowest = 0 if indices.dtype.kind == "u" else _PADDING - 1
    return indices.clip(lowest, count).astype(np.int32)


def _check_indices(indices: np.ndarray, count: int) -> None:
    low, high = np.sort(_narrowed(indices, count).astype(np.int64), 1).T
    real = (low != _PADDING) | (high != _PADDING)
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


def count_faults(pairs: ScaledPairs | None, count: int) -> tuple[jax.Array, jax.Array]:
    """Return how many rows name no two different charges, and how many repeat another row."""
    if pairs is None or pairs.checked is not None:
        return jnp.zeros((), np.int32), jnp.zeros((), np.int32)
    indices = _narrowed(pairs.indices, count)
    low = jnp.min(indices, 1)
    high = jnp.max(indices, 1)
    valid = (low >= 0) & (high < count) & (low != high)
    is_padding = (low == _PADDING) & (high == _PADDING)

    low = jnp.where(valid, low, 0).astype(np.uint32)
    high = jnp.where(valid, high, 0).astype(np.uint32)
    keys = [low * count + high] if count < 2**16 else [low, high]
    keys = list(jax.lax.sort(keys, num_keys=len(keys)))
    repeats = jnp.stack([jnp.diff(key) == 0 for key in keys]).all(0) & (keys[-1][1:] > 0)
    return jnp.sum(~valid & ~is_padding, dtype=np.int32), jnp.sum(repeats, dtype=np.int32)


def find_exclusions(
    pairs: ScaledPairs,
    positions: jax.Array,
    edges: jax.Array,
    periodic: Flags | jax.Array,
    mask: jax.Array | None,
) -> Exclusions:
    """Return the pairs that count, each with the image of its second charge that is nearest."""
    indices = jnp.asarray(_narrowed(pairs.indices, len(positions)))
    first, second = jnp.clip(indices, 0, len(positions) - 1).T
    live = indices[:, 0] >= 0
    if mask is not None:
        live = live & take(mask, first) & take(mask, second)
    if isinstance(periodic, tuple) and not any(periodic):
        return Exclusions(first, second, jnp.zeros((len(first), 3), np.int32), live)
    gaps, edges = jax.lax.stop_gradient((take(positions, first) - take(positions, second), edges))
    flags = jnp.asarray(periodic).astype(gaps.dtype)[None]
    return Exclusions(first, second, _nearest_images(gaps, edges, flags), live)


def _nearest_images(gaps: jax.Array, edges: jax.Array, flags: jax.Array) -> jax.Array:
    """Return the lattice points nearest to these vectors, for edges that are nearly reduced."""
    to_fractional = inverse(edges)
    rounded = jnp.round(times(gaps, to_fractional)) * flags
    # Within half of the least distance between two faces, no other point can be nearer.
    rests = gaps - times(rounded, edges)
    faces = jnp.max(dot(to_fractional.T, to_fractional.T) * flags[0])
    all_short = jnp.all(4 * dot(rests, rests) * faces < 1)
    search = partial(_searched_images, gaps, edges, flags)
    images = jax.lax.cond(all_short, lambda images: images, search, rounded)
    return jnp.nan_to_num(images).astype(np.int32)


def _searched_images(
    gaps: jax.Array, edges: jax.Array, flags: jax.Array, images: jax.Array
) -> jax.Array:
    """Return the nearest lattice points, given those that rounding found."""
    # A sheared long edge can leave the rounded point several short edges off.
    for axis in (1, 0):
        edge = edges[axis]
        along = dot(gaps - times(images, edges), edge[None]) / dot(edge, edge)
        images = images.at[:, axis].add(jnp.round(along) * flags[0, axis])
    steps = np.array([*itertools.product((0, -1, 1), repeat=3)], gaps.dtype) * flags
    shifts = times(steps, edges)
    # The squared distance to each neighbouring point, less that to this one.
    overlaps = einsum("pk,sk->ps", gaps - times(images, edges), shifts)
    losses = dot(shifts, shifts)[None] - 2 * overlaps
    return images + steps[jnp.argmin(losses, 1)]


def listed_energy(
    short: ShortRange,
    exclusions: Exclusions,
    scales: Array,
    slack: Scalar,
    positions: jax.Array,
    sources: Sources,
    edges: jax.Array,
) -> jax.Array:
    """Return what the listed pairs still lack: their share of the kernel, less the long range."""
    first, second, images, live = exclusions
    shifts = times(images.astype(edges.dtype), edges)
    gaps = take(positions, first) - take(positions, second) - shifts
    ours = sites_last(jax.tree.map(lambda array: take(array, first), sources))
    theirs = sites_last(jax.tree.map(lambda array: take(array, second), sources))

    def radial(squares: jax.Array, variances: jax.Array | None) -> jax.Array:
        share = scales.astype(edges.dtype) * short.whole(squares, variances, slack)
        return jnp.where(live, share - short.long_range(squares), 0)

    return pair_energies(radial, jnp.unstack(gaps, axis=1), ours, theirs).sum()
