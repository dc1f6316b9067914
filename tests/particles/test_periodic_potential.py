import jax
import numpy as np
import pytest
from ewald import ewald, liquid
from references import inside, mesh, relative

import jaxchebtuck as ct

CELL = np.array([[9.0, 0, 0], [4, 8, 0], [-2, 3, 10]])
X, Q = liquid(30, CELL, neutral=False)
CASES = {
    "crystal": (CELL, (True, True, True)),
    "slab": (np.diag([9.0, 8, 10]), (True, False, True)),
    "wire": (CELL, (False, True, False)),
}


def images(rng, cell, pbc, count):
    return rng.integers(-5, 6, (count, 3)) * pbc @ cell


@pytest.mark.parametrize("name", CASES)
def test_values_and_fields(name, rng):
    cell, pbc = CASES[name]
    phi = ct.potential(X, Q, cell=cell, pbc=pbc)
    points = np.vstack([inside(rng, phi.domain, 60), X])
    potentials, fields = ewald(X, Q, cell, pbc, points)
    far_away = points + images(rng, cell, pbc, len(points))
    assert relative(phi(far_away), potentials) < 1e-6
    assert relative(phi.field(far_away), fields) < 1e-5
    assert phi.pbc == pbc
    assert isinstance(phi.long_range, ct.ChebTuck)
    assert phi.long_range.domain == phi.domain


def test_beyond_the_cutoff_the_long_range_of_a_skewed_cell_is_all(rng):
    x, q = X[:2], Q[:2]
    phi = ct.potential(x, q, cell=CELL, cutoff=4.0, tol=1e-5)
    some = inside(rng, phi.domain, 100)
    shifts = (mesh(*[np.arange(-3, 4)] * 3).reshape(-1, 1, 3) @ CELL + x).reshape(-1, 3)
    some = some[np.linalg.norm(some[:, None] - shifts, axis=2).min(1) > phi.cutoff]
    assert len(some) > 10
    assert relative(phi.long_range(some), ewald(x, q, CELL, (True,) * 3, some)[0]) < 1e-5


def test_a_slab_ends_along_its_normal_and_grids_wrap(single):
    cell, pbc = CASES["slab"]
    phi = ct.potential(X, Q, tol=1e-4, cell=cell, pbc=pbc)
    axes = np.linspace(-20, 30, 5), np.array([1.0, 4, 500]), np.linspace(0, 70, 4)
    values = np.asarray(phi.on_grid(*axes))
    truth = ewald(X, Q, cell, pbc, mesh(*axes)[:, :2].reshape(-1, 3))[0]
    assert relative(values[:, :2].ravel(), truth) < 1e-4
    assert np.isnan(values[:, 2]).all()
    assert phi([[1, 500, 1]], fill=7) == 7


def test_the_potential_of_a_plan_is_differentiable_in_the_charges(rng):
    plan, points = ct.plan(X, cell=CELL), rng.uniform(-20, 20, (9, 3))
    value, slopes = jax.value_and_grad(lambda q: plan.potential(X, q)(points).sum())(Q)
    assert value == pytest.approx(ewald(X, Q, CELL, points=points)[0].sum(), abs=1e-5)
    assert relative(slopes, ewald(points, np.ones(9), CELL, points=X)[0]) < 1e-6


def test_the_potential_in_salt_is_madelungs():
    phi = ct.potential([[0, 0, 0], [1, 0, 0]], [1, -1], tol=1e-10, cell=1 - np.eye(3))
    assert phi([[0, 0, 0], [3, 4, 8]]) == pytest.approx(
        -1.747564594633182 * np.array([1, -1]), 1e-10
    )
