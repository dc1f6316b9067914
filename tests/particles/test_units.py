"""No result depends on the units, even in float32."""

import numpy as np
import pytest
from ewald import ewald, liquid
from references import direct, relative

import jaxchebtuck as ct

CELL = np.array([[7.0, 0, 0], [2, 6, 0], [-1, 2.5, 8]])
X, Q = liquid(8, CELL, neutral=False)
#: Metres and coulombs; and metres and kilograms, for stars.
UNITS = [(1e-10, 1.602e-19), (3e16, 1e22)]


def test_a_pair_in_metres_and_coulombs(single):
    x = np.float32([[0, 0, 0], [3e-10, 0, 0]])
    q = np.float32([-0.834, 0.417]) * np.float32(1.602e-19)
    assert ct.plan(x).forces(x, q)[0, 0] == pytest.approx(9.917e-20, rel=1e-3, abs=0)


@pytest.mark.parametrize(("length", "charge"), UNITS)
@pytest.mark.parametrize("route", ["ewald", "tensor"])
@pytest.mark.slow
def test_forces_and_virials_in_a_slab(route, length, charge, single):
    x, q, where = length * X, charge * Q, {"cell": length * CELL, "pbc": (True, True, False)}
    plan = ct.plan_by_size(8, tol=1e-4) if route == "ewald" else ct.plan(x, tol=1e-4, **where)
    potentials, fields = ewald(X, Q, CELL, where["pbc"])
    assert relative(plan.forces(x, q, **where), (charge / length) ** 2 * Q[:, None] * fields) < 1e-3
    energy = charge**2 / length * Q @ potentials / 2
    assert relative(np.trace(plan.virial(x, q, **where)), energy) < 1e-3


@pytest.mark.parametrize(("length", "charge"), UNITS)
@pytest.mark.slow
def test_a_screened_potential_and_its_file(length, charge, single, tmp_path, rng):
    phi = ct.potential(length * X, charge * Q, ct.Yukawa(0.3 / length), tol=1e-4)
    points = rng.uniform(0, 6, (20, 3))
    potentials, fields = direct(ct.Yukawa(0.3), X, Q, points)
    ct.save(tmp_path / "phi", phi)
    for each in (phi, ct.load(tmp_path / "phi")):
        assert relative(each(length * points), charge / length * potentials) < 1e-4
        assert relative(each.field(length * points), charge / length**2 * fields) < 1e-3
    on_grid = phi.on_grid(*(length * points[0, :, None]))
    assert relative(on_grid.ravel(), charge / length * potentials[:1]) < 1e-3
