"""A plan that knows its charges spends its tolerance, unless the virial would pay for that."""

import itertools

import numpy as np
import pytest
from references import relative

import jaxchebtuck as ct
from jaxchebtuck.particles.accuracy.order import may_be_crystal
from jaxchebtuck.particles.sizing.survey import Sample

SIDE = 12.0
CELL = SIDE * np.eye(3)
SITES = np.array([*itertools.product(range(12), repeat=3)], float)


def dimers(rng, count):
    """Return a gas of neutral pairs, whose energy does not cancel."""
    centres = rng.uniform(0, SIDE, (count, 3))
    axes = rng.normal(size=(count, 3))
    axes *= 0.15 / np.linalg.norm(axes, axis=1, keepdims=True)
    return np.vstack([centres + axes, centres - axes]), np.repeat([1.0, -1.0], count)


@pytest.mark.parametrize("shear", [0.0, 0.4])
def test_order_is_told_from_disorder(shear, rng):
    strain = np.eye(3) + shear * np.eye(3, k=-1)

    def verdict(positions, periodic=(True,) * 3):
        return may_be_crystal(Sample(positions @ strain, CELL @ strain, periodic))

    gas = rng.uniform(0, SIDE, (1728, 3))
    assert not verdict(gas)
    assert not verdict(SITES + rng.normal(0, 0.4, SITES.shape))
    assert verdict(SITES)
    assert verdict(SITES + rng.normal(0, 0.15, SITES.shape))
    assert verdict((gas[:64, None] / 3 + SITES[(SITES % 4 == 0).all(1)]).reshape(-1, 3))
    assert verdict(gas / 2)
    assert verdict(gas[:999])
    assert verdict(gas, (True, True, False))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "least", "most"), [("dimers", 0.15, 1), ("random", 0, 0.35)])
def test_a_disordered_cell_keeps_its_virial(kind, least, most, rng):
    """The energy of random charges cancels, so their plan aims at a quarter of ``tol``."""
    x, q = dimers(rng, 800)
    if kind == "random":
        x = rng.uniform(0, SIDE, x.shape)
    tol = 1e-5
    plan = ct.plan(x, cell=CELL, tol=tol, charges=q)
    potentials, forces = plan.errors(x, q)
    assert least < max(potentials, forces / 10) / tol < most
    exact = ct.plan(x, cell=CELL, tol=1e-10).virial(x, q)
    assert relative(plan.virial(x, q), exact) < 10 * tol
