"""The saved layout: objects as named arrays, and back. ``docs/formats.md`` lists them."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import to_device
from .._base.coordinates import Coordinates, as_coordinates
from .._base.limits import check_memory
from ..far.window import Splines
from ..function.chebtuck import ChebTuck, assemble
from ..kernels.radial import BUILT_IN, Kernel, as_kernel
from ..kernels.short_range import short_range_from
from ..lattice.sites import LatticeSites
from ..lattice.stencil import SAVED_FIELDS, make_stencil
from ..particles.fixed import with_charges
from ..particles.geometry.cell import as_pbc, checked, frozen
from ..particles.geometry.region import Region, free_region
from ..particles.potential import Form, Potential
from ..particles.smooth import table_from
from ..tensor.formats import as_tucker

_CELL_ENTRIES = ("cell", "pbc", "cell_domain", "cell_edges", "cell_centre")
#: A charge may lie this many edges from the centre of its box, along an open one.
_INSIDE = 0.51


class Stored(NamedTuple):
    """A file's arrays, and the arguments of ``load``."""

    arrays: dict[str, np.ndarray]
    dtype: np.dtype
    kernel: Kernel | None

    def get(self, name: str, kinds: str, *shape: int | None) -> np.ndarray:
        """Return an entry of one of these NumPy kinds, and of this shape; None is any length."""
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(
            n in (None, m) for n, m in zip(shape, array.shape, strict=True)
        )
        if array.dtype.kind not in kinds or not fits:
            raise ValueError(
                f"{name} has dtype {array.dtype} and shape {array.shape}, not {shape}."
            )
        return array

    def finite(self, name: str, *shape: int | None) -> np.ndarray:
        """Return an entry of finite floats."""
        array = self.get(name, "f", *shape)
        checks.check_finite(array, name)
        return array

    def positive(self, name: str) -> float:
        """Return an entry that is one positive number."""
        return checks.positive(self.arrays[name], name)


def function_arrays(function: ChebTuck) -> dict[str, Any]:
    """Return the entries of a ChebTuck."""
    core, factors = function._tucker
    named = {f"factor_{axis}": factor for axis, factor in enumerate(factors)}
    return {"core": core, "domain": function.domain, **named}


def read_function(stored: Stored) -> ChebTuck:
    """Return the ChebTuck in a file."""
    box = checks.as_domain(stored.arrays["domain"])
    factors = [stored.get(f"factor_{axis}", "f", None, None) for axis in range(len(box))]
    core = stored.get("core", "f", *[None] * stored.arrays["core"].ndim)
    tucker = as_tucker((core, factors), finite=False, values=True)
    checks.check_range(tucker.core, stored.dtype, "core")
    return assemble(box, to_device(tucker, stored.dtype))


def _fingerprint(kernel: Kernel, cutoff: float) -> np.ndarray:
    return kernel.density(np.geomspace(0.1, 10, 9) / cutoff) * np.ones(9)


def potential_arrays(phi: Potential) -> dict[str, Any]:
    """Return the entries of a Potential: what defines it, and nothing that can be derived."""
    kernel: Any = phi.kernel
    name = type(kernel).__name__
    if type(kernel) in BUILT_IN.values():
        parameters = np.array(dataclasses.astuple(kernel), float)
    else:
        name = f"custom {name}"
        parameters = _fingerprint(kernel, phi.cutoff)
    entries = {"kernel": name, "kernel_parameters": parameters}
    return function_arrays(phi._series) | entries | phi._saved()


def _read_kernel(stored: Stored, cutoff: float) -> Kernel:
    name = str(stored.arrays["kernel"])
    parameters = stored.get("kernel_parameters", "f", None)
    if not name.startswith("custom "):
        kernel = BUILT_IN[name](*parameters)
        if stored.kernel not in (None, kernel):
            raise ValueError(f"it was built with {kernel}, not with kernel={stored.kernel}.")
        return kernel
    if stored.kernel is None or not np.allclose(
        _fingerprint(as_kernel(stored.kernel), cutoff), parameters, 1e-12, 0
    ):
        raise ValueError(f"it was built with a {name}; pass the same one as kernel=.")
    return stored.kernel


