"""Version 1 of the saved layout: objects as named arrays, and back."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import to_device
from ..far.bsplines import Splines
from ..function.chebtuck import ChebTuck, assemble
from ..kernels.radial import Coulomb, Kernel, Matern, Slater, Yukawa, as_kernel
from ..kernels.split import ShortRange
from ..lattice.sites import Sites
from ..lattice.stencil import Stencil, make_stencil
from ..near.columns import Columns
from ..near.neighbours import Neighbours, list_charges
from ..near.packed import two_parts
from ..particles.charges import side_lengths
from ..particles.potential import Potential
from ..tensor.formats import as_tucker

_KERNELS: dict[str, Any] = {kind.__name__: kind for kind in (Coulomb, Yukawa, Slater, Matern)}
_SITE_FIELDS = ("shape", "spacing", "basis", "charges", "vacancies")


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
    tucker = as_tucker((stored.get("core", "f", *[None] * len(box)), factors), finite=False)
    checks.check_range(tucker.core, stored.dtype, "core")
    return assemble(box, to_device(tucker, stored.dtype))


def _fingerprint(kernel: Kernel, cutoff: float) -> np.ndarray:
    return kernel.density(np.geomspace(0.1, 10, 9) / cutoff) * np.ones(9)


def potential_arrays(phi: Potential) -> dict[str, Any]:
    """Return the entries of a Potential."""
    kernel: Any = phi.kernel
    known = type(kernel) in _KERNELS.values()
    arrays = function_arrays(phi.long_range) | {
        "kernel": type(kernel).__name__ if known else f"custom {type(kernel).__name__}",
        "kernel_parameters": np.array(
            dataclasses.astuple(kernel) if known else _fingerprint(kernel, phi.cutoff), float
        ),
        "cutoff": phi.cutoff,
        "polynomial": phi._short.polynomial,
        "single_positions": phi._single,
    }
    near, splines = phi._sources, phi._splines
    if isinstance(near, Stencil):
        return arrays | {f"lattice_{name}": getattr(near.sites, name) for name in _SITE_FIELDS}
    assert isinstance(near, Neighbours) and splines is not None
    return arrays | {
        "positions": near.positions,
        "charges": near.charges,
        "table": phi._table,
        "table_order": splines.order,
        "table_spacing": splines.spacing,
        "list_order": near.order,
        "list_starts": near.starts,
        "list_longest": near.longest,
        "column_width": near.columns.width,
        "column_layers": near.columns.layers,
    }


def _read_kernel(stored: Stored, cutoff: float) -> Kernel:
    name, parameters = str(stored.arrays["kernel"]), stored.get("kernel_parameters", "f", None)
    if not name.startswith("custom "):
        kernel = _KERNELS[name](*parameters)
        if stored.kernel not in (None, kernel):
            raise ValueError(f"it was built with {kernel}, not with kernel={stored.kernel}.")
        return kernel
    if stored.kernel is None or not np.allclose(
        _fingerprint(as_kernel(stored.kernel), cutoff), parameters, 1e-12, 0
    ):
        raise ValueError(f"it was built with a {name}; pass the same one as kernel=.")
    return stored.kernel


def _read_neighbours(stored: Stored, lengths: tuple[float, ...], cutoff: float) -> Neighbours:
    layers = checks.integer(stored.arrays["column_layers"], "column_layers")
    columns = Columns(lengths, cutoff, stored.positive("column_width"), layers)
    positions = stored.get("positions", "f", None, None)
    charges, order = stored.get("charges", "f", len(positions)), stored.get("list_order", "i", None)
    starts = stored.get("list_starts", "i", columns.count * layers + 1)
    within = (order >= 0).all() and (np.diff(starts, prepend=0, append=len(order)) >= 0).all()
    if positions.shape[1] not in (3, 6) or not within:
        raise ValueError("the lists of neighbours do not fit the positions.")
    longest = checks.integer(stored.arrays["list_longest"], "list_longest", 0)
    near = list_charges(
        two_parts(positions, stored.dtype), charges, order, starts, columns, longest
    )
    return to_device(near, stored.dtype)


def read_potential(stored: Stored) -> Potential:
    """Return the Potential in a file."""
    smooth, cutoff = read_function(stored), stored.positive("cutoff")
    lengths = side_lengths(checks.as_domain(smooth.domain, 3))
    polynomial = to_device(stored.get("polynomial", "f", None), stored.dtype)
    short = ShortRange(polynomial, _read_kernel(stored, cutoff), cutoff)
    single = bool(stored.get("single_positions", "b"))
    if "lattice_shape" in stored.arrays:
        sites = Sites(*(stored.arrays[f"lattice_{name}"] for name in _SITE_FIELDS))
        return Potential(
            smooth, short, make_stencil(sites, cutoff, stored.dtype), None, None, single
        )
    table = stored.get("table", "f", None, None, None)
    order = checks.integer(stored.arrays["table_order"], "table_order")
    cells = checks.per_axis([count - order + 1 for count in table.shape], 3, "The table's cells")
    splines = Splines(order, stored.positive("table_spacing"), cells)
    near = _read_neighbours(stored, lengths, cutoff)
    return Potential(smooth, short, near, to_device(table, stored.dtype), splines, single)
