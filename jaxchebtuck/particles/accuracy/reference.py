"""A slow, exact sum at a few probes, in float64, by which plans and potentials are checked.

It is an Ewald sum with a split of its own, so it shares no sizing with a mesh. Its cost is linear
in the number of charges. Its blocks have fixed shapes, so it compiles once for all of them.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, pad_rows, round_up, row_products, to_host
from ..._jax.compilation import jitted
from ..._jax.devices import on_cpu_in_float64
from ...far.modes import Band, tail_energy
from ...kernels.forms import length_unit, strength
from ...kernels.radial import Kernel
from ...kernels.short_range import ShortRange
from ...kernels.sources import Sites, Sources
from ...near.exclusions import Exclusions
from ...near.images import image_energy, image_windows, with_own_pairs
from ...near.scaled_pairs import ScaledPairs, find_exclusions
from ...near.tile_pairs import image_slack
from ...space.boxes import box_edges, power_of_two
from ...space.vectors import inverse, length, times
from ..geometry.cell import reduced
from ..inputs import Arguments
from ..pipeline import local_energy
from ..routes.stages import Placed, as_system
from ..sizing.ewald import Scene, choose_split, table_for

#: A block has this many probes, and takes this many charges or images of charges.
_PROBES = 128
_SOURCES = 1024
#: What a pair costs, in the time of one wave for one charge.
_PAIR = 30.0
#: No sum is asked for a smaller relative error.
_FINEST = 1e-15
#: Dipoles take two more derivatives of the error at the cutoff, so their sum is this much finer.
_SHARE_FOR_DIPOLES = 1e-4


class _Box(NamedTuple):
    """A box and a split, in a unit of length. ``lengths`` are the cutoff and that unit."""

    edges: Array
    periodic: Array
    images: Array
    polynomial: Array
    lengths: Array
    tail: Array
    across: Array

    def short_range(self, kernel: Kernel) -> ShortRange:
        """Return the short range."""
        cutoff, unit = jnp.asarray(self.lengths)
        return ShortRange(self.polynomial, kernel, cutoff, unit)


def _size_up(
    kernel: Kernel, cell: Array | None, sites: Sites, probes: np.ndarray, accuracy: float
) -> tuple[_Box, Band | None]:
    """Choose the unit, the box and the split."""
    everything = np.vstack([sites.positions, probes])
    if cell is None:
        extent = float(np.ptp(everything, axis=0).max()) or 1.0
        unit = length_unit(extent)
        lengths = np.array([2 * extent / unit, unit])
        no_flags = np.zeros(3, bool)
        ones = np.ones(3, np.int32)
        return _Box(np.eye(3), no_flags, ones, np.zeros(1), lengths, np.zeros(1), np.eye(3)), None

    basis = reduced(np.asarray(cell))
    periodic = np.asarray(basis.any(1))
    unit = float(power_of_two(length(basis[0])))
    directions = box_edges(basis / unit, int(periodic.sum()), np.ones(3))
    variances = sites.sources.variances
    widest = None if variances is None else np.sqrt(variances.max()) / unit
    count = len(sites.positions)
    scene = Scene(directions, periodic, everything / unit, count, widest, unit)

    def price(images: Array, modes: Array) -> Array:
        pairs = _PAIR * round_up(len(probes), _PROBES) * max(count, _PROBES)
        return pairs * images.prod(1) + 4 * modes.prod(1) * (count + 50 * len(probes))

    if sites.sources.dipoles is not None:
        accuracy *= _SHARE_FOR_DIPOLES
    # Few accuracies, so that tables and compiled code are shared.
    rounded = max(100.0 ** math.floor(math.log(accuracy, 100)), _FINEST)
    split = choose_split(table_for(kernel, rounded, unit), kernel, scene, price)
    edges = directions * split.stretch[:, None]
    tail = split.tail_polynomial(edges, periodic)
    box = _Box(
        edges=edges,
        periodic=periodic,
        images=split.images.astype(np.int32),
        polynomial=np.pad(split.polynomial, (-len(split.polynomial) % 8, 0)),
        lengths=np.array([split.cutoff, unit]),
        tail=tail[-1:] if periodic.all() else tail,
        across=split.across(edges, periodic),
    )
    return box, split.band


@jitted(static_argnums=0)
def _pairs(kernel: Kernel, box: _Box, probes: Sites, sites: Sites, left_out: Exclusions) -> Sites:
    """Return the slopes, by the probes, of their short range and tail with one block of sites."""
    edges = jnp.asarray(box.edges)
    to_fractional = inverse(edges)
    ours, theirs = (times(each.positions, to_fractional) for each in (probes, sites))
    windows = image_windows(ours, theirs, box.images, box.periodic, left_out)
    short = box.short_range(kernel)
    slack = image_slack(jnp.where(box.periodic[:, None], edges, 0))
    batch = _SOURCES // len(sites.positions)

    def add_images(step: jax.Array, total: Sites) -> Sites:
        numbers = step * batch + jnp.arange(batch, dtype=np.int32)
        energy = partial(image_energy, short, slack, windows, numbers)
        return jax.tree.map(jnp.add, total, jax.grad(energy)(probes, sites, edges))

    tail = jax.grad(partial(tail_energy, box.tail, box.across))(probes, sites)
    steps = (box.images.prod() + batch - 1) // batch
    return jax.lax.fori_loop(jnp.int32(0), steps.astype(np.int32), add_images, tail)


@jitted(static_argnums=0)
def _local(
    kernel: Kernel, box: _Box, sites: Sites, pairs: ScaledPairs | None, mask: jax.Array | None
) -> tuple[Sites, Exclusions | None]:
    """Return the slopes of the local energy, and the exclusions."""
    edges = jnp.asarray(box.edges)
    exclusions = listed = None
    if pairs is not None:
        periodic = jnp.asarray(box.periodic)
        exclusions = find_exclusions(pairs, jnp.asarray(sites.positions), edges, periodic, mask)
        listed = (exclusions, pairs.scales)

    def energy(sites: Sites) -> jax.Array:
        placed = Placed(jnp.asarray(sites.positions), jnp.asarray(sites.positions), edges)
        return local_energy(box.short_range(kernel), box.periodic, listed, sites.sources, placed)

    return jax.grad(energy)(sites), exclusions


def _rows(sites: Sites, rows: slice | np.ndarray) -> Sites:
    return jax.tree.map(lambda array: array[rows], sites)


def _block(sites: Sites, start: int, size: int) -> Sites:
    """Return ``size`` sites from ``start``. Those past the end carry nothing."""
    positions, sources = _rows(sites, slice(start, start + size))
    padded = np.take(positions, np.arange(size), 0, mode="clip")
    return Sites(padded, jax.tree.map(lambda array: pad_rows(array, size), sources))


def _in_block(left_out: Exclusions, row: int, column: int, columns: int) -> Exclusions:
    """Return the exclusions within a block, padded to one of few lengths."""
    first = left_out.first - row
    second = left_out.second - column
    inside = (first >= 0) & (first < _PROBES) & (second >= 0) & (second < columns)
    own = Exclusions(first[inside], second[inside], left_out.images[inside], left_out.live[inside])
    room = _SOURCES * 16 ** max(math.ceil(math.log((inside.sum() + 1) / _SOURCES, 16)), 0)
    return jax.tree.map(lambda array: pad_rows(array, room), own)


def _over_pairs(
    kernel: Kernel, box: _Box, probes: Sites, sites: Sites, left_out: Exclusions
) -> Sites:
    count = len(sites.positions)
    size = _SOURCES if count > _SOURCES // 2 else _PROBES
    totals = []
    for row in range(0, len(probes.positions), _PROBES):
        ours = _block(probes, row, _PROBES)
        parts = [
            _pairs(
                kernel,
                box,
                ours,
                _block(sites, column, size),
                _in_block(left_out, row, column, size),
            )
            for column in range(0, count, size)
        ]
        totals.append(jax.tree.map(lambda *arrays: np.sum(arrays, 0), *parts))
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *totals)
    return _rows(joined, slice(len(probes.positions)))


def _over_waves(band: Band, edges: np.ndarray, probes: Sites, sites: Sites) -> Sites:
    """Return the band's slopes by the probes, by a plain sum over half of the waves."""
    tops = np.asarray(band.counts) - 1
    axes = [
        np.arange(-tops[0], tops[0] + 1),
        np.arange(-tops[1], tops[1] + 1),
        np.arange(tops[2] + 1),
    ]
    numbers = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
    waves = 2 * np.pi * numbers @ inverse(edges).T
    weights = np.exp(-np.outer((waves * waves).sum(1), band.spreads)) @ band.heights
    weights *= (1 + (numbers[:, 2] > 0)) * (numbers.any(1) | band.has_zero_mode)

    def phases(positions: Array) -> list[np.ndarray]:
        fractional = positions @ inverse(edges)
        return [
            np.exp(2j * np.pi * np.outer(*pair)) for pair in zip(fractional.T, axes, strict=True)
        ]

    channels = sites.sources.charges.shape[1]
    factors = np.zeros((channels, len(waves)), complex)
    for start in range(0, len(sites.positions), _SOURCES):
        positions, (charges, dipoles, _) = _rows(sites, slice(start, start + _SOURCES))
        a, b, c = phases(positions)
        strengths = [charges] if dipoles is None else [charges, *dipoles.transpose(2, 0, 1)]
        sums = row_products([np.hstack(strengths), a]).T @ row_products([b, c])
        sums = sums.reshape(-1, *factors.shape)
        factors += sums[0]
        if dipoles is not None:
            factors += 1j * np.einsum("ka,ack->ck", waves, sums[1:])
    factors = factors.T * (weights / abs(np.linalg.det(edges)))[:, None]
    at_probes = row_products(phases(probes.positions)).conj()

    def derivative(amplitudes: np.ndarray) -> np.ndarray:
        return -1j * amplitudes[..., None] * np.expand_dims(waves, tuple(range(1, amplitudes.ndim)))

    charges, dipoles, variances = probes.sources
    gradients = np.tensordot(at_probes, derivative(factors), 1).real
    by_positions = np.einsum("pc,pca->pa", charges, gradients)
    if dipoles is not None:
        hessians = np.tensordot(at_probes, derivative(derivative(factors)), 1).real
        by_positions += np.einsum("pcb,pcba->pa", dipoles, hessians)
    by_sources = Sources(
        (at_probes @ factors).real,
        None if dipoles is None else gradients,
        None if variances is None else np.zeros_like(variances),
    )
    return Sites(by_positions, by_sources)