def _read_region(stored: Stored, series: ChebTuck) -> Region:
    if not any(name in stored.arrays for name in _CELL_ENTRIES):
        return free_region(checks.as_domain(series.domain, 3))
    pbc = as_pbc(stored.get("pbc", "b", 3), has_cell=True)
    cell = checked(stored.get("cell", "f", 3, 3), pbc)
    edges = checked(stored.get("cell_edges", "f", 3, 3), (True,) * 3)
    centre = tuple(checks.host_array(stored.get("cell_centre", "f", 3), "cell_centre").tolist())
    domain = checks.as_domain(stored.arrays["cell_domain"], 3)
    return Region(domain, frozen(edges), centre, frozen(cell), pbc)


def _read_positions(stored: Stored) -> Coordinates:
    positions = stored.finite("positions", None, None)
    if positions.shape[1] == 3:
        return as_coordinates(positions, stored.dtype)
    if positions.shape[1] != 6:
        raise ValueError(f"positions has shape {positions.shape}, not three or six columns.")
    parts = Coordinates(positions[:, :3], positions[:, 3:])
    return parts if positions.dtype == stored.dtype else as_coordinates(parts.exact(), stored.dtype)


def _read_table(stored: Stored, region: Region, series: ChebTuck) -> tuple[Splines, np.ndarray]:
    """Return the look-up table. Version 1 holds one, on cubic cells that overhang the box."""
    if "table" in stored.arrays:
        table = stored.finite("table", None, None, None)
        order = checks.integer(stored.arrays["table_order"], "table_order")
        cells = checks.per_axis([n - order + 1 for n in table.shape], 3, "The table's cells")
        spans = stored.positive("table_spacing") * np.array(cells) / region.lengths
        return Splines(order, cells, tuple(spans.tolist())), table
    order = checks.integer(stored.arrays["smoothness"], "smoothness")
    splines = Splines(order, checks.per_axis(stored.get("resolution", "i", 3), 3, "resolution"))
    if order > 32 or any(n > 2 * m for n, m in zip(splines.shape, series.nodes, strict=True)):
        raise ValueError(f"resolution {splines.cells} does not fit the nodes {series.nodes}.")
    needed = 24 * math.prod(splines.shape) + 64 * max(series.nodes) ** 2
    check_memory(needed, f"A look-up table of shape {splines.shape}", "check the file")
    return splines, table_from(splines, series)


def _check_holds(region: Region, positions: np.ndarray) -> None:
    """Refuse charges that are outside their box, or not wrapped into it."""
    # Wrapped into the upright columns of a skewed cell, a charge may be a whole edge out.
    most = np.where(region.periodic, 2 * _INSIDE, _INSIDE)
    if (np.abs(region.fractional(Coordinates(positions))) > most).any():
        raise ValueError("positions lie outside the box, so an entry is missing or damaged.")


def read_potential(stored: Stored) -> Potential:
    """Return the Potential in a file."""
    series = read_function(stored)
    cutoff = stored.positive("cutoff")
    if series.shape or len(series.domain) != 3:
        raise ValueError(f"the long range is {series}, not one number in three dimensions.")
    polynomial = stored.finite("polynomial", None)
    short = short_range_from(polynomial, _read_kernel(stored, cutoff), cutoff)
    short = to_device(short, stored.dtype)
    region = _read_region(stored, series)
    single = bool(stored.get("single_positions", "b"))
    if "lattice_shape" in stored.arrays:
        sites = LatticeSites(*(stored.arrays[f"lattice_{name}"] for name in SAVED_FIELDS))
        stencil = make_stencil(sites, cutoff, stored.dtype)
        return Potential(series, short, stencil, None, Form(region, None, single))
    points = _read_positions(stored)
    splines, table = _read_table(stored, region, series)
    charges = stored.finite("charges", len(points.rounded))
    _check_holds(region, points.exact()[charges != 0])
    return with_charges(Form(region, splines, single), series, table, short, points, charges)
