"""Plans that know their charges, and ``plan.errors``."""

import warnings

import ase.build
import jax
import numpy as np
import pytest
from ewald import ewald, liquid
from references import cluster, direct, mesh, relative
from scipy.spatial.transform import Rotation

import jaxchebtuck as ct

WATER = np.array([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]])


def own_pairs(molecules, size):
    within = np.transpose(np.triu_indices(size, 1))
    return np.arange(molecules * size).reshape(-1, size)[:, within].reshape(-1, 2)


def exact(x, q, cell, pbc=True, pairs=None):
    """Return potentials and forces. The listed pairs must be each other's nearest images."""
    potentials, fields = ewald(x, q, cell, pbc)
    for here, there in () if pairs is None else (pairs.T, pairs.T[::-1]):
        gaps = x[here] - x[there]
        inverse = 1 / np.linalg.norm(gaps, axis=1)
        np.subtract.at(potentials, here, q[there] * inverse)
        np.subtract.at(fields, here, (q[there] * inverse**3)[:, None] * gaps)
    return potentials, q[:, None] * fields


def waters(centres):
    turns = Rotation.random(len(centres), random_state=0).as_matrix()
    x = (centres[:, None] + WATER @ turns).reshape(-1, 3)
    return x, np.resize([-0.834, 0.417, 0.417], len(x)), own_pairs(len(centres), 3)


def two_molecules():
    x, q = cluster(27, spacing=1.4)
    x, q = np.vstack([x, np.add(x[::-1], [45, 0, 0])]), np.tile(q - q.mean(), 2)
    return x, q, {"cell": [100.0] * 3}, own_pairs(2, 27)


def vapour():
    x, q, pairs = waters(liquid(30, [90] * 3)[0])
    return x, q, {"cell": [90.0] * 3}, pairs


def one_large_charge():
    return liquid(300, [15] * 3)[0], np.append(-np.ones(299), 1e4), {"cell": [15.0] * 3}, None


def water():
    x, q, pairs = waters(liquid(150, [16.5] * 3, gap=0.75)[0])
    return x, q, {"cell": [16.5] * 3}, pairs


def rattled_crystal():
    sites = mesh(*[np.arange(8.0)] * 3).reshape(-1, 3)
    x = 2.8 * sites + np.random.default_rng(0).normal(0, 0.05, sites.shape)
    return x, (-1) ** sites.sum(1), {"cell": [22.4] * 3}, None


def interface():
    dense, thin = liquid(130, [16, 16, 15], gap=0.75)[0], liquid(6, [16, 16, 30])[0] + [0, 0, 18]
    x, q, pairs = waters(np.vstack([dense, thin]))
    return x, q, {"cell": [16.0, 16, 52]}, pairs


def true_errors(plan, x, q, where, pairs):
    potentials, forces = exact(x, q, **where, pairs=pairs)
    by_x, by_q = jax.jit(jax.grad(plan.energy, (0, 1)))(x, q, pairs)
    return relative(by_q, potentials), relative(-by_x, forces)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("system", "least"),
    [(two_molecules, 1e-7), slow(vapour, 1e-7), slow(one_large_charge, 5e-8), slow(water, 1e-7)],
)
def test_a_plan_that_knows_its_charges_meets_tol_and_wastes_little(system, least):
    x, q, where, pairs = system()
    plan = ct.plan(x, tol=1e-5, charges=q, pairs=pairs, **where)
    potentials, forces = true_errors(plan, x, q, where, pairs)
    # Cells this small keep a margin for the virial, and are never loosened.
    assert least < max(potentials, forces / 10) < 1e-5
    again = plan.replan(x + 1)
    assert max(np.divide(again.errors(x, q, pairs), [1, 10])) < 2e-5


@pytest.mark.parametrize("system", [vapour, slow(water), slow(rattled_crystal), slow(interface)])
def test_errors_are_within_a_factor_of_three_of_the_true_ones(system):
    x, q, where, pairs = system()
    plan = ct.plan(x, tol=1e-4, **where)
    found = plan.errors(x, q, pairs)
    assert found._fields == ("potentials", "forces")
    assert np.all(
        np.abs(np.log(np.divide(found, true_errors(plan, x, q, where, pairs)))) < np.log(3)
    )