def _converted(sites: Sites, length: float, factor: float = 1.0) -> Sites:
    """Return sites in another unit of length; or with a ``strength``, slopes in the first."""
    converted = Sites(sites.positions / length, sites.sources.in_unit(length))
    return jax.tree.map(lambda array: array * factor, converted)


def _slopes(
    kernel: Kernel, arguments: Arguments, probes: Sites | np.ndarray, accuracy: float
) -> Sites:
    """Return the energy's slopes by probes, which are further sites, or indices of its own."""
    system = as_system(arguments, np.dtype(np.float64)).present()
    sites = Sites(system.points.rounded, system.sources)
    own = None if isinstance(probes, Sites) else probes
    probes = probes if isinstance(probes, Sites) else _rows(sites, probes)
    if not len(sites.positions) or not len(probes.positions):
        return jax.tree.map(np.zeros_like, probes)
    box, band = _size_up(kernel, arguments.cell, sites, np.asarray(probes.positions), accuracy)
    unit = float(box.lengths[1])
    sites = _converted(sites, unit)
    probes = _converted(probes, unit)

    parts = []
    left_out = with_own_pairs(None, 0)
    with on_cpu_in_float64():
        if own is not None:
            local, exclusions = jax.device_get(
                _local(kernel, box, sites, system.pairs, system.mask)
            )
            parts.append(_rows(local, own))
            left_out = with_own_pairs(exclusions, len(sites.positions))
            as_probe = np.full(len(sites.positions), -1, np.int32)
            as_probe[own] = np.arange(len(own))
            left_out = left_out._replace(first=as_probe[left_out.first])
            left_out = jax.tree.map(lambda array, kept=left_out.first >= 0: array[kept], left_out)
        parts.append(_over_pairs(kernel, box, probes, sites, left_out))
    if band is not None and np.all(band.counts):
        parts.append(_over_waves(band, np.asarray(box.edges), probes, sites))
    total = jax.tree.map(lambda *arrays: np.sum(arrays, 0), *parts)
    return to_host(_converted(total, unit, float(strength(kernel, unit))))


def at_sites(kernel: Kernel, arguments: Arguments, sites: np.ndarray, accuracy: float) -> Sites:
    """Return the energy's slopes by the positions and the sources of some distinct sites."""
    return _slopes(kernel, arguments, sites, accuracy)


def at_points(
    kernel: Kernel, arguments: Arguments, points: np.ndarray, accuracy: float
) -> np.ndarray:
    """Return ``(P, 4)`` potentials and gradients of point charges."""
    probes = Sites(np.asarray(points, float), Sources(np.ones((len(points), 1))))
    gradients, sources = _slopes(kernel, arguments, probes, accuracy)
    return np.hstack([sources.charges, gradients])
