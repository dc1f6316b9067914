"""Charge equilibration, against a dense solve of plain sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ewald import liquid
from multipoles import multipoles
from references import cluster, relative, working_bytes

import jaxchebtuck as ct

CELL = np.array([[7.0, 0, 0], [1.5, 6, 0], [-1, 2, 7]])
X = liquid(7, CELL)[0]
RNG = np.random.default_rng(2)
CHI = RNG.normal(size=7)
WIDTHS = RNG.uniform(0.3, 0.6, 7)
HARDNESS = RNG.uniform(0.2, 0.5, 7) + 1 / (np.sqrt(np.pi) * WIDTHS)
LISTED = {"pairs": np.array([[0, 1], [4, 2]]), "scales": np.array([0.8, 0.5])}
CRYSTAL = (True, True, True)


def matrix(pbc, count=7, **listed):
    columns = [
        multipoles(X[:count], q, CELL, pbc, WIDTHS[:count], **listed)[0] for q in np.eye(count)
    ]
    return np.array(columns)


def solved(interactions, total):
    count = len(interactions)
    bordered = np.pad(interactions + np.diag(HARDNESS[:count]), (0, 1), constant_values=1)
    bordered[-1, -1] = 0
    return np.linalg.solve(bordered, np.append(-CHI[:count], total))[:-1]


def make(route, pbc, tol, **more):
    where = {"cell": CELL, "pbc": pbc} if any(pbc) else {}
    if route == "ewald":
        return ct.plan_by_size(7, tol=tol), where
    return ct.plan(X, tol=tol, widths=WIDTHS, **where, **more), {}


@pytest.mark.parametrize("route", ["ewald", "tensor"])
def test_the_published_pair(route):
    x = np.array([[0.0, 0, 0], [2, 2, 2]])
    where = {"cell": [4, 4, 4], "widths": [0.6, 1.1]}
    plan = ct.plan_by_size(2, tol=1e-10) if route == "ewald" else ct.plan(x, tol=1e-10, **where)
    charges = plan.equilibrate(x, [0.2, 0.6], [1.5, 1.0], **where)
    assert charges == pytest.approx([0.26794537653022, -0.26794537653022], rel=1e-9)


@pytest.mark.parametrize(
    ("route", "pbc"),
    [
        pytest.param("direct", (False,) * 3, marks=pytest.mark.core),
        ("ewald", (True, False, True)),
        pytest.param("ewald", (False, True, False), marks=pytest.mark.slow),
        pytest.param("tensor", (True, False, True), marks=pytest.mark.slow),
        pytest.param("tensor", CRYSTAL, marks=pytest.mark.slow),
    ],
)
def test_a_charged_structure_with_pairs_and_padding(route, pbc, dtype):
    tol = 1e-7 if dtype == np.float64 else 1e-4
    mask = np.arange(7) < 6
    plan, where = make(route, pbc, tol)
    chi = np.where(mask, CHI, np.nan)
    found = plan.equilibrate(X, chi, HARDNESS, 1.5, widths=WIDTHS, mask=mask, **LISTED, **where)
    assert relative(found[:6], solved(matrix(pbc, 6, **LISTED), 1.5)) < 3 * tol
    assert found[6] == 0


@pytest.mark.parametrize(
    "route",
    ["direct", *(pytest.param(each, marks=pytest.mark.slow) for each in ("ewald", "tensor"))],
)
def test_a_loss_in_forces_has_the_gradient_of_finite_differences(route, rng):
    plan, where = make(route, (False,) * 3 if route == "direct" else CRYSTAL, 1e-9)
    changes = rng.normal(size=(3, 7))
    target = rng.normal(size=(7, 3))

    def loss(t):
        chi, hardness, widths = np.array([CHI, HARDNESS, WIDTHS]) + 0.1 * t[:3, None] * changes

        def energy(x):
            q = plan.equilibrate(x, chi, hardness, t[3], widths=widths, **where)
            # This is not the energy that was minimised, so the charges' derivatives count.
            return plan.energy(x, q, widths=widths, **where) + jnp.sum(q**3)

        return jnp.sum((jax.grad(energy)(X) - target) ** 2)

    steps = 1e-4 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(steps)
    np.testing.assert_allclose(gradients[0], (values[1:5] - values[5:]) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("route", ["ewald", "tensor"])
def test_there_are_charges_exactly_while_there_is_a_minimum(route):
    plan, where = make(route, CRYSTAL, 1e-7)
    neutral = np.linalg.svd(np.ones((1, 7)))[2][1:]
    least = -np.linalg.eigvalsh(neutral @ matrix(CRYSTAL) @ neutral.T)[0]
    charges = jax.jit(
        lambda chi, hardness: plan.equilibrate(X, chi, hardness, widths=WIDTHS, **where)
    )
    # With equal electronegativities, zero charges are a stationary point at any hardness.
    for chi in (CHI, np.zeros(7)):
        for share in (0.0, 0.5, 0.99, 1.01, 2.0):
            assert np.isfinite(charges(chi, share * least)).all() == (share > 1)
    with pytest.raises(ValueError, match="no minimum"):
        plan.equilibrate(X, CHI, least / 2, widths=WIDTHS, **where)


@pytest.mark.slow
def test_many_atoms_come_to_one_potential(rng):
    x = cluster(1000)[0]
    chi = rng.normal(size=1000)
    plan = ct.plan(x, tol=1e-5, cell=[22, 22, 22], widths=0.5)
    q = np.asarray(plan.equilibrate(x, chi, 1.5, widths=0.5))
    assert max(plan.errors(x, q, widths=0.5)) < 1e-4
    assert abs(q.sum()) < 1e-9
    assert np.std(chi + 1.5 * q + plan.site_potentials(x, q, widths=0.5)) < 1e-5


@pytest.mark.slow
def test_20_000_atoms_need_under_2_gb():
    x, chi = cluster(20_000)
    plan = ct.plan(x, cell=[62, 62, 62], widths=0.5)
    assert working_bytes(lambda plan, x: plan.equilibrate(x, chi, 1.5, widths=0.5), plan, x) < 1e9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CHI[1:], HARDNESS), "electronegativities has shape"),
        ((CHI, HARDNESS * np.nan), "hardness holds nan"),
        ((CHI, HARDNESS, [0, 1]), "total has shape"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ct.plan_by_size(7).equilibrate(X, *arguments)
