"""What is timed in a periodic cell. ``measure.py`` says how these generators work.

The job is the Coulomb forces on DHFR in water, with no exclusions, to a measured error.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import systems
from measure import best_time, loosest, relative

import jaxchebtuck as ct

ERRORS = {"float32": 1.5e-4, "float64": 3e-6}


class Mesh(NamedTuple):
    """Settings of P3M: the points along an edge, and the cutoff and the smearing in Å."""

    points: int
    cutoff: float
    smearing: float


# For each mesh, the shortest cutoff that meets the error, from a scan of the smearing at the
# highest order that the peers have, which is five. The fastest of these counts.
MESHES = {
    "float32": [Mesh(64, 6.5, 1.556), Mesh(96, 4.75, 1.167), Mesh(128, 4.0, 0.972)],
    "float64": [Mesh(96, 9.25, 1.88), Mesh(128, 7.75, 1.604)],
}


class Job(NamedTuple):
    positions: np.ndarray
    charges: np.ndarray
    cell: np.ndarray
    rows: np.ndarray
    forces: np.ndarray

    def error(self, found):
        return relative(np.asarray(found)[self.rows], self.forces)


def dhfr(dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    with np.load(systems.data_file("periodic/dhfr.npz")) as file:
        arrays = (file[name].astype(dtype) for name in ("positions", "charges", "cell"))
        rows = file["rows"]
        return Job(*arrays, rows, file["charges"][rows, None] * file["fields"])


def ours(dtype, error=None):
    job, call = dhfr(dtype), jax.jit(ct.Plan.forces)
    arguments = jnp.asarray(job.positions), jnp.asarray(job.charges)

    def planned(tol):
        return ct.plan(job.positions, tol=tol, cell=job.cell)

    tol = loosest(lambda tol: job.error(call(planned(tol), *arguments)), error or ERRORS[dtype])
    yield
    plan = planned(tol)
    found = yield lambda: call(plan, *arguments)
    yield job.error(found), f"tol {tol:.0e}, cutoff {plan.cutoff:.1f}"


def _fastest(job, dtype, calls):
    """Time the quickest of the named calls that meet the error."""
    right = [note for note, call in calls.items() if job.error(call()) <= ERRORS[dtype]]
    rounds = [[best_time(calls[note], 0.1) for note in right] for _ in range(4)]
    note = right[np.min(rounds, 0).argmin()]
    yield
    found = yield calls[note]
    yield job.error(found), note


def openmm_cpu():
    """PME on OpenMM's CPU platform. The atoms do not move, so it keeps its neighbour list."""
    import openmm

    job = dhfr("float32")

    def forces(cutoff, tolerance):
        system, force = openmm.System(), openmm.NonbondedForce()
        system.setDefaultPeriodicBoxVectors(*(job.cell.astype(float) / 10))
        for charge in job.charges.tolist():
            system.addParticle(1.0)
            force.addParticle(charge, 0.1, 0.0)
        force.setNonbondedMethod(force.PME)
        force.setUseDispersionCorrection(False)
        force.setCutoffDistance(cutoff / 10)
        force.setEwaldErrorTolerance(tolerance)
        system.addForce(force)
        platform = openmm.Platform.getPlatformByName("CPU")
        context = openmm.Context(system, openmm.VerletIntegrator(1e-3), platform, {"Threads": "2"})
        context.setPositions(job.positions.astype(float) / 10)
        unit = 10 * ct.units.KJ_PER_MOL
        return lambda: context.getState(getForces=True).getForces(asNumpy=True)._value / unit

    settings = itertools.product((6, 7, 8, 9), (1e-3, 5e-4, 2.5e-4))
    calls = {f"cutoff {c}, tolerance {t:g}": forces(c, t) for c, t in settings}
    yield from _fastest(job, "float32", calls)


def _neighbours(job, cutoff):
    import vesin

    search = vesin.NeighborList(cutoff=cutoff, full_list=False)
    first, second, shifts = search.compute(job.positions, job.cell, True, "ijS")
    return first.astype(np.int32), second.astype(np.int32), shifts.astype(job.cell.dtype)


def jax_pme(dtype):
    import jaxpme

    job, calculator = dhfr(dtype), jaxpme.P3M(interpolation_nodes=5)
    call = jax.jit(lambda *inputs: calculator.energy_forces(*inputs)[1])

    def forces(mesh):
        grid, lists = np.ones((mesh.points,) * 3, dtype), _neighbours(job, mesh.cutoff)
        inputs = jax.device_put((job.charges, job.cell, job.positions, *lists, grid, mesh.smearing))
        return lambda: call(*inputs)

    calls = {f"cutoff {mesh.cutoff}, {mesh.points}³": forces(mesh) for mesh in MESHES[dtype]}
    yield from _fastest(job, dtype, calls)


def torch_pme(dtype):
    import torch
    import torchpme

    job = dhfr(dtype)
    positions, charges, cell = map(torch.as_tensor, job[:3])

    def forces(mesh):
        first, second, shifts = map(torch.as_tensor, _neighbours(job, mesh.cutoff))
        pairs = torch.stack([first, second], 1).long()
        # Its mesh is the power of two above twice the edge over the spacing.
        spacing = 2.1 * float(job.cell[0, 0]) / mesh.points
        potential = torchpme.CoulombPotential(mesh.smearing)
        calculator = torchpme.P3MCalculator(potential, spacing, 5).to(positions.dtype)

        def call():
            x = positions.clone().requires_grad_()
            distances = torch.linalg.norm(x[pairs[:, 1]] - x[pairs[:, 0]] + shifts @ cell, dim=1)
            energy = charges @ calculator(charges[:, None], cell, x, pairs, distances)[:, 0]
            return -torch.autograd.grad(energy, x)[0].numpy()

        return call

    meshes = [mesh for mesh in MESHES[dtype] if mesh.points.bit_count() == 1]
    calls = {f"cutoff {mesh.cutoff}, {mesh.points}³": forces(mesh) for mesh in meshes}
    yield from _fastest(job, dtype, calls)


def liquid(count):
    """Time forces at the default tolerance. The error is against a plan 100 times as tight."""
    x, q, side = systems.liquid(count)
    call, arguments = jax.jit(ct.Plan.forces), (jnp.asarray(x), jnp.asarray(q))
    yield
    plan = ct.plan(x, cell=[side] * 3)
    found = yield lambda: call(plan, *arguments)
    tight = call(ct.plan(x, tol=1e-8, cell=[side] * 3), *arguments)
    yield relative(found, np.asarray(tight)), f"cutoff {plan.cutoff:.1f}"
