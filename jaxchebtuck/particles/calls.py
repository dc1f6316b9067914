"""From the arguments of a call, as the user gave them, to checked ``Arguments``."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import checks
from .._base.arrays import Array, ArrayLike, is_traced, namespace
from ..kernels.radial import Coulomb, Kernel
from ..kernels.sources import Sources
from ..near.scaled_pairs import as_scaled_pairs
from ..space.vectors import Flags
from . import inputs
from .geometry import cell as cells
from .inputs import Arguments


class Call(NamedTuple):
    """The arguments of a plan's method, or the typical ones that a plan is made for."""

    positions: ArrayLike
    charges: ArrayLike | None = None
    pairs: ArrayLike | None = None
    scales: ArrayLike = 0.0
    cell: ArrayLike | None = None
    pbc: ArrayLike | None = None
    mask: ArrayLike | None = None
    widths: ArrayLike | None = None
    dipoles: ArrayLike | None = None
    #: False if the charges only stand in for those that are sought.
    has_sources: bool = True

    @property
    def dtype(self) -> np.dtype:
        """The dtype to work in."""
        return checks.float_dtype(self.positions, self.charges, self.dipoles)

    @property
    def has_channels(self) -> bool:
        """Whether results keep an axis of channels."""
        return self.charges is not None and checks.real_array(self.charges, "charges").ndim == 2


class Scrutiny(NamedTuple):
    """Which values to judge. Faults in the others give NaN later, and shapes are always checked.

    To read an accelerator's arrays would make each call wait for it.
    """

    on_host: bool = True
    on_devices: bool = True

    def reads(self, *trees: object) -> bool:
        """Tell whether all of these are to be judged."""
        on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
        return self.on_host and not is_traced(trees) and (self.on_devices or not on_device)


NO_SCRUTINY = Scrutiny(on_host=False, on_devices=False)


def _charges(call: Call, count: int) -> Array:
    if call.charges is None:
        dipoles = () if call.dipoles is None else checks.real_array(call.dipoles, "dipoles").shape
        return np.zeros((count, *dipoles[1:-1][:1]))
    charges = checks.real_array(call.charges, "charges")
    if charges.ndim not in (1, 2) or len(charges) != count or 0 in charges.shape[1:]:
        raise ValueError(
            f"charges has shape {charges.shape}, but there are {count} positions; pass one charge "
            f"per position, shape ({count},), or ({count}, C) for C channels."
        )
    return charges


def _variances(
    call: Call, count: int, kernel: Kernel, mask: Array | None, scrutiny: Scrutiny
) -> Array:
    if type(kernel) is not Coulomb:
        raise ValueError(
            f"widths is given, but the kernel is {kernel}; Gaussian charges are for Coulomb(). "
            "Use that kernel, or leave widths out."
        )
    widths = checks.real_array(call.widths, "widths")
    if widths.shape not in ((), (count,)):
        raise ValueError(
            f"widths has shape {widths.shape}, but there are {count} positions; "
            f"pass one number, or shape ({count},)."
        )
    xp = namespace(widths, mask)
    widths = xp.broadcast_to(widths.astype(float if xp is np else call.dtype), (count,))
    widths = widths if mask is None else xp.where(mask, widths, 0)
    if scrutiny.reads(widths):
        checks.check_finite(widths, "widths")
        if len(negative := np.flatnonzero(np.asarray(widths) < 0)):
            raise ValueError(
                f"widths[{negative[0]}] is {widths[negative[0]]:g}; a width is a standard "
                "deviation, so pass zero for a point charge, or a positive number."
            )
    return xp.where(widths < 0, -1, widths * widths)


def _sources(
    call: Call, count: int, kernel: Kernel, mask: Array | None, scrutiny: Scrutiny
) -> Sources:
    arrays = {"charges": _charges(call, count)}
    shape = arrays["charges"].shape
    if call.dipoles is not None:
        arrays["dipoles"] = checks.real_array(call.dipoles, "dipoles")
        if arrays["dipoles"].shape != (*shape, 3):
            raise ValueError(
                f"dipoles has shape {arrays['dipoles'].shape}, but charges has shape {shape}; "
                f"pass one vector per charge, shape {(*shape, 3)}."
            )
    for name, array in arrays.items():
        if scrutiny.reads(array, mask):
            inputs.check_present(array, mask, name)
            checks.check_range(array if mask is None else array[np.asarray(mask)], call.dtype, name)
    if len(shape) == 1:
        arrays = {name: array[:, None] for name, array in arrays.items()}
    if call.widths is not None:
        arrays["variances"] = _variances(call, count, kernel, mask, scrutiny)
    return Sources(**arrays)


