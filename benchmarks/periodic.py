"""What is timed in a periodic cell. ``measure.py`` says how these generators work.

The job is the Coulomb forces on 23,558 atoms, with no exclusions, to a measured error. The atoms
are DHFR in water, or plain water where that file is absent.
"""

import itertools
from typing import NamedTuple

import fairness
import jax
import jax.numpy as jnp
import numpy as np
import systems
from measure import Skipped, loosest, relative

import jaxchebtuck as ct

#: The count of atoms and the side in Å of the usual DHFR benchmark.
ATOMS = 23_558
SIDE = 62.23
ANGSTROM_PER_NM = 10
ERRORS = {"float32": 1.5e-4, "float64": 3e-6}


class Mesh(NamedTuple):
    """Settings of P3M: the points along an edge, and the cutoff and the smearing in Å."""

    points: int
    cutoff: float
    smearing: float


#: The highest order of interpolation that jax-pme and torch-pme have.
PEERS_ORDER = 5
# For each mesh, the shortest cutoff that meets the error on DHFR, from a scan of the smearing.
# The fastest of these counts.
MESHES = {
    "float32": [Mesh(64, 6.5, 1.556), Mesh(96, 4.75, 1.167), Mesh(128, 4.0, 0.972)],
    "float64": [Mesh(96, 9.25, 1.88), Mesh(128, 7.75, 1.604)],
}
#: Other atoms than DHFR's may need a cutoff that is a little longer. These factors are tried.
STRETCHES = (1, 1.02, 1.04, 1.07, 1.1, 1.15)


class Job(NamedTuple):
    """Charges in a cubic cell, the true forces on the atoms ``rows``, and the bonded pairs."""

    name: str
    positions: np.ndarray
    charges: np.ndarray
    cell: np.ndarray
    rows: np.ndarray
    forces: np.ndarray
    pairs: np.ndarray | None

    def error(self, found):
        return relative(np.asarray(found)[self.rows], self.forces)


def _dhfr():
    with np.load(systems.data_file("periodic/dhfr.npz")) as file:
        rows = file["rows"]
        forces = file["charges"][rows, None] * file["fields"]
        return Job(
            "DHFR", file["positions"], file["charges"], file["cell"], rows, forces, file["pairs"]
        )


