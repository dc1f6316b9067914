"""Plans of like structures share their compiled code, and never a stale value."""

import gc

import jax
import numpy as np
import pytest
from compilations import compilations
from ewald import ewald, liquid
from references import direct, relative

import jaxchebtuck as ct

SIDES = np.array([9.0, 9, 9])
X, Q = liquid(40, SIDES)
PLANS = {
    "direct": lambda cell: {},
    "free": lambda cell: {"cutoff": 5.0},
    "crystal": lambda cell: {"cell": cell},
    "slab": lambda cell: {"cell": cell, "pbc": (True, True, False)},
}


def frames(count):
    rng = np.random.default_rng(count)
    for _ in range(count):
        scales = rng.uniform(0.99, 1.01, 3)
        yield scales * (X + rng.normal(0, 0.05, X.shape)), scales * SIDES


@pytest.mark.parametrize("name", PLANS)
def test_eight_frames_compile_at_most_twice(name):
    forces = jax.jit(lambda plan, x: plan.forces(x, Q))
    with compilations() as compiled:
        for x, cell in frames(8):
            where = PLANS[name](cell)
            plan = ct.plan(x, tol=1e-4, **where)
            truth = ewald(x, Q, **where) if "cell" in where else direct(plan.kernel, x, Q)
            assert relative(forces(plan, x), Q[:, None] * truth[1]) < 1e-3
            if "cell" in where:
                assert np.array_equal(np.diag(plan.cell), cell * plan.pbc)
    assert 1 <= len(compiled) <= 2


def test_a_program_that_reads_a_plan_sees_that_plan():
    plans = [ct.plan(x, tol=1e-4, cell=cell) for x, cell in frames(3)]

    @jax.jit
    def read(plan):
        return np.linalg.det(plan.cell), plan.domain[0][1], plan.cutoff

    passed_on = jax.jit(lambda plan: jax.jit(lambda same: same)(plan))
    for plan in plans + plans:
        wanted = np.linalg.det(plan.cell), plan.domain[0][1], plan.cutoff
        assert read(plan) == pytest.approx(wanted, rel=1e-14)
    for x, cell in frames(4):
        plan = ct.plan(x, tol=1e-4, cell=cell)
        assert np.array_equal(np.diag(passed_on(plan).cell), cell)


@pytest.mark.slow
def test_many_new_plans_leave_nothing_behind():
    def use(count):
        for x, cell in frames(count):
            ct.plan(x, tol=1e-4, cell=cell).forces(x, Q)
        gc.collect()
        return len(jax.live_arrays())

    before = use(3)
    with compilations() as compiled:
        assert use(100) <= before
    assert not compiled
