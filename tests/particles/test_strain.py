"""A traced cell, and the virial."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ewald import ewald, liquid
from references import direct_energy, relative

import jaxchebtuck as ct

CELL = np.array([[7.0, 0, 0], [2, 6, 0], [-1, 2.5, 8]])
X, Q = liquid(24, CELL, neutral=False)
SHEAR = np.array([[0.3, 0.5, -0.2], [0.5, -0.7, 0.4], [-0.2, 0.4, 0.6]])
PAIRS, SCALES = np.array([[0, 1], [7, 3], [-1, -1], [20, 2]]), np.array([0, 0.5, 9, 0.8])
BOUNDARIES = {"crystal": True, "slab": (True, False, True), "wire": (False, True, False)}


def true_energy(matrix, pbc, scaled=False):
    """Return the energy after a strain. Of each listed pair, the nearest image is scaled."""
    x, cell = X @ matrix, CELL @ matrix
    energy = Q @ ewald(x, Q, cell, pbc)[0] / 2 if pbc else direct_energy(ct.Coulomb(), x, Q)
    images = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) * np.broadcast_to(pbc, 3) @ cell
    for (i, j), scale in zip(PAIRS, SCALES, strict=True):
        if scaled and i >= 0:
            energy += (scale - 1) * Q[i] * Q[j] / np.linalg.norm(x[i] - x[j] + images, axis=1).min()
    return energy


def slope(fn, step=1e-3):
    return (8 * (fn(step) - fn(-step)) - fn(2 * step) + fn(-2 * step)) / (12 * step)


@pytest.fixture(scope="module")
def plan():
    return ct.plan(X, tol=1e-8, cell=CELL)


@pytest.mark.parametrize("name", [*BOUNDARIES, "free"])
def test_the_virial_is_the_slope_of_the_true_energy(name):
    pbc = BOUNDARIES.get(name, False)
    plan = ct.plan(X, tol=1e-9, cell=CELL, pbc=pbc) if pbc else ct.plan(X, tol=1e-9, cutoff=4.0)
    virial = np.asarray(plan.virial(X, Q, PAIRS, SCALES))
    assert np.array_equal(virial, virial.T)
    for strain in (SHEAR, np.eye(3), np.diag([1.0, 0, 0])):
        truth = -slope(lambda t, e=strain: true_energy(np.eye(3) + t * e, pbc, scaled=True))
        assert np.sum(virial * strain) == pytest.approx(truth, abs=1e-7 * np.abs(virial).max())


@pytest.mark.slow
def test_the_virial_is_differentiable_in_positions_charges_and_cell(plan, rng):
    changes = rng.normal(size=X.shape), rng.normal(size=Q.shape), rng.normal(size=(3, 3))

    def stress(x, q, cell):
        return jnp.sum(plan.virial(x, q, cell=cell) * SHEAR)

    gradients = jax.jit(jax.grad(stress, (0, 1, 2)))(X, Q, CELL)
    for index, change in enumerate(changes):

        def moved(t, index=index, change=change):
            return stress(
                *(a + t * change if i == index else a for i, a in enumerate((X, Q, CELL)))
            )

        assert np.sum(gradients[index] * change) == pytest.approx(float(slope(moved, 1e-4)), 1e-5)


def test_the_energy_is_differentiable_in_the_cell(plan):
    def energy(t):
        matrix = np.eye(3) + t * SHEAR
        return plan.energy(X @ matrix, Q, cell=CELL @ matrix)

    truth = slope(lambda t: true_energy(np.eye(3) + t * SHEAR, True))
    assert jax.grad(energy)(0.0) == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("name", BOUNDARIES)
def test_a_tenth_of_strain_is_served_and_more_is_right_or_nan(name, rng):
    pbc = BOUNDARIES[name]
    plan = ct.plan(X, tol=1e-7, cell=CELL, pbc=pbc)
    energy = jax.jit(lambda matrix: plan.energy(X @ matrix, Q, cell=CELL @ matrix))
    shapes = [np.eye(3), -np.eye(3), SHEAR, *rng.normal(size=(3, 3, 3))]
    failures = 0
    for size in (0.1, 0.2, 0.6):
        for shape in shapes:
            matrix = np.eye(3) + size * shape / np.linalg.norm(shape, 2)
            if np.isnan(found := energy(matrix)):
                assert size > 0.1
                failures += 1
            else:
                assert found == pytest.approx(true_energy(matrix, pbc), abs=1e-7 * Q @ Q / 4)
    assert failures


def test_an_eager_call_plans_again_for_a_cell_beyond_the_room(plan):
    status = plan.status(2 * X, cell=2 * CELL)
    assert status.strained
    assert not status.ok
    assert plan.status(X).ok
    with pytest.warns(UserWarning, match="cell is beyond"):
        found = plan.site_potentials(2 * X, Q, cell=2 * CELL)
    assert relative(found, ewald(X, Q, CELL)[0] / 2) < 1e-8


def test_a_flat_or_unknown_cell_gives_nan_under_jit(plan):
    energy = jax.jit(lambda cell: plan.energy(X, Q, cell=cell))
    for cell in (CELL * [[1], [0], [1]], CELL * np.nan, CELL[[0, 0, 2]], CELL * 1e-9):
        assert np.isnan(energy(cell))


@pytest.mark.parametrize("pbc", BOUNDARIES.values(), ids=BOUNDARIES)
def test_an_atom_that_is_listed_on_both_faces_gets_a_warning(pbc):
    with pytest.warns(UserWarning, match="3 and 24 are coincident"):
        ct.plan(np.vstack([X, X[3] + np.multiply(pbc, [1, -2, 1]) @ CELL]), cell=CELL, pbc=pbc)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: ct.plan(X, cell=[3, 0, 3]), "zero volume"),
        (lambda plan: ct.potential(X, Q, cell=CELL[[0, 0, 2]], pbc=(1, 1, 0)), "zero area"),
        (lambda plan: plan.energy(X, Q, cell=np.zeros((3, 3))), "zero volume"),
        (lambda plan: ct.plan(X, pbc=True), "there is no cell"),
        (lambda plan: ct.potential(X, Q, pbc=(True, False, False)), "there is no cell"),
        (lambda plan: ct.plan(X, cell=CELL, pbc=(True, True)), "one bool, or three"),
        (lambda plan: ct.plan(X, cell=[1, 2]), "cell has shape"),
        (lambda plan: ct.plan(X, cell=CELL * np.nan), "cell holds nan"),
        (lambda plan: ct.plan(X).energy(X, Q, cell=CELL), "plan for free space"),
        (lambda plan: ct.plan(X, ct.InversePower(3), cell=CELL), "diverges"),
        (lambda plan: ct.potential(X, Q, ct.InversePower(2), cell=CELL, pbc=(1, 1, 0)), "diverges"),
        (lambda plan: ct.plan(X, cell=CELL, cutoff=1e-3), "memory limit"),
    ],
)
def test_bad_input_is_named(call, message, plan):
    with pytest.raises(ValueError, match=message):
        call(plan)


def test_dynamics_drift_no_more_than_with_exact_forces(rng):
    index = np.indices((4, 4, 4)).reshape(3, -1).T
    start, q, side = 2.8 * index + rng.normal(0, 0.15, (64, 3)), (-1.0) ** index.sum(1), 11.2
    plan = ct.plan(start, tol=1e-5, cell=[side] * 3)

    def drift(coulomb):
        x, v, totals = start, np.zeros((64, 3)), []
        for _ in range(25):
            gaps = x[:, None] - x
            gaps -= side * np.round(gaps / side)
            r = np.linalg.norm(gaps, axis=2) + 99 * np.eye(64)
            walls, (energy, forces) = 80 * np.exp(-r / 0.32), coulomb(x)
            kick = 0.2 * (forces + np.einsum("ij,ijk->ik", walls / r / 0.32, gaps))
            totals.append(energy + walls.sum() / 2 + np.sum((v + kick / 2) ** 2) / 2)
            x, v = x + 0.2 * (v + kick), v + kick
        return np.ptp(totals)

    def exact(x):
        potentials, fields = ewald(x, q, [side] * 3)
        return q @ potentials / 2, q[:, None] * fields

    both = jax.jit(jax.value_and_grad(lambda x: -plan.energy(x, q)))
    assert drift(lambda x: (-float(both(x)[0]), np.asarray(both(x)[1]))) <= 2 * drift(exact) < 0.01
