"""One plan for any small structure."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from counting import count_steps
from ewald import ewald, image_sum, liquid
from multipoles import multipoles
from nesting import assert_nests
from references import direct, radial, relative

import jaxchebtuck as ct

CELL = np.array([[9.0, 0, 0], [4, 8, 0], [-4, 3.5, 10]])
X, Q = liquid(6, CELL, neutral=False)
BOUNDARIES = list(itertools.product((True, False), repeat=3))
SLAB = (True, True, False)


def structure(rng, size):
    """Return a padded structure in a long, skewed and unreduced cell, and its true sums."""
    count = int(np.clip(np.round(size * rng.uniform(0.2, 1.2) ** 2), 1, size))
    pbc = np.array(BOUNDARIES[rng.integers(8) * (rng.uniform() < 0.7)])
    sides = (
        30 ** (rng.choice([0, 0.3, 1], 3) * rng.uniform(0.7, 1, 3)) if rng.uniform() < 0.6 else 1
    )
    cell = (sides * (np.eye(3) + np.tril(rng.uniform(-0.4, 0.4, (3, 3)), -1)).T).T
    cell = (
        cell
        * (15 * count / np.linalg.det(cell)) ** (1 / 3)
        @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    )
    x, q = liquid(
        count, cell, seed=rng.integers(99), neutral=count > 1 and rng.uniform() < 0.5, gap=0.3
    )
    x, cell = np.float64(np.float32(x)), np.round(cell * 64) / 64
    truth = ewald(x, q, cell, pbc) if pbc.any() else direct(ct.Coulomb(), x, q)
    mixing = np.eye(3) + np.tril(rng.integers(-4, 5, (3, 3)), -1) * np.outer(pbc, pbc)
    padding = size - count
    arguments = (
        np.vstack([x, np.full((padding, 3), np.nan)]),
        np.append(q, np.full(padding, np.nan)),
        mixing @ cell,
        pbc,
        np.arange(size) < count,
    )
    return arguments, (
        np.pad(truth[0], (0, padding)),
        np.pad(q[:, None] * truth[1], ((0, padding), (0, 0))),
    )


@pytest.fixture(scope="module")
def families():
    cache = {}

    def family(size, count):
        if size not in cache:
            rng = np.random.default_rng(size)
            members = [structure(rng, size) for _ in range(count)]
            cache[size] = jax.tree.map(lambda *arrays: np.stack(arrays), *members)
        return cache[size]

    return family


@jax.jit
def batch_slopes(plan, *batch):
    def slopes(x, q, cell, pbc, mask):
        return jax.grad(lambda x, q: plan.energy(x, q, cell=cell, pbc=pbc, mask=mask), (0, 1))(x, q)

    return jax.vmap(slopes)(*batch)


def check_family(family, tol):
    batch, (potentials, forces) = family
    by_x, by_q = batch_slopes(ct.plan_by_size(potentials.shape[1], tol=tol), *batch)
    for index, count in enumerate(batch[4].sum(1)):
        assert np.linalg.norm(by_q[index] - potentials[index]) <= tol * np.linalg.norm(
            potentials[index]
        )
        if count > 1:
            assert relative(-by_x[index], forces[index]) < 10 * tol


@pytest.mark.parametrize("tol", [1e-3, pytest.param(1e-6, marks=pytest.mark.core), 1e-10])
def test_tol_holds_over_a_family_in_one_vmap(tol, families):
    check_family(families(8, 24), tol)


def test_tol_holds_over_that_family_in_float32(families, single):
    check_family(families(8, 24), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "count"), [(2, 40), (40, 16), (200, 6)])
def test_tol_holds_for_other_sizes(size, count, families, dtype):
    for tol in (1e-3, 1e-10) if dtype == np.float64 else (1e-4,):
        check_family(families(size, count), tol)


def test_new_batches_and_new_plans_compile_nothing(families, rng):
    batch, _ = families(8, 24)
    batch_slopes(ct.plan_by_size(8, tol=1e-3), *batch)
    with compilations() as compiled:
        for _ in range(100):
            order = rng.permutation(24)
            x, q, cell, pbc, mask = (array[order] for array in batch)
            scale = rng.uniform(0.5, 2)
            batch_slopes(ct.plan_by_size(8, tol=1e-3), scale * x, q, scale * cell, pbc, mask)
    assert not compiled


def test_equal_arguments_give_equal_plans_also_under_jit():
    plan = ct.plan_by_size(6)
    assert plan == ct.plan_by_size(6) == pickle.loads(pickle.dumps(plan)) != ct.plan_by_size(7)
    assert hash(plan) == hash(ct.plan_by_size(6))
    assert (plan.route, plan.cell) == ("ewald", None)
    assert plan.replan(X[:3]) == ct.plan_by_size(3)
    found = jax.jit(lambda x: ct.plan_by_size(len(x)).site_potentials(x, Q))(X)
    assert relative(found, direct(ct.Coulomb(), X, Q)[0]) < 1e-14


def test_published_lattices_in_one_vmap():
    fcc = (1 - np.eye(3)) / 2
    sheet = [[1, 1, 0], [1, -1, 0], [0, 0, 0]]
    lattices = [
        (fcc, (1, 1, 1), [0.5, 0, 0], -3.49512918926636),
        (np.eye(3), (1, 1, 1), [0.5, 0.5, 0.5], -2.03536150945260),
        (fcc, (1, 1, 1), [0.25, 0.25, 0.25], -3.78292610408578),
        (np.eye(3), (1, 1, 1), [np.nan] * 3, -1.41864873974031),
        (sheet, (1, 1, 0), [1, 0, 0], -1.61554262671283),
        (np.eye(3), (1, 1, 0), [np.nan] * 3, -1.95013246000098),
        (2 * np.eye(3), (0, 0, 1), [0, 0, 1], -2 * np.log(2)),
        (np.zeros((3, 3)), (0, 0, 0), [0, 0, 2], -0.5),
    ]
    cells, pbcs, anions, truths = (np.array(each) for each in zip(*lattices, strict=True))
    plan = ct.plan_by_size(2, tol=1e-11)

    def energy_and_trace(cell, pbc, anion):
        x = jnp.stack([np.zeros(3), anion])
        where = {"cell": cell, "pbc": pbc, "mask": ~jnp.isnan(x[:, 0])}
        return plan.energy(x, [1, -1], **where), jnp.trace(plan.virial(x, [1, -1], **where))

    for found in jax.jit(jax.vmap(energy_and_trace))(cells, pbcs, anions):
        np.testing.assert_allclose(found, truths, rtol=1e-10)


@pytest.mark.parametrize(
    ("kernel", "pbc", "radius"),
    [
        (ct.Yukawa(3.0), True, 15),
        pytest.param(ct.Slater(0.9), SLAB, 40, marks=pytest.mark.slow),
        pytest.param(ct.Matern(1.3, 1.5), True, 30, marks=pytest.mark.slow),
        pytest.param(ct.InversePower(12), True, 40, marks=pytest.mark.slow),
        (ct.InversePower(6), SLAB, 400),
        pytest.param(ct.InversePower(3.5), (False, False, True), 20_000, marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_kernels_that_decay_give_the_sum_over_images(kernel, pbc, radius):
    rows = CELL[np.broadcast_to(pbc, 3)]
    potentials, fields = image_sum(lambda r: radial(kernel, r), radius, X[:, None] - X, Q, rows)
    plan = ct.plan_by_size(6, kernel)
    by_x, by_q = jax.grad(lambda x, q: plan.energy(x, q, cell=CELL, pbc=pbc), (0, 1))(X, Q)
    assert relative(by_q, potentials) < 1e-6
    assert relative(-by_x, Q[:, None] * fields) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.5, 6.0])
def test_a_smeared_kernel_is_clouds_of_one_width(width):
    plan = ct.plan_by_size(6, ct.SmearedCoulomb(width), 1e-8)
    potentials = jax.jit(lambda pbc: plan.site_potentials(X, Q, cell=CELL, pbc=pbc))
    for pbc in ((True,) * 3, SLAB, (False, True, False)):
        truth = multipoles(X, Q, CELL, pbc, width / np.sqrt(2))[0]
        assert relative(potentials(np.array(pbc)), truth) < 1e-8


def test_beyond_the_family_it_is_right_or_nan_and_says_why():
    plan = ct.plan_by_size(1, tol=1e-8)
    x = np.zeros((1, 3))

    @jax.jit
    def energy(cell):
        return plan.energy(x, [1.0], cell=cell), plan.status(x, cell=cell)

    served = []
    for length in 10.0 ** np.arange(1, 9):
        found, status = energy(np.diag([1, 1, length]))
        served.append(bool(status.ok))
        if status.ok:  # a charged sheet, and the mean of its potential, which is taken away
            assert found == pytest.approx(-1.95013246000098 + np.pi * length / 6, rel=1e-8)
        else:
            assert np.isnan(found)
            assert status.strained or status.crowded
    assert served[:2] == [True, True]
    assert not served[-1]
    for cell in (np.zeros((3, 3)), CELL[[0, 0, 2]], CELL * np.nan):
        found, status = energy(cell)
        assert np.isnan(found)
        assert status.strained
    with pytest.raises(ValueError, match=r"ct\.plan"):
        plan.energy(x, [1.0], cell=[1, 1, 1e8])


@pytest.mark.slow
def test_derivatives_of_any_order_nest():
    plan = ct.plan_by_size(6, tol=1e-10)
    energy = Q @ ewald(X, Q, CELL, SLAB)[0] / 2

    def scaled(a):
        return plan.energy((2 + a) * X, (1 + a * a) * Q, cell=(2 + a) * CELL, pbc=SLAB)

    nestings = [("grad", "vmap", "grad"), ("grad", "grad", "grad")]
    assert_nests(scaled, lambda a: (1 + a * a) ** 2 / (2 + a) * energy, 1e-5, nestings)


@pytest.mark.slow
def test_a_training_step_takes_a_gpu_few_steps(monkeypatch, rng):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", "gpu")
    plan = ct.plan_by_size(32, tol=1e-4)
    edges = 8 * np.exp(rng.uniform(-0.35, 0.35, (8, 3, 1)))
    cells = edges * (np.eye(3) + np.tril(rng.uniform(-0.3, 0.3, (8, 3, 3)), -1))

    def loss(q, x, cell):
        def strained(x, strain):
            return plan.energy(x @ strain, q, cell=cell @ strain)

        value, slopes = jax.value_and_grad(strained, (0, 1))(x, jnp.eye(3))
        return value**2 + sum(jnp.sum(slope**2) for slope in slopes)

    step = jax.grad(lambda *batch: jax.vmap(loss)(*batch).sum())
    assert (
        count_steps(step, rng.normal(size=(8, 32)), rng.uniform(size=(8, 32, 3)) @ cells, cells)
        <= 10
    )


def test_a_far_from_reduced_cell_keeps_its_digits_in_float32(single):
    cell = np.float32([[1, 0, 0], [17, 1, 0], [-40, 23, 1]] @ (1.01 * CELL))
    short = np.linalg.solve([[1, 0, 0], [17, 1, 0], [-40, 23, 1]], np.float64(cell))
    found = jax.jit(ct.plan_by_size(6).site_potentials)(X, Q, cell=cell)
    assert relative(found, ewald(X, Q, short)[0]) < 1e-5


def test_its_potential_is_that_of_a_plan(rng):
    points = rng.uniform(-9, 9, (5, 3))
    phi = ct.plan_by_size(6).potential(X, Q, cell=CELL)
    assert relative(phi(points), ewald(X, Q, CELL, points=points)[0]) < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.plan_by_size(5000), r"use ct\.plan"),
        (lambda: ct.plan_by_size(0), "size must be"),
        (lambda: ct.plan_by_size(6, tol=2), "tol"),
        (lambda: ct.plan_by_size(5).energy(X, Q), "plan is for 5"),
        (lambda: ct.plan_by_size(6).energy(X, Q, pbc=True), "there is no cell"),
        (lambda: ct.plan_by_size(6).energy(X, Q, cell=[1, 0, 1]), "zero volume"),
        (lambda: ct.plan_by_size(6, ct.InversePower(3)).energy(X, Q, cell=CELL), "diverges"),
        (lambda: ct.plan(X, cell=CELL).energy(X, Q, pbc=SLAB), "plan was made for"),
        (lambda: jax.jit(ct.plan_by_size(6).potential)(X, Q), "cannot be done under jit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