def _water():
    positions, charges = systems.water(ATOMS, SIDE)
    rows = systems.sample(ATOMS, 500)
    forces = charges[rows, None] * systems.ewald_fields(positions, charges, SIDE, rows)
    molecules = np.arange(ATOMS // 3 * 3).reshape(-1, 3)
    pairs = molecules[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2)
    return Job("water", positions, charges, SIDE * np.eye(3), rows, forces, pairs)


def job(dtype):
    try:
        wide = _dhfr()
    except Skipped:
        wide = _water()
    return wide._replace(
        positions=wide.positions.astype(dtype),
        charges=wide.charges.astype(dtype),
        cell=wide.cell.astype(dtype),
    )


def ours(dtype, strain=0.1):
    """Time the loosest plan that meets the error, with room for this strain."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    system = job(dtype)
    call = jax.jit(ct.Plan.forces)
    arguments = jnp.asarray(system.positions), jnp.asarray(system.charges)

    def planned(tol):
        return ct.plan(system.positions, tol=tol, cell=system.cell, strain=strain)

    tol = loosest(lambda tol: system.error(call(planned(tol), *arguments)), ERRORS[dtype])
    yield
    plan = planned(tol)
    found = yield lambda: call(plan, *arguments)
    yield system.error(found), f"{system.name}, tol {tol:.0e}, cutoff {plan.cutoff:.1f}"


def first_forces(measured=False, tol=1e-4):
    """Time a plan and its forces with no ``jit`` around them, as a newcomer calls them."""
    jax.config.update("jax_enable_x64", False)
    system = job("float32")
    charges = system.charges if measured else None
    yield
    plan = ct.plan(system.positions, tol=tol, cell=system.cell, charges=charges)
    found = yield lambda: plan.forces(system.positions, system.charges)
    yield system.error(found), f"{system.name}, tol {tol:.0e}, cutoff {plan.cutoff:.1f}"


def with_sources(kind, tol=1e-4):
    """Time forces in float32 with a plan that measures its error, for one kind of source."""
    jax.config.update("jax_enable_x64", False)
    system = job("float32")
    rng = np.random.default_rng(0)
    sources = {"charges": system.charges}
    if kind == "channels":
        sources["charges"] = np.float32(system.charges[:, None] * rng.uniform(0.5, 1.5, (ATOMS, 4)))
    elif kind == "dipoles":
        sources["dipoles"] = np.float32(rng.normal(0, 0.05, (ATOMS, 3)))
    elif kind == "exclusions":
        sources["pairs"] = system.pairs
    # The plan for exclusions is that for the whole sum, so that only the exclusions are timed.
    typical = {name: value for name, value in sources.items() if name != "pairs"}
    known = {"pairs": sources.pop("pairs")} if kind == "exclusions" else {}
    call = jax.jit(lambda plan, x, sources: plan.forces(x, **sources, **known))
    arguments = jax.device_put((system.positions, sources))
    yield
    plan = ct.plan(system.positions, tol=tol, cell=system.cell, **typical)
    yield lambda: call(plan, *arguments)
    errors = plan.errors(system.positions, **sources, **known)
    yield errors.forces, f"tol {tol:.0e}, cutoff {plan.cutoff:.1f}"


def _dipolar_liquid():
    """Return 1,000 dipoles in a cube, its side, and the forces on them to 1e-9."""
    x, _, side = systems.liquid(1000)
    dipoles = np.random.default_rng(0).normal(0, 0.3, x.shape)
    exact = ct.plan_by_size(len(x), tol=1e-9)
    return (
        x,
        dipoles,
        side,
        np.asarray(exact.forces(x, np.zeros(len(x)), cell=[side] * 3, dipoles=dipoles)),
    )


def our_dipoles(error=1e-5):
    x, dipoles, side, truth = _dipolar_liquid()
    charges = np.zeros(len(x))
    call = jax.jit(lambda plan, x, dipoles: plan.forces(x, charges, dipoles=dipoles))
    yield
    plan = ct.plan(x, tol=error / 10, cell=[side] * 3, charges=charges, dipoles=dipoles)
    found = yield lambda: call(plan, x, dipoles)
    yield relative(found, truth), f"cutoff {plan.cutoff:.1f}"


def torch_dipoles(error=1e-5):
    """torch-pme's Ewald sum of dipoles. Its error is its disagreement with our exact sum."""
    import torch
    import torchpme

    torch.set_num_threads(fairness.cores())
    x, dipoles, side, truth = _dipolar_liquid()
    system = Job("dipoles", x, dipoles, side * np.eye(3), np.arange(len(x)), truth, None)
    positions, moments, cell = map(torch.as_tensor, (x, dipoles, system.cell))

    def forces(cutoff, depth):
        first, second, shifts = map(torch.as_tensor, _neighbours(system, cutoff))
        pairs = torch.stack([first, second], 1).long()
        smearing = cutoff / (np.sqrt(2) * depth)
        spacing = fairness.wave_spacing(smearing, depth)
        potential = torchpme.PotentialDipole(smearing)
        calculator = torchpme.CalculatorDipole(potential, lr_wavelength=spacing).to(cell.dtype)

        def call():
            x = positions.clone().requires_grad_()
            gaps = x[pairs[:, 1]] - x[pairs[:, 0]] + shifts @ cell
            energy = torch.sum(moments * calculator(moments, cell, x, pairs, gaps))
            return -torch.autograd.grad(energy, x)[0].numpy()

        return call

    settings = itertools.product((8, 11, 14), (2.9, 3.2, 3.5))
    calls = {f"cutoff {cutoff}, depth {depth}": forces(cutoff, depth) for cutoff, depth in settings}
    note = fairness.fastest(calls, system.error, error)
    yield
    found = yield calls[note]
    yield system.error(found), note


def _fastest(system, dtype, calls):
    """Time the quickest of the named calls that meet the error."""
    note = fairness.fastest(calls, system.error, ERRORS[dtype])
    yield
    found = yield calls[note]
    yield system.error(found), note


def _fastest_mesh(system, dtype, forces, meshes):
    """Time the quickest of the calls ``forces(mesh)``, each with a cutoff that meets the error."""
    calls = {}
    for points, cutoff, smearing in meshes:
        for stretch in STRETCHES:
            call = forces(Mesh(points, stretch * cutoff, stretch * smearing))
            if system.error(call()) <= ERRORS[dtype]:
                calls[f"cutoff {stretch * cutoff:.3g}, {points}³"] = call
                break
    yield from _fastest(system, dtype, calls)


def openmm_cpu():
    """PME on OpenMM's CPU platform. The atoms do not move, so it keeps its neighbour list."""
    import openmm

    system = job("float32")
    platform = openmm.Platform.getPlatformByName("CPU")
    threads = {"Threads": str(fairness.cores())}

    def forces(cutoff, tolerance):
        model = openmm.System()
        model.setDefaultPeriodicBoxVectors(*(system.cell.astype(float) / ANGSTROM_PER_NM))
        force = openmm.NonbondedForce()
        for charge in system.charges.tolist():
            model.addParticle(1.0)
            force.addParticle(charge, 0.1, 0.0)
        force.setNonbondedMethod(force.PME)
        force.setUseDispersionCorrection(False)
        force.setCutoffDistance(cutoff / ANGSTROM_PER_NM)
        force.setEwaldErrorTolerance(tolerance)
        model.addForce(force)
        context = openmm.Context(model, openmm.VerletIntegrator(1e-3), platform, threads)
        context.setPositions(system.positions.astype(float) / ANGSTROM_PER_NM)
        unit = ANGSTROM_PER_NM * ct.units.KJ_PER_MOL
        return lambda: context.getState(getForces=True).getForces(asNumpy=True)._value / unit

    settings = itertools.product((6, 7, 8, 9), (1e-3, 5e-4, 2.5e-4))
    calls = {f"cutoff {c}, tolerance {t:g}": forces(c, t) for c, t in settings}
    yield from _fastest(system, "float32", calls)


def _neighbours(system, cutoff):
    import vesin

    search = vesin.NeighborList(cutoff=cutoff, full_list=False)
    first, second, shifts = search.compute(system.positions, system.cell, True, "ijS")
    return first.astype(np.int32), second.astype(np.int32), shifts.astype(system.cell.dtype)


def jax_pme(dtype):
    import jaxpme

    jax.config.update("jax_enable_x64", dtype == "float64")
    system = job(dtype)
    calculator = jaxpme.P3M(interpolation_nodes=PEERS_ORDER)
    call = jax.jit(lambda *inputs: calculator.energy_forces(*inputs)[1])

    def forces(mesh):
        grid = np.ones((mesh.points,) * 3, dtype)
        lists = _neighbours(system, mesh.cutoff)
        structure = system.charges, system.cell, system.positions
        inputs = jax.device_put((*structure, *lists, grid, mesh.smearing))
        return lambda: call(*inputs)

    yield from _fastest_mesh(system, dtype, forces, MESHES[dtype])


def torch_pme(dtype):
    import torch
    import torchpme

    torch.set_num_threads(fairness.cores())
    system = job(dtype)
    positions = torch.as_tensor(system.positions)
    charges = torch.as_tensor(system.charges)
    cell = torch.as_tensor(system.cell)

    def forces(mesh):
        first, second, shifts = map(torch.as_tensor, _neighbours(system, mesh.cutoff))
        pairs = torch.stack([first, second], 1).long()
        # Its mesh is the power of two above twice the edge over the spacing.
        spacing = 2.1 * float(system.cell[0, 0]) / mesh.points
        potential = torchpme.CoulombPotential(mesh.smearing)
        calculator = torchpme.P3MCalculator(potential, spacing, PEERS_ORDER).to(positions.dtype)

        def call():
            x = positions.clone().requires_grad_()
            distances = torch.linalg.norm(x[pairs[:, 1]] - x[pairs[:, 0]] + shifts @ cell, dim=1)
            energy = charges @ calculator(charges[:, None], cell, x, pairs, distances)[:, 0]
            return -torch.autograd.grad(energy, x)[0].numpy()

        return call

    meshes = [mesh for mesh in MESHES[dtype] if mesh.points.bit_count() == 1]
    yield from _fastest_mesh(system, dtype, forces, meshes)


def liquid(count):
    """Time forces at the default tolerance. The error is against a plan 100 times as tight."""
    x, q, side = systems.liquid(count)
    call = jax.jit(ct.Plan.forces)
    arguments = jnp.asarray(x), jnp.asarray(q)
    yield
    plan = ct.plan(x, cell=[side] * 3)
    found = yield lambda: call(plan, *arguments)
    tight = call(ct.plan(x, tol=1e-8, cell=[side] * 3), *arguments)
    yield relative(found, np.asarray(tight)), f"cutoff {plan.cutoff:.1f}"
