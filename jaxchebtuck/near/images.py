"""The short range of a small structure: every pair of sites, one image after another.

There is no search. Along each periodic edge, a pair takes the ``counts`` images that are nearest,
so the window of images is centred on each pair. One image is enough where the cutoff is under half
of the cell. The images of a window are numbered as the entries of an array of shape ``counts``.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, namespace
from .._jax.access import Whole
from .._jax.fusion import computed_once, times_columns
from .._jax.sweep import Pieces, Read, Write, sweep
from ..kernels.forms import Scalar
from ..kernels.radial import Kernel
from ..kernels.short_range import ShortRange
from ..kernels.sources import PairSums, RadialFunction, Sites, Sources, Wanted, cross_energy
from ..space.vectors import unravel
from .exclusions import Exclusions

#: The number of an image that no window has.
_NONE = -1


class ImageWindows(NamedTuple):
    """The images that the pairs of our n sites and their m sites take.

    Attributes:
        counts: How many there are along each edge.
        first: ``(3, n, m)`` periods of the first one.
        skipped: ``(n, m)`` numbers of the image to leave out, if there is one.
    """

    counts: Array
    first: Array
    skipped: Array


def image_windows(
    ours: Array, theirs: Array, counts: Array, periodic: Array, left_out: Exclusions | None
) -> ImageWindows:
    """Return the windows of sites, given in fractional coordinates.

    With no pairs ``left_out``, both sides are the same sites, and each leaves out itself.
    """
    gaps = ours.T[:, :, None] - theirs.T[:, None, :]
    lowest = gaps - ((counts - 1).astype(gaps.dtype) / 2)[:, None, None]
    first = jnp.where(periodic[:, None, None], jnp.round(lowest), 0).astype(np.int32)
    if left_out is None:
        own = -(first[0] * counts[1] + first[1]) * counts[2] - first[2]
        return ImageWindows(counts, first, jnp.where(np.eye(len(own), dtype=bool), own, _NONE))

    steps = left_out.images - first[:, left_out.first, left_out.second].T
    inside = left_out.live & ((steps >= 0) & (steps < counts[None])).all(1)
    numbers = (steps[:, 0] * counts[1] + steps[:, 1]) * counts[2] + steps[:, 2]
    numbers = jnp.where(inside, numbers, _NONE).astype(np.int32)
    skipped = jnp.full(first.shape[1:], _NONE, np.int32)
    return ImageWindows(counts, first, skipped.at[left_out.first, left_out.second].max(numbers))


def with_own_pairs(exclusions: Exclusions | None, count: int) -> Exclusions:
    """Return the exclusions in both orders, and each site with itself."""
    xp = namespace(exclusions)
    sites = np.arange(count, dtype=np.int32)
    parts = [Exclusions(sites, sites, np.zeros((count, 3), np.int32), np.ones(count, bool))]
    if exclusions is not None:
        first, second, images, live = exclusions
        parts += [exclusions, Exclusions(second, first, -images, live)]
    return Exclusions(*(xp.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class _Images(NamedTuple):
    """Some images of each pair: three ``(B, n, m)`` periods and shifts, and their short range."""

    periods: list[jax.Array]
    shifts: list[jax.Array]
    radial: RadialFunction


def _images(
    short: ShortRange, slack: Scalar, windows: ImageWindows, numbers: jax.Array, edges: jax.Array
) -> _Images:
    steps = unravel(numbers, windows.counts)
    live = steps[:, 0] < windows.counts[0]
    keep = live[:, None, None] & (numbers[:, None, None] != windows.skipped[None])
    periods = [
        jnp.asarray(windows.first[None, axis] + steps[:, axis, None, None], edges.dtype)
        for axis in range(3)
    ]
    a, b, c = periods
    shifts = [a * column[0] + b * column[1] + c * column[2] for column in edges.T]

    def radial(squares: jax.Array, variances: jax.Array | None) -> jax.Array:
        if variances is None:
            return short.remainder(squares, None, slack, keep)
        # Two clouds differ from points beyond the cutoff too. The windows allow for that.
        squares = jnp.where(keep, squares, 1)
        clouds = short.whole(squares, variances, slack)
        return jnp.where(keep, clouds - short.long_range(squares), 0)

    return _Images(periods, shifts, radial)


def image_energy(
    short: ShortRange,
    slack: Scalar,
    windows: ImageWindows,
    numbers: jax.Array,
    ours: Sites,
    theirs: Sites,
    edges: jax.Array,
) -> jax.Array:
    """Return the short range's energy between our sites and these images of theirs."""
    _, shifts, radial = _images(short, slack, windows, numbers, edges)
    return cross_energy(radial, ours, theirs, shifts)