def check_call(call: Call, pbc: Flags | jax.Array, kernel: Kernel, scrutiny: Scrutiny) -> Arguments:
    """Check the arguments for one structure, whose periodic rows are known to be ``pbc``."""
    positions = inputs.as_positions(call.positions)
    count = len(positions)
    mask = inputs.as_mask(call.mask, (count,))
    sources = _sources(call, count, kernel, mask, scrutiny)
    if scrutiny.reads(positions, mask):
        inputs.check_present(positions, mask, "positions")

    cell = None
    if call.cell is not None and not (isinstance(pbc, tuple) and not any(pbc)):
        cell = cells.as_rows(call.cell, pbc)
        # A filler, in which no atom is present, may have any cell.
        if isinstance(pbc, tuple) and scrutiny.reads(cell, mask) and (mask is None or mask.any()):
            cell = cells.checked(cell, pbc)
    pairs = as_scaled_pairs(call.pairs, call.scales, count, scrutiny.on_devices, scrutiny.on_host)
    return Arguments(positions, sources, pairs, cell, pbc, mask)


def warn_coincident(arguments: Arguments, kernel: Kernel, by_sources: bool = True) -> None:
    """Warn if two concrete points share a place. ``by_sources`` passes over those with none."""
    positions, (charges, dipoles, variances), _, cell, _, mask = arguments
    counted = np.ones(len(positions), bool) if mask is None else np.array(mask)
    if by_sources:
        carries = np.asarray(charges).any(1)
        counted &= carries if dipoles is None else carries | np.asarray(dipoles).any((1, 2))
    if variances is not None and not is_traced(variances):
        counted &= np.asarray(variances) == 0
    rows = cell if isinstance(cell, np.ndarray) and counted.any() else None
    inputs.warn_coincident(positions, counted, kernel.singular, rows)


def _members(
    value: ArrayLike | None, name: str, leading: tuple[int, ...], least_axes: int
) -> list[Any]:
    """Return one value for each structure of a stack, given one for all or one for each.

    The latter begins with the ``leading`` shape, and has at least so many axes.
    """
    if value is None:
        return [None] * leading[0]
    array = checks.real_array(value, name)
    is_stacked = array.ndim >= least_axes and array.shape[: len(leading)] == leading
    return list(np.asarray(array)) if is_stacked else [array] * leading[0]


def check_structures(call: Call, pbc: Flags, kernel: Kernel) -> list[Arguments]:
    """Check the concrete arguments for one structure or a stack, and return those of each.

    Fillers, in which no atom is present, are left out.
    """
    positions = inputs.as_positions(call.positions, stack=True)
    if positions.ndim == 2:
        structures = [check_call(call, pbc, kernel, Scrutiny())]
    else:
        stack, count = positions.shape[:2]
        mask = inputs.as_mask(call.mask, (stack, count))
        cell = None if call.cell is None else cells.as_rows(call.cell, pbc, (stack,))
        per_site = (stack, count)
        members = {
            "charges": _members(call.charges, "charges", per_site, 2),
            "pairs": _members(call.pairs, "pairs", (stack,), 3),
            "scales": _members(call.scales, "scales", (stack,), 2),
            "cell": _members(cell, "cell", (stack,), 3),
            "mask": _members(mask, "mask", per_site, 2),
            "widths": _members(call.widths, "widths", per_site, 2),
            "dipoles": _members(call.dipoles, "dipoles", per_site, 3),
        }
        structures = []
        for index, own_positions in enumerate(np.asarray(positions)):
            own = Call(own_positions, **{name: values[index] for name, values in members.items()})
            structures.append(check_call(own, pbc, kernel, Scrutiny()))
    structures = [inputs.on_host(each) for each in structures]
    filled = [each for each in structures if each.mask is None or each.mask.any()]
    if not filled and structures[0].cell is not None:
        return [structures[0]._replace(cell=cells.checked(structures[0].cell, pbc))]
    return filled or structures[:1]
