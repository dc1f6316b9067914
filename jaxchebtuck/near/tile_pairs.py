"""One step of the short range: the pairs of lanes in a batch of pairs of tiles.

A matrix here has the shape ``(B, ours, theirs)``. Both steps read and write pieces that are named
for a side and a quantity, such as ``"theirs charges"``, with the tiles first and the lanes last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import einsum
from .._base.tuning import Tuning
from .._jax.fusion import computed_once, lane_dot, lane_sum, weighted_gaps
from .._jax.sweep import Pieces
from ..kernels.forms import Scalar
from ..kernels.short_range import ShortRange
from ..kernels.sources import Sources, Wanted, pair_energies
from ..space.vectors import length

SIDES = ("ours", "theirs")
#: With more channels than this, sums over them and over lanes are matrix products.
_FEW_CHANNELS = 8


class TilePairs(NamedTuple):
    """The entries of a step.

    Attributes:
        ours: Our tiles.
        theirs: Their tiles.
        images: The periods by which theirs are shifted along each edge; nothing in free space.
        lag: A pair counts if their lane is more than this beyond ours. It is zero where a tile
            meets itself, and lets all pairs count in other entries, and none past the last.
        bits: For each of our lanes, the bits of their lanes that are excluded.
    """

    ours: jax.Array
    theirs: jax.Array
    images: tuple[jax.Array, ...]
    lag: jax.Array
    bits: jax.Array | None


def image_slack(edges: jax.Array) -> jax.Array:
    """Return the squared distance below which two images differ only by rounding."""
    eps = float(jnp.finfo(edges.dtype).eps)
    return (2 * eps * length(jax.lax.stop_gradient(edges)).sum()) ** 2


def shifted(packed: jax.Array, images: tuple[jax.Array, ...], edges: jax.Array) -> jax.Array:
    """Return packed tiles, each moved by its periods along the three edges."""
    padded = jnp.pad(edges, ((0, 0), (0, 1)))
    a, b, c = (images[k].astype(edges.dtype)[:, None] * padded[None, k] for k in range(3))
    return computed_once(packed + computed_once(a + b + c)[:, :, None])


class _Geometry(NamedTuple):
    """Both sides' packed coordinates, the gaps from theirs to ours, and which pairs count."""

    ours: jax.Array
    theirs: jax.Array
    gaps: list[jax.Array]
    keep: jax.Array
    slack: Scalar


def _geometry(place: TilePairs, pieces: Pieces) -> _Geometry:
    ours = pieces["ours positions"]
    theirs = pieces["theirs positions"]
    slack: Scalar = 0.0
    if place.images:
        theirs = shifted(theirs, place.images, pieces["edges"])
        slack = image_slack(pieces["edges"])
    lanes = np.arange(ours.shape[2], dtype=np.int32)
    keep = place.lag[:, None, None] + lanes[None, :, None] < lanes[None, None]
    if place.bits is not None:
        lane_bits = np.uint32(1) << lanes.astype(np.uint32)
        keep = keep & (place.bits[:, :, None] & lane_bits[None, None] == 0)
    gaps = [ours[:, axis, :, None] - theirs[:, axis, None, :] for axis in range(3)]
    return _Geometry(ours, theirs, gaps, keep, slack)


def _by_edges(place: TilePairs, by_their_positions: jax.Array) -> jax.Array:
    """An edge moves each of their charges by its count of periods."""
    images = jnp.stack(place.images).astype(by_their_positions.dtype)
    return einsum("ab,bk->ak", images, by_their_positions[:, :3].sum(2))


def point_charges(
    short: ShortRange,
    wanted: Wanted,
    tuning: Tuning,
    place: TilePairs,
    pieces: Pieces,
) -> Pieces:
    """Return what a step adds for point charges. Most of a sum's time is spent here."""
    ours, theirs, (x, y, z), keep, slack = _geometry(place, pieces)
    our_charges = pieces.get("ours charges", ours[:, 3:])
    their_charges = pieces.get("theirs charges", theirs[:, 3:])
    few = our_charges.shape[1] <= _FEW_CHANNELS
    if few:
        products = lane_dot(our_charges[:, :, :, None], their_charges[:, :, None, :], 1, tuning)
    else:
        products = einsum("bco,bct->bot", our_charges, their_charges)
    short = short.with_polynomial(pieces["polynomial"])
    values, pulls = short(x * x + y * y + z * z, slack, keep, products)

    results = {}
    if wanted.charges and few:
        results["ours charges"] = lane_dot(values[:, None], their_charges[:, :, None], 3, tuning)
        results["theirs charges"] = lane_dot(values[:, None], our_charges[..., None], 2, tuning)
    elif wanted.charges:
        results["ours charges"] = einsum("bot,bct->bco", values, their_charges)
        results["theirs charges"] = einsum("bot,bco->bct", values, our_charges)
    if wanted.positions:
        results["ours positions"] = weighted_gaps(pulls, ours, theirs, 2, tuning)
        results["theirs positions"] = weighted_gaps(pulls, ours, theirs, 1, tuning)
    if wanted.edges:
        results["edges"] = _by_edges(place, results["theirs positions"])
    return results


def any_sources(
    short: ShortRange,
    wanted: Wanted,
    tuning: Tuning,
    place: TilePairs,
    pieces: Pieces,
) -> Pieces:
    """Return what a step adds for any sources, by differentiating ``pair_energies``.

    Each pair gets its own copy of what is differentiated. So the derivative is elementwise, and the
    sums over lanes can take the form that the processor likes.
    """
    _, _, gaps, keep, slack = _geometry(place, pieces)
    short = short.with_polynomial(pieces["polynomial"])

    def per_pair(side: str, name: str) -> jax.Array:
        tiles = pieces[f"{side} {name}"]
        own_axes_first = tiles.transpose(*range(tiles.ndim - 2, -1, -1), tiles.ndim - 1)
        spread = own_axes_first[..., None] if side == "ours" else own_axes_first[..., None, :]
        return jnp.broadcast_to(spread, spread.shape[:-3] + keep.shape)

    names = [name for name in Sources._fields if f"ours {name}" in pieces]
    sources = [Sources(**{name: per_pair(side, name) for name in names}) for side in SIDES]

    def radial(squares: jax.Array, variances: jax.Array | None) -> jax.Array:
        return short.remainder(squares, variances, slack, keep)

    def energy(gaps: list[jax.Array], sources: list[Sources]) -> jax.Array:
        return pair_energies(radial, gaps, *sources).sum()

    def summed(slopes: jax.Array, side: str) -> jax.Array:
        lanes = lane_sum(slopes, slopes.ndim - (1 if side == "ours" else 2), tuning)
        return lanes.transpose(*range(lanes.ndim - 2, -1, -1), lanes.ndim - 1)

    by_gaps, by_sources = jax.grad(energy, (0, 1))(gaps, sources)
    results = {}
    for side, slopes in zip(SIDES, by_sources, strict=True):
        for name in wanted.of_sources:
            results[f"{side} {name}"] = summed(computed_once(getattr(slopes, name)), side)
    if wanted.positions:
        # Stacked before they are summed, they take five times as long on JAX 0.10.
        pulls = [computed_once(each) for each in by_gaps]
        results["ours positions"] = jnp.stack([summed(each, "ours") for each in pulls], 1)
        results["theirs positions"] = -jnp.stack([summed(each, "theirs") for each in pulls], 1)
    if wanted.edges:
        results["edges"] = _by_edges(place, results["theirs positions"])
    return results