def test_errors_show_a_gas_far_thinner_than_was_planned():
    x, q = cluster(200)
    kernel = ct.Yukawa(0.5)
    plan = ct.plan(x, kernel, ((-10, 130),) * 3, tol=1e-4, cutoff=25.0)
    true = relative(plan.site_potentials(10 * x, q), direct(kernel, 10 * x, q)[0])
    assert plan.errors(10 * x, q).potentials == pytest.approx(true, rel=0.01)


def test_a_perfect_crystal_is_no_cause_for_a_warning():
    sites = mesh(*[np.arange(4.0)] * 3).reshape(-1, 3)
    q = (-1) ** sites.sum(1)
    plan = ct.plan(sites, cell=[4, 4, 4], charges=q)
    assert max(plan.errors(sites, q)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_the_virial_of_a_crystal_holds_at_every_strain(tol):
    salt = ase.build.bulk("CsCl", "cesiumchloride", np.sqrt(4 / 3)).repeat(7)
    x = salt.positions
    q = np.resize([1.0, -1.0], len(salt))
    cell = np.array(salt.cell)
    plan = ct.plan(x, tol=tol, cell=cell, charges=q)
    virial = jax.jit(lambda stretch: plan.virial(stretch * x, q, cell=stretch * cell))
    for stretch in np.linspace(0.92, 1.09, 12):
        energy = -1.76267477307098 * 7**3 / stretch
        assert np.trace(virial(stretch)) == pytest.approx(energy, rel=10 * tol)


def test_a_plan_by_size_is_measured_too():
    x, q = liquid(10, [6, 7, 8])
    plan = ct.plan_by_size(10, tol=1e-3)
    where = {"cell": [6, 7, 8], "pbc": (True, True, False)}
    true = relative(plan.forces(x, q, **where), exact(x, q, **where)[1])
    assert plan.errors(x, q, **where).forces == pytest.approx(true, rel=0.01)


def test_the_calculator_holds_tol_for_what_exclusions_leave():
    x, q, where, pairs = two_molecules()
    atoms = ase.Atoms("H54", x, charges=q, pbc=True, **where)
    atoms.calc = ct.ase_calculator(tol=1e-4, pairs=pairs)
    assert relative(atoms.get_forces() / ct.units.VOLT, exact(x, q, **where, pairs=pairs)[1]) < 1e-3


def tall_slab():
    x, q = liquid(40, [8, 8, 8])
    domain = ((0, 8), (0, 8), (-250, 255))
    return x, q, {"cell": [8.0, 8, 8], "pbc": (True, True, False)}, {"domain": domain}


def scattered():
    x, q = liquid(40, [8.3] * 3)
    cell = np.float32([8.3] * 3)
    return (
        np.float32(x + np.random.default_rng(0).integers(-1500, 1500, x.shape) * cell),
        q,
        {"cell": cell},
        {},
    )


def far_apart():
    x, q = cluster(20)
    return np.vstack([x, x + 1e4]), np.tile(q, 2), {}, {}


@pytest.mark.parametrize("system", [slow(tall_slab), scattered, far_apart])
def test_float32_is_within_tol_or_is_named(system, single):
    x, q, where, more = system()
    wide = {name: np.float64(value) if name == "cell" else value for name, value in where.items()}
    truth = ewald(x, q, **wide)[0] if where else direct(ct.Coulomb(), x, q)[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = ct.plan(x, tol=1e-5, **where, **more).site_potentials(x, q)
    assert relative(found, truth) < 1e-5 or "float32" in str(caught[0].message)
    if system is scattered:
        assert not caught


def test_the_default_tolerance_follows_the_dtype(single):
    x, q = cluster(20)
    truth = direct(ct.Coulomb(), x, q)[0]
    assert relative(ct.plan(x).site_potentials(x, q), truth) < 1e-5
    assert relative(ct.potential(x, q)(x), truth) < 1e-5
    assert "tol=1e-05" in repr(ct.plan_by_size(20))
