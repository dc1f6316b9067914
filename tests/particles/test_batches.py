"""Masks, padded pairs and stacks of structures; and close pairs that are left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ewald import ewald, liquid
from references import cluster, direct, relative

import jaxchebtuck as ct

COULOMB = ct.Coulomb()


def without(pairs, x, q, potentials, fields):
    """Take the listed pairs out of sums in float64."""
    potentials, fields = potentials.copy(), fields.copy()
    for here, there in (pairs.T, pairs.T[::-1]):
        gaps = x[here] - x[there]
        inverse = 1 / np.linalg.norm(gaps, axis=1)
        np.subtract.at(potentials, here, q[there] * inverse)
        np.subtract.at(fields, here, (q[there] * inverse**3)[:, None] * gaps)
    return potentials, fields


@pytest.mark.parametrize(
    "route", ["direct", pytest.param("tensor", marks=pytest.mark.core), "cell"]
)
def test_tol_holds_for_what_remains_of_drude_water_in_float32(route, single, rng):
    oxygens = cluster(125, spacing=3.1)[0]
    arms = rng.normal(size=(125, 4, 3))
    arms *= np.array([0, 0.07, 0.96, 0.96])[:, None] / np.linalg.norm(arms, axis=2, keepdims=True)
    x = np.float32(oxygens[:, None] + arms).reshape(-1, 3)
    q = np.resize(np.float32([1.7, -2.8, 0.55, 0.55]), 500)
    pairs = np.arange(500).reshape(-1, 4)[:, np.transpose(np.triu_indices(4, 1))].reshape(-1, 2)
    keywords = {"direct": {}, "tensor": {"cutoff": 6.0}, "cell": {"cell": [17.0] * 3}}[route]
    wide = np.float64(x), np.float64(q)
    whole = ewald(*wide, [17.0] * 3) if route == "cell" else direct(COULOMB, *wide)
    potentials, fields = without(pairs, *wide, *whole)
    plan = ct.plan(x, tol=1e-5, **keywords)
    assert relative(plan.forces(x, q, pairs), q[:, None] * fields) < 1e-4
    assert relative(plan.site_potentials(x, q, pairs), potentials) < 1e-5


@pytest.mark.parametrize("cutoff", [None, 5.0])
def test_absent_atoms_are_ignored_and_get_zeros(cutoff, rng):
    x, q = cluster(200)
    mask = rng.uniform(size=200) < 0.6
    mask[:4] = False, True, True, True
    potentials, fields = without(
        np.array([[0, 1]]), x[mask], q[mask], *direct(COULOMB, x[mask], q[mask])
    )
    x[~mask], q[~mask] = np.resize([np.nan, 0, 1e30], ((~mask).sum(), 1)), np.nan
    plan, pairs = ct.plan(x, cutoff=cutoff, mask=mask), [[-1, -1], [2, 1], [0, 3], [-1, -1]]
    slopes = jax.grad(lambda x, q: plan.energy(x, q, pairs, mask=mask), (0, 1))(x, q)
    assert relative(slopes[0][mask], -q[mask, None] * fields) < 1e-5
    assert relative(slopes[1][mask], potentials) < 1e-6
    assert not any(np.any(each[~mask]) for each in slopes)
    assert plan.status(x, mask=mask).ok


def test_many_zero_charges_at_the_origin_crowd_nothing():
    x, q = cluster(2500)
    x[1500:], q[1500:] = 0, 0
    with pytest.warns(UserWarning, match="coincident"):
        plan = ct.plan(x, tol=1e-4, cutoff=6.0)
    truth = direct(COULOMB, x[:1500], q[:1500])[0]
    assert relative(jax.jit(plan.site_potentials)(x, q)[:1500], truth) < 1e-4


@pytest.mark.parametrize("periodic", [False, True])
def test_one_plan_trains_on_a_stack_of_different_structures(periodic):
    cells = np.array([np.diag([5.0, 6, 7]), [[9, 0, 0], [13, 4, 0], [1, 1, 6]], 4 - 4 * np.eye(3)])
    x, q, counts = np.full((3, 16, 3), np.nan), np.zeros((3, 16)), (16, 9, 3)
    mask, truth = np.arange(16) < np.array(counts)[:, None], np.zeros((3, 16, 3))
    for index, count in enumerate(counts):
        own = x[index, :count], q[index, :count] = liquid(count, cells[index], seed=index)
        fields = (ewald(*own, cells[index]) if periodic else direct(COULOMB, *own))[1]
        truth[index, :count] = own[1][:, None] * fields
    plan = ct.plan(x, mask=mask, **({"cell": cells} if periodic else {"cutoff": 4.0}))

    def loss(scale):
        def forces(x, q, cell, mask):
            return plan.forces(x, scale * q, cell=cell if periodic else None, mask=mask)

        found = jax.vmap(forces)(x, q, cells, mask)
        return jnp.sum(found * truth), found

    slope, found = jax.jit(jax.grad(loss, has_aux=True))(1.0)
    assert all(relative(*pair) < 1e-5 for pair in zip(found, truth, strict=True))
    assert slope == pytest.approx(2 * np.sum(truth**2), rel=1e-5)
    if periodic:
        with pytest.raises(ValueError, match="several cells"):
            plan.energy(x[0], q[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, q: ct.plan(x, mask=np.ones(7, bool)), "mask has shape"),
        (lambda x, q: ct.plan(x).energy(x, q, mask=np.ones(8)), "pass bools"),
        (lambda x, q: ct.plan(x).energy(x, q, [[0, -1]]), r"pad with \(-1, -1\)"),
        (lambda x, q: ct.plan([x, x]).energy([x, x], q), "positions has shape"),
        (lambda x, q: ct.plan([x, x], cell=np.ones((3, 3, 3))), "cell has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*cluster(8))
