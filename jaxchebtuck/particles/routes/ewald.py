"""The route of ``plan_by_size``: an Ewald sum that sizes itself in traced code.

It holds no array and has seen no structure. ``prepare`` reduces the cell, picks a split from a
table, and counts the images and the waves that it needs. Both sums are loops of traced length.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ..._base.arrays import Array, matmul
from ..._base.coordinates import Coordinates
from ..._base.tuning import Tuning
from ..._jax.registration import serializable
from ...far.modes import tail_energy, wave_sums
from ...kernels.ewald_table import EwaldTable
from ...kernels.radial import Kernel
from ...kernels.short_range import ShortRange
from ...kernels.sources import Sites, Sources, Wanted
from ...near.images import ImageWindows, image_sums, image_windows, with_own_pairs
from ...near.scaled_pairs import find_exclusions
from ...near.tile_pairs import image_slack
from ...space.boxes import box_edges, combined, power_of_two, wrap_around
from ...space.reduction import reduction
from ...space.vectors import inverse, length, times, volume
from ..geometry.cell import reduced
from ..inputs import Arguments, tol_in
from ..sizing.ewald import EwaldSplit, Scene, band_terms, choose_split, table_for
from ..status import Status
from .stages import Placed, Prepared, Slopes, System, as_slopes, as_system, make_status

_STATIC = {"static": True}
#: The table's accuracy as a share of the tolerance. Clouds feel less than points do, and dipoles
#: take two more derivatives of its error. At the cutoff, each magnifies it by about 2 depth^2.
_SHARE = 0.04
_SHARE_FOR_CLOUDS = 0.004
_SHARE_FOR_DIPOLES = 1e-5
#: No table is finer than this.
_FINEST = 1e-16
#: A cell is served while its longest length is at most this many shortest periods, or while the
#: rounding of that length is under this share of the tolerance.
_ASPECT = 64.0
_ROUNDING_SHARE = 0.1
#: A sum over more images than this, or more pairs in all, would seem to hang.
_MOST_IMAGES = 2.0**30
_MOST_PAIRS = 2.0**35
#: In a molecule's unit, its sites are at most 28 apart, so this cutoff holds every pair.
_BEYOND_ALL = 32.0
#: A step takes about this many pairs, on a CPU and elsewhere, and at most so many images.
_PAIRS_A_STEP_ON_HOST = 2**10
_PAIRS_A_STEP = 2**20
_MOST_BATCH = 32
#: From about this many sites on, the nearest image alone is the cheapest on a CPU.
_BALANCED_SIZE = 180
#: Modelled nanoseconds on a CPU: per step of a loop, per pair, per wave and Gaussian, and per wave
#: and site. They bear on speed only.
_STEP = 8000.0
_PAIR = 6.0
_WAVE_TERM = 1.5
_WAVE_SITE = 0.3


class _Search(NamedTuple):
    """The split, the windows of images, the unit of length, and the slack of ``image_slack``."""

    split: EwaldSplit | None
    windows: ImageWindows
    unit: jax.Array
    slack: jax.Array


class _Shapes(NamedTuple):
    """How many images one step takes, and how many mode numbers along each axis."""

    batch: int
    side: int


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EwaldRoute:
    """The Ewald sum of any structure of ``size`` sites."""

    size: int = dataclasses.field(metadata=_STATIC)
    kernel: Kernel = dataclasses.field(metadata=_STATIC)
    tol: float | None = dataclasses.field(metadata=_STATIC)
    tuning: Tuning = dataclasses.field(metadata=_STATIC)

    @property
    def name(self) -> str:
        """What ``Plan.route`` says."""
        return "ewald"

    def system(self, arguments: Arguments, dtype: np.dtype) -> System:
        """Return the arguments in ``dtype``. Crystals and free space get code of their own."""
        cell = arguments.cell
        pbc = arguments.pbc
        if cell is None or not isinstance(pbc, tuple):
            return as_system(arguments, dtype)
        flags = np.array(pbc)
        if isinstance(cell, np.ndarray) and cell.dtype == np.float64 and np.isfinite(cell).all():
            # Reduced here, the cell keeps its digits in float32 too.
            arguments = arguments._replace(cell=reduced(cell))
            flags = np.arange(3) < sum(pbc)
        return as_system(arguments, dtype)._replace(pbc=None if all(pbc) else flags)

    def _table(self, sources: Sources, dtype: np.dtype) -> EwaldTable:
        share = _SHARE if sources.variances is None else _SHARE_FOR_CLOUDS
        if sources.dipoles is not None:
            share = _SHARE_FOR_DIPOLES
        return table_for(self.kernel, max(share * tol_in(self.tol, dtype), _FINEST), None)

    def _shapes(self, table: EwaldTable) -> _Shapes:
        """Return steps of which a cell of ordinary shape takes one for its waves."""
        pairs = _PAIRS_A_STEP_ON_HOST if self.tuning.on_host else _PAIRS_A_STEP
        batch = max(min(pairs // self.size**2, _MOST_BATCH), 1)
        # With the nearest image alone, a cube needs this many mode numbers.
        modes = 2 * table.depth**2 / math.pi
        if not self.tuning.on_host:
            return _Shapes(batch, math.ceil(modes))
        # The fewer the sites, the cheaper are further images beside waves.
        share = min((self.size / _BALANCED_SIZE) ** (1 / 6), 1.1)
        return _Shapes(batch, max(round(share * modes), 3) + 1)

    def prepare(self, system: System) -> Prepared:
        """Reduce the cell, wrap the sites, and choose the split."""
        if system.cell is None:
            return self._prepare_in_free_space(system)
        scene, strays = _scene(system)
        fixed = stop_gradient(scene)
        periodic = jnp.asarray(scene.periodic)
        dtype = scene.directions.dtype
        table = self._table(system.sources, dtype)
        split = choose_split(table, self.kernel, fixed, self._price(table))
        if system.pbc is None:
            split = split._replace(tail=split.tail[-1:])  # a crystal's tail is a constant
        else:
            split = _or_direct(split, ~periodic.any())

        strained = periodic.any() & ~(split.in_table & self._is_compact(fixed))
        crowded = split.images.prod() > min(_MOST_IMAGES, _MOST_PAIRS / self.size**2)
        status = make_status(system, strays, crowded & ~strained, strained, math.inf)
        # What is not served takes no steps.
        images = jnp.where(status.ok, split.images, np.array([0, 1, 1], dtype)).astype(np.int32)
        modes = jnp.where(status.ok, split.band.counts, 0)
        split = split._replace(band=split.band._replace(counts=modes))

        positions = jnp.asarray(scene.positions)
        edges = jnp.asarray(scene.directions * split.stretch[:, None])
        placed = Placed(positions, times(positions, inverse(edges)), edges)
        unit = jnp.asarray(scene.unit)
        return self._searched(system, placed, periodic, images, split, unit, status)

    def _prepare_in_free_space(self, system: System) -> Prepared:
        unit = _extent_unit(system.points)
        points = jax.tree.map(lambda part: part / unit, system.points)
        anchor = Coordinates(stop_gradient(jnp.asarray(points.rounded[:1])))
        positions = jnp.asarray(points.rounded if points.rest is None else points.minus(anchor))
        placed = Placed(positions, jnp.zeros_like(positions), jnp.eye(3, dtype=positions.dtype))
        status = make_status(system, jnp.zeros(self.size, bool), False, False, math.inf)
        counts = jnp.ones(3, np.int32)
        return self._searched(system, placed, jnp.zeros(3, bool), counts, None, unit, status)

    def _searched(
        self,
        system: System,
        placed: Placed,
        periodic: jax.Array,
        counts: jax.Array,
        split: EwaldSplit | None,
        unit: jax.Array,
        status: Status,
    ) -> Prepared:
        """Return the record of placed sites, with the window of images for each pair."""
        exclusions = None
        left_out = None
        if system.pairs is not None:
            mask = None if system.mask is None else jnp.asarray(system.mask)
            positions, _, edges = placed
            exclusions = find_exclusions(system.pairs, positions, edges, periodic, mask)
            left_out = with_own_pairs(exclusions, self.size)
        fixed = stop_gradient(placed.fractional)
        windows = image_windows(fixed, fixed, counts, periodic, left_out)
        slack = image_slack(jnp.where(periodic[:, None], placed.edges, 0))
        search = _Search(split, windows, unit, slack)
        return Prepared(placed, periodic, exclusions, status, status.ok, search)

    def _price(self, table: EwaldTable) -> Callable[[Array, Array], Array]:
        batch, side = self._shapes(table)
        per_batch = _STEP + batch * self.size**2 * _PAIR
        per_wave = band_terms(table) * _WAVE_TERM + self.size * _WAVE_SITE
        per_cube = 2 * _STEP + 4 * side**3 * per_wave

        def price(images: Array, modes: Array) -> Array:
            batches = jnp.ceil(images.prod(1) / batch)
            return batches * per_batch + jnp.ceil(modes / side).prod(1) * per_cube

        return price

    def _is_compact(self, scene: Scene) -> jax.Array:
        """Tell whether the basis was reduced, and no length dwarfs the shortest period."""
        directions = jnp.asarray(scene.directions)
        lengths = length(directions)
        longest = jnp.maximum(lengths.max(), jnp.abs(scene.positions).max())
        dtype = directions.dtype
        most = max(_ASPECT, _ROUNDING_SHARE * tol_in(self.tol, dtype) / float(np.finfo(dtype).eps))
        return (lengths.prod() <= 2 * volume(directions)) & (longest <= most * lengths[0])

    def short_range(self, prepared: Prepared) -> ShortRange:
        """Return the short range of this cell."""
        split, _, unit, _ = prepared.search
        if split is None:
            cutoff = jnp.full_like(unit, _BEYOND_ALL)
            return ShortRange(jnp.zeros(1, unit.dtype), self.kernel, cutoff, unit)
        return ShortRange(split.polynomial, self.kernel, split.cutoff, unit)

    def apply(self, prepared: Prepared, sources: Sources, wanted: Wanted) -> Slopes:
        """Return the sum over images, plus that over waves, plus the tail."""
        split, windows, _, slack = prepared.search
        positions, _, edges = prepared.placed
        sites = Sites(positions, sources)
        shapes = _Shapes(1, 0) if split is None else self._shapes(self._table(sources, edges.dtype))
        short = self.short_range(prepared)
        in_turn = self.tuning.on_host
        near = image_sums(short, slack, windows, sites, edges, wanted, shapes.batch, in_turn)
        slopes = as_slopes(near)
        if split is None:
            return slopes
        waves = self._over_waves(split, prepared.placed, sources, wanted, shapes.side)
        tail = _tail(split, prepared, sources)
        return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), slopes, waves, tail)

    def _over_waves(
        self, split: EwaldSplit, placed: Placed, sources: Sources, wanted: Wanted, side: int
    ) -> Slopes:
        _, fractional, edges = placed
        to_fractional = inverse(edges)
        arrays = sources._replace(variances=None).named()
        names = [name for name in wanted.of_sources if name in arrays]
        names += ["fractional"] if wanted.positions else []
        names += ["inverse"] if wanted.edges else []
        arrays |= {"fractional": fractional, "inverse": to_fractional}
        found = wave_sums(split.band, arrays, names, side, self.tuning.on_host)
        found = {name: array / volume(edges) for name, array in found.items()}

        by_sources, by_placed = jax.tree.map(jnp.zeros_like, (sources, placed))
        by_sources = by_sources._replace(**{n: found[n] for n in Sources._fields if n in found})
        by_placed = by_placed._replace(fractional=found.get("fractional", by_placed.fractional))
        if wanted.edges:
            # The chain rule through the inverse, and through the volume that divides the energy.
            through = matmul(to_fractional.T, found["inverse"])
            through += found["energy"] * np.eye(3, dtype=edges.dtype)
            by_placed = by_placed._replace(edges=-matmul(through, to_fractional.T))
        return Slopes(by_sources, by_placed)


def _extent_unit(points: Coordinates) -> jax.Array:
    """Return a unit of length for sites in free space."""
    fixed = stop_gradient(jnp.asarray(points.rounded))
    extent = abs(fixed - fixed[:1]).max()
    return jnp.asarray(power_of_two(jnp.where(extent > 0, extent / 4, 1)))


def _basis(system: System) -> tuple[Coordinates, jax.Array, jax.Array]:
    """Return the reduced rows in the unit of the shortest, which are periodic, and the unit."""
    assert system.cell is not None
    rounded, rest = system.cell
    flags = jnp.ones(3, bool) if system.pbc is None else jnp.asarray(system.pbc)
    if system.mask is not None:  # a filler may have any cell
        stand_in = jnp.diag(flags.astype(rounded.dtype))
        rounded = jnp.where(system.mask.any(), rounded, stand_in)
        rest = None if rest is None else jnp.where(system.mask.any(), rest, 0)
    fixed = stop_gradient(jnp.asarray(rounded))
    largest = power_of_two(abs(fixed).max())
    largest = jnp.where(flags.any(), largest, 1)
    combination = reduction(fixed / largest)
    unit = largest * power_of_two(length(times(combination, fixed / largest)[0]))
    if system.pbc is not None:
        unit = jnp.where(flags.any(), unit, _extent_unit(system.points))
    basis = jax.tree.map(
        lambda part: part / unit, combined(combination, Coordinates(rounded, rest))
    )
    return basis, jnp.arange(3, dtype=np.int32) < jnp.sum(flags, dtype=np.int32), unit


def _scene(system: System) -> tuple[Scene, jax.Array]:
    """Return the sites wrapped into their reduced cell, and which were too far away for that."""
    basis, periodic, unit = _basis(system)
    dtype = unit.dtype
    dimension = 3 if system.pbc is None else jnp.sum(periodic, dtype=np.int32)
    directions = box_edges(basis.rounded, dimension, np.ones(3, dtype))
    points = jax.tree.map(lambda part: part / unit, system.points)
    anchor = stop_gradient(jnp.asarray(points.rounded[:1]))
    positions, too_far = wrap_around(points, anchor, basis._replace(rounded=directions), periodic)
    # A molecule has nothing to wrap, and differences of its coordinates are exact.
    if system.pbc is not None and points.rest is None:
        positions = jnp.where(dimension == 0, points.rounded, positions)

    mask = jnp.ones(len(positions), bool) if system.mask is None else system.mask
    variances = system.sources.variances
    scene = Scene(
        directions=directions if basis.rest is None else directions + basis.rest,
        periodic=periodic,
        positions=positions,
        present=jnp.sum(mask, dtype=dtype).clip(1),
        widest=None if variances is None else jnp.sqrt(variances.max()) / unit,
        unit=unit,
    )
    return scene, too_far


def _or_direct(split: EwaldSplit, is_molecule: jax.Array) -> EwaldSplit:
    """Return the split; but for a molecule, one whose short range is the whole kernel."""
    zeros = jax.tree.map(jnp.zeros_like, split)
    direct = zeros._replace(
        stretch=zeros.stretch + 1,
        cutoff=zeros.cutoff + _BEYOND_ALL,
        images=zeros.images + 1,
        tail_rate=zeros.tail_rate + 1,
    )
    return jax.tree.map(lambda *both: jnp.where(is_molecule, *both), direct, split)


def _tail(split: EwaldSplit, prepared: Prepared, sources: Sources) -> Slopes:
    """Return the slopes of the tail's energy."""

    def energy(sources: Sources, placed: Placed) -> jax.Array:
        coefficients = split.tail_polynomial(placed.edges, prepared.periodic)
        if len(coefficients) == 1:
            return coefficients[0] * jnp.sum(jnp.sum(sources.charges, 0) ** 2) / 2
        sites = Sites(placed.positions, sources)
        across = split.across(placed.edges, prepared.periodic)
        return tail_energy(coefficients, across, sites, sites) / 2

    return Slopes(*jax.grad(energy, (0, 1))(sources, prepared.placed))
