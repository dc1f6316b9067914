"""The recipes for other libraries, taken from their page, agree with those libraries."""

import itertools
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from ewald import ewald, liquid

import jaxchebtuck as ct

PAGE = Path(__file__).parent.parent / "docs" / "recipes.md"
ROWS = np.array([[11.0, 0, 0], [2, 12, 0], [-3, 1, 13]])

pytestmark = pytest.mark.slow


def recipe(name):
    """Return a function of the page, after running its block and the shared first one."""
    first, *blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    (block,) = (block for block in blocks if f"def {name}(" in block)
    names = {}
    exec(first + block, names)
    return names[name]


def test_exceptions_give_the_energy_and_forces_of_openmm(rng):
    openmm = pytest.importorskip("openmm")
    read_force = recipe("read_force")
    # A chain that leaves the cell, with one neutral atom, and no Lennard-Jones terms.
    x = np.cumsum(rng.uniform(0.3, 1.4, (12, 3)), 0) + 5
    q = rng.normal(0, 0.4, 12)
    q[4] = 0
    q[-1] -= q.sum()
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*ROWS / 10)
    force = openmm.NonbondedForce()
    for charge in q:
        system.addParticle(1.0)
        force.addParticle(charge, 0.3, 0.0)
    force.createExceptionsFromBonds(list(itertools.pairwise(range(12))), 1 / 1.2, 0.5)
    force.addException(5, 0, 0.07, 0.3, 0.0)
    force.setNonbondedMethod(force.PME)
    force.setCutoffDistance(0.5)
    force.setEwaldErrorTolerance(1e-6)
    system.addForce(force)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(x / 10)
    state = context.getState(getEnergy=True, getForces=True)
    unit = openmm.unit.kilojoule_per_mole
    energy = state.getPotentialEnergy().value_in_unit(unit)
    forces = state.getForces(asNumpy=True).value_in_unit(unit / openmm.unit.angstrom)

    plan = ct.plan_by_size(12, tol=1e-8)
    found, slope = jax.value_and_grad(plan.energy)(x, *read_force(force), cell=ROWS)
    assert found * ct.units.KJ_PER_MOL == pytest.approx(energy, rel=1e-4)
    assert np.linalg.norm(slope * ct.units.KJ_PER_MOL + forces) < 1e-4 * np.linalg.norm(forces)

    force.addException(4, 11, 0.1, 0.3, 0.0)
    with pytest.raises(ValueError, match="neutral atom"):
        read_force(force)


def test_jax_md_gets_real_forces_and_stress():
    jax_md = pytest.importorskip("jax_md")
    x, q = liquid(8, ROWS)
    box = jax.numpy.asarray(ROWS.T)
    fractional = jax.numpy.asarray(x @ np.linalg.inv(ROWS))
    assert np.allclose(jax_md.space.transform(box, fractional), x)
    energy = recipe("coulomb_for_jax_md")(ct.plan_by_size(8, tol=1e-9), q, box)

    def strained(strain):
        return q @ ewald(x + x @ strain, q, ROWS + ROWS @ strain)[0] / 2

    steps = 1e-5 * np.eye(9).reshape(9, 3, 3)
    slopes = np.reshape([strained(step) - strained(-step) for step in steps], (3, 3)) / 2e-5
    with jax.numpy_rank_promotion("allow"):
        forces = jax_md.quantity.force(energy)(fractional)
        stress = jax_md.quantity.stress(energy, fractional, box)
    assert np.allclose(forces, q[:, None] * ewald(x, q, ROWS)[1], atol=1e-8)
    # jax-md's stress has the sign of a pressure.
    assert np.allclose(stress * np.linalg.det(ROWS), -slopes, atol=1e-7)