class _Place(NamedTuple):
    windows: ImageWindows
    numbers: jax.Array


def _locate(batch: int, windows: ImageWindows, step: jax.Array) -> _Place:
    return _Place(windows, step * batch + jnp.arange(batch, dtype=np.int32))


def _by_matrices(images: _Images, sites: Sites, wanted: Wanted) -> Pieces:
    """Return the slopes for charges and clouds.

    Each is a matrix that the charges do not enter, applied to them. So all slopes of all channels
    are one matrix product, and their derivatives by the charges are another.
    """
    positions, (charges, _, variances) = sites
    gaps = [
        positions[None, :, None, axis] - positions[None, None, :, axis] - shift
        for axis, shift in enumerate(images.shifts)
    ]
    squares = gaps[0] * gaps[0] + gaps[1] * gaps[1] + gaps[2] * gaps[2]
    both = None
    if variances is not None:
        both = jnp.asarray(variances[None, :, None] + variances[None, None])
    twos = jnp.full_like(squares, 2)
    values, slopes = jax.jvp(lambda squares: images.radial(squares, both), (squares,), (twos,))
    slopes = computed_once(slopes)

    matrices = {"charges": [values], "positions": [slopes * gap for gap in gaps]}
    matrices["edges"] = [
        -0.5 * period * pull for period in images.periods for pull in matrices["positions"]
    ]
    if wanted.variances and both is not None:
        by_variance = jax.jvp(partial(images.radial, squares), (both,), (jnp.ones_like(both),))[1]
        matrices["variances"] = [by_variance]

    stacked = jnp.stack([matrix.sum(0) for name in wanted.names for matrix in matrices[name]])
    products = times_columns(stacked, jnp.asarray(charges))
    stops = np.cumsum([len(matrices[name]) for name in wanted.names])
    results = {}
    for name, product in zip(wanted.names, jnp.split(products, stops[:-1]), strict=True):
        per_site = jnp.sum(product * charges[None], 2)
        if name == "charges":
            results[name] = product[0]
        elif name == "edges":
            results[name] = per_site.sum(1).reshape(3, 3)
        else:
            results[name] = per_site.T if name == "positions" else per_site[0]
    return results


def _step(kernel: Kernel, wanted: Wanted, place: _Place, pieces: Pieces) -> Pieces:
    cutoff, unit, slack = pieces["lengths"]
    short = ShortRange(pieces["polynomial"], kernel, cutoff, unit)
    sites = Sites(pieces["positions"], Sources.from_named(pieces))
    if sites.sources.multipoles == ["charges"]:
        return _by_matrices(_images(short, slack, *place, pieces["edges"]), sites, wanted)

    def energy(ours: Sites, edges: jax.Array) -> jax.Array:
        return image_energy(short, slack, *place, ours, sites, edges)

    # Each pair comes in both orders. So one side gives the slopes, and the edges count twice.
    by_sites, by_edges = jax.grad(energy, (0, 1))(sites, pieces["edges"])
    return by_sites.sources.named() | {"positions": by_sites.positions, "edges": by_edges / 2}


def image_sums(
    short: ShortRange,
    slack: Scalar,
    windows: ImageWindows,
    sites: Sites,
    edges: jax.Array,
    wanted: Wanted,
    batch: int,
    in_turn: bool,
) -> PairSums:
    """Return the slopes of the short range's energy, taking ``batch`` images a step."""
    arrays = sites.sources.named() | {"positions": jnp.asarray(sites.positions), "edges": edges}
    writes = {name: Write(Whole(), arrays[name].shape) for name in wanted.names}
    zeros = jax.tree.map(jnp.zeros_like, arrays)
    arrays["polynomial"] = jnp.asarray(short.polynomial)
    arrays["lengths"] = jnp.stack([short.cutoff, short.unit, slack]).astype(edges.dtype)
    found = zeros | sweep(
        partial(_locate, batch),
        partial(_step, short.kernel, wanted),
        windows,
        jax.lax.div(jnp.prod(windows.counts, dtype=np.int32) + batch - 1, np.int32(batch)),
        {name: Read(Whole(), array) for name, array in arrays.items()},
        writes,
        in_turn=in_turn,
    )
    return PairSums(Sources.from_named(found), found["positions"], found["edges"])
