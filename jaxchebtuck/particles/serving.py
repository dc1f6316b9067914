"""What a plan takes, and what it says when it cannot serve a call."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, ArrayLike, is_traced
from .._base.checks import Domain
from ..kernels.zero_mode import check_convergence
from ..space.vectors import Flags
from . import inputs
from .calls import Call, Scrutiny, check_call, warn_coincident
from .geometry import cell as cells
from .geometry.rooms import CellRoom
from .inputs import Arguments
from .routes.ewald import EwaldRoute
from .routes.tiled import TiledRoute
from .sizing.wishes import PlanSettings
from .status import Status


def check_own_cell(
    route: TiledRoute | EwaldRoute, cell: ArrayLike | None, pbc: ArrayLike | None
) -> None:
    """Refuse a cell for a plan in free space, and none for a plan of several."""
    if isinstance(route, EwaldRoute):
        return
    if isinstance(route.room, CellRoom):
        if cell is None and len(route.room.metrics) > 1:
            raise ValueError("This plan serves several cells; pass the structure's own as cell=.")
    elif cell is not None and pbc is None:
        raise ValueError(
            "cell was passed to a plan for free space, which was made with no cell or with "
            "pbc all false; make the plan with a periodic cell, or leave cell out."
        )


def _checked(
    route: TiledRoute | EwaldRoute, settings: PlanSettings, call: Call, scrutiny: Scrutiny
) -> Arguments:
    """Check a call, with the periodic rows that the plan has or takes."""
    kernel = settings.kernel
    check_own_cell(route, call.cell, call.pbc)
    has_cell = call.cell is not None or any(settings.pbc)
    pbc: Flags | jax.Array
    if is_traced(call.pbc):
        assert call.pbc is not None
        pbc = jnp.asarray(cells.as_flags(call.pbc, has_cell or isinstance(route, TiledRoute)))
    else:
        pbc = cells.as_pbc(call.pbc, has_cell)
    if isinstance(route, EwaldRoute):
        if isinstance(pbc, tuple):
            check_convergence(kernel, sum(pbc), 1.0)
        return check_call(call, pbc, kernel, scrutiny)

    if call.pbc is not None and isinstance(pbc, tuple) and pbc != settings.pbc:
        raise ValueError(
            f"pbc is {pbc}, but the plan was made for {settings.pbc}; make another plan, or use "
            "plan_by_size, which takes any."
        )
    arguments = check_call(call, settings.pbc, kernel, scrutiny)
    return arguments if isinstance(pbc, tuple) else arguments._replace(pbc=pbc)


def plan_arguments(
    route: TiledRoute | EwaldRoute,
    settings: PlanSettings,
    domain: Domain | None,
    call: Call,
    scrutiny: Scrutiny,
) -> Arguments:
    """Check the arguments of a plan's method. ``domain`` is the box that the user gave, if any."""
    count = len(inputs.as_positions(call.positions))
    if count != settings.size:
        raise ValueError(
            f"positions has {count} rows, but the plan is for {settings.size} charges; "
            "make another plan, or pad the positions and pass mask=."
        )
    if call.dipoles is not None and route.name == "tensor" and not settings.takes_dipoles:
        raise ValueError(
            "dipoles is given, but the plan's mesh was sized for charges alone; "
            "pass typical ones as dipoles= when you make the plan."
        )
    arguments = _checked(route, settings, call, scrutiny)
    if scrutiny.on_host:
        inputs.particle_tol(settings.tol, call.dtype)
    if scrutiny.reads(arguments.positions, arguments.mask):
        if domain is not None and not any(settings.pbc):
            inputs.check_inside(arguments.positions, domain, arguments.mask)
        located = arguments
        if arguments.cell is None and isinstance(route, TiledRoute) and scrutiny.reads(route.room):
            located = arguments._replace(cell=route.planned_basis())
        by_sources = call.has_sources and scrutiny.reads(arguments.sources[:2])
        warn_coincident(located, settings.kernel, by_sources)
    return arguments


def has_nan(array: Array, on_host: bool) -> bool:
    """Tell whether there is a NaN. From an accelerator, only the answer is copied."""
    local = on_host and getattr(array, "is_fully_addressable", True)
    return bool(np.isnan(array).any() if local else jnp.isnan(array).any())


def explain(route: TiledRoute | EwaldRoute, status: Status) -> str:
    """Return why a concrete call was not served, if a new plan can help. Otherwise, raise."""
    if isinstance(route, EwaldRoute):
        if status.crowded:
            cause = "cell needs too many images: it is far from a cube, or widths dwarf it"
        elif status.strained:
            cause = "cell, or the spread of positions, is too long for its shortest edge"
        else:
            cause = "positions lie so many cells apart that their places have no digits left"
        raise ValueError(f"{cause}; check them, or use ct.plan.")
    if status.invalid_widths:
        raise ValueError(
            f"widths has {status.invalid_widths} entries beyond the plan's room, which is "
            f"{float(route.widest):.3g}; pass the widest as widths= when you make the plan."
        )
    if status.strained:
        return "The cell is beyond the room of the plan"
    if status.crowded:
        return "Charges are more crowded than planned"
    return "Charges have left the box"
