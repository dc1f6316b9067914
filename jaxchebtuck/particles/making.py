"""The two ways to make a Plan: from typical structures, or from a size alone."""

from jax.sharding import Mesh

from .._base import checks
from .._base.arrays import ArrayLike
from .._jax.devices import as_devices
from ..kernels.mixture import check_density
from ..kernels.radial import Coulomb, Kernel, as_kernel
from . import inputs
from .calls import Call, check_structures, warn_coincident
from .geometry.cell import FREE, as_pbc
from .plan import Plan, assembled, by_size
from .planning import make_route
from .sizing.wishes import PlanSettings, Wishes

#: No plan has room for a larger strain.
_MOST_STRAIN = 0.5


def plan(
    positions: ArrayLike,
    kernel: Kernel = Coulomb(),
    domain: ArrayLike | None = None,
    tol: float | None = None,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
    *,
    cell: ArrayLike | None = None,
    pbc: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    charges: ArrayLike | None = None,
    pairs: ArrayLike | None = None,
    scales: ArrayLike = 0.0,
    widths: ArrayLike | None = None,
    dipoles: ArrayLike | None = None,
    strain: float = 0.1,
) -> Plan:
    """Plan sums over charges that will move. Eager.

    Args:
        positions: A typical structure, shape ``(N, 3)``; or a stack ``(B, N, 3)``, for one plan
            that serves each of them, and so their ``vmap``.
        kernel: The potential of a unit charge.
        domain: The box in which the charges stay. By default it has a margin of 10% of their
            extent, and of at least three times their spacing. Periodic directions need none.
        tol: The relative L2 error of energies and potentials; forces get ten times it. The default
            is 1e-6 in float64, and 1e-5 in float32.
        cutoff: Where the short range ends. Giving one selects the tensor route.
        mesh: A ``jax.sharding.Mesh`` over whose devices charges and points are spread.
        cell: Three lengths, or ``(3, 3)`` with one vector a row; for a stack, also ``(B, 3, 3)``.
        pbc: Whether the cell's rows are periodic: one bool or three. By default all are. Rows that
            are not are ignored.
        mask: Bools ``(N,)`` or ``(B, N)``, false for the atoms that are only padding.
        charges: Typical charges. The plan is then sized for that very sum: it measures its error
            at sample sites, tightens itself, and warns if it cannot reach ``tol``. In free space
            and in a large liquid it also loosens itself.
        pairs: The pairs that the calls will exclude or scale, so that ``tol`` holds for the rest.
        scales: Their factors.
        widths: Typical widths of Gaussian charges. There is room for 1.5 times the largest.
        dipoles: Typical dipoles. A plan on a mesh takes dipoles only if it was given some.
        strain: The strain of the cell that there must be room for, up to 0.5. With zero, the plan
            serves the planned cell in any rotation, and is quicker.

    >>> import jaxchebtuck as ct
    >>> positions = [[0.0, 0.0, 0.0], [2.0, 0.0, 0.0]]
    >>> float(ct.plan(positions, tol=1e-4).energy(positions, [1.0, 1.0]))
    0.5
    """
    call = Call(positions, charges, pairs, scales, cell, None, mask, widths, dipoles)
    checks.require_eager("plan", "make the plan outside, and call its methods inside", call)
    given = inputs.as_positions(positions, stack=True)
    settings = PlanSettings(
        size=given.shape[-2],
        kernel=as_kernel(kernel),
        tol=None if tol is None else inputs.particle_tol(tol, call.dtype),
        pbc=as_pbc(pbc, cell is not None),
        takes_dipoles=dipoles is not None,
    )
    wishes = Wishes(
        domain=None if domain is None else checks.as_domain(domain, 3),
        cutoff=None if cutoff is None else checks.positive(cutoff, "cutoff"),
        strain=checks.positive(strain, "strain", zero=True),
        devices=as_devices(mesh),
    )
    if wishes.strain > _MOST_STRAIN:
        raise ValueError(
            f"strain is {strain}, but a plan has room for at most {_MOST_STRAIN}; "
            "pass less, and use plan.replan as the cell changes."
        )
    structures = check_structures(call, settings.pbc, kernel)
    if given.ndim == 2:
        warn_coincident(structures[0], kernel, by_sources=charges is not None)
    route, blueprint = make_route(structures, settings, wishes, call.dtype, charges is not None)
    return assembled(route, settings, blueprint)


def plan_by_size(size: int, kernel: Kernel = Coulomb(), tol: float | None = None) -> Plan:
    """Return a ``Plan`` for any small structure of ``size`` atoms, padding included.

    It needs no data, so equal arguments give equal plans, and it may be called under ``jit``.
    Its methods take ``cell``, ``pbc`` and ``mask`` as traced arguments. So one compiled program
    serves crystals, slabs, wires and molecules, in any basis. Its cost grows as ``size**2``: beyond
    a few hundred atoms, ``plan`` is quicker.

    Args:
        size: The number of rows of the positions.
        kernel: The potential of a unit charge.
        tol: The relative L2 error of energies and potentials; forces get ten times it. The default
            is 1e-6 in float64, and 1e-5 in float32.

    >>> import jaxchebtuck as ct
    >>> salt = [[0.0, 0.0, 0.0], [1.0, 0.0, 0.0]]
    >>> cell = [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
    >>> round(float(ct.plan_by_size(2).energy(salt, [1, -1], cell=cell)), 4)
    -1.7476
    """
    check_density(as_kernel(kernel), 0.1, 10.0)
    checked_tol = None if tol is None else checks.tolerance(tol)
    return by_size(PlanSettings(checks.integer(size, "size"), kernel, checked_tol, FREE, True))
