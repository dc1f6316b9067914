"""Each limit of a plan, swept finely: a traced result is right up to it, and NaN past it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ewald import ewald, liquid
from references import cluster, direct, relative
from scipy.spatial.transform import Rotation

import jaxchebtuck as ct

CELL = np.array([[7.0, 0, 0], [2, 6, 0], [-1, 2.5, 8]])
X, Q = liquid(6, CELL, neutral=False)
BOUNDARIES = {"crystal": (True,) * 3, "slab": (True, False, True), "wire": (False, True, False)}
TOL = 1e-6


@jax.jit
def slopes(plan, x, q, cell):
    """Return the potentials, the forces, and whether the status is good."""
    by_x, by_q = jax.grad(lambda x, q: plan.energy(x, q, cell=cell), (0, 1))(x, q)
    return by_q, -by_x, plan.status(x, cell=cell).ok


def is_served(plan, x, cell, basis=None, q=Q, tol=TOL):
    """Tell whether a call is served, having checked that it is then right, and otherwise NaN."""
    potentials, forces, ok = slopes(plan, x, q, cell if basis is None else basis @ cell)
    if not ok:
        assert np.isnan(potentials).all()
        assert np.isnan(forces).all()
        return False
    unit = np.abs(cell).max() / 8  # the plain sum wants lengths near 1
    truth = ewald(x / unit, q, cell / unit, plan.pbc)
    assert relative(potentials, truth[0] / unit) < tol
    assert relative(forces, q[:, None] * truth[1] / unit**2) < 10 * tol
    return True


@pytest.fixture(scope="module", params=BOUNDARIES)
def plan(request):
    return ct.plan(X, tol=TOL, cell=CELL, pbc=BOUNDARIES[request.param])


def test_a_long_cell_stretched_by_14_percent():
    x = np.array([[0.0, 0, 0], [2, 2, 12]])
    cell = np.diag([4.0, 4, 30])
    plan = ct.plan(x, tol=1e-8, cell=cell)
    virial = jax.jit(
        lambda scales: plan.virial(x * scales[None], [1, -1], cell=cell * scales[None])
    )
    assert -virial(np.array([1, 1, 1.14]))[2, 2] == pytest.approx(3.223, abs=1e-3)
    for stretch in np.arange(1.1, 1.2, 0.004):
        scales = np.array([1, 1, stretch])
        found = np.trace(virial(scales))
        if stretch < 1.149:
            truth = np.dot([1, -1], ewald(x * scales, [1, -1], cell * scales)[0]) / 2
            assert found == pytest.approx(truth, rel=1e-7)
        elif stretch > 1.151:
            assert np.isnan(found)


def test_stretch_squeeze_and_shear(plan):
    along = CELL[np.argmax(plan.pbc)] / np.linalg.norm(CELL[np.argmax(plan.pbc)])
    shear = np.array([[0, 1.0, 0], [1, 0, 0], [0, 0, 0]])
    sizes = np.concatenate([np.arange(0.09, 0.2, 0.0125), [0.3, 0.6, 0.9]])
    for shape in (np.outer(along, along), np.eye(3), shear):
        for sign in (1, -1):
            matrices = [np.eye(3) + sign * size * shape for size in sizes]
            served = [is_served(plan, X @ matrix, CELL @ matrix) for matrix in matrices]
            assert served[0]
            assert shape is shear or not served[-1]


def test_any_rotation_basis_and_drift_is_served(plan, rng):
    swap = np.eye(3)[[1, 2, 0]]
    quarters = Rotation.from_rotvec(np.pi / 2 * np.eye(3)).as_matrix()
    periodic = np.array(plan.pbc)
    for turn in (swap, *quarters, *Rotation.random(4, random_state=1).as_matrix()):
        basis = np.eye(3) + np.tril(rng.integers(-3, 4, (3, 3)), -1) * np.outer(periodic, periodic)
        basis[periodic] = rng.permutation(basis[periodic])
        drifted = X + rng.integers(-50, 50, X.shape) * periodic @ CELL + rng.uniform(-99, 99, 3)
        assert is_served(plan, drifted @ turn, CELL @ turn, basis)


def test_a_turned_wire_has_the_turned_virial():
    cell = np.diag([0.0, 0, 7])
    plan = ct.plan(X, cell=cell, pbc=(0, 0, 1))
    virial = jax.jit(lambda turn: plan.virial(X @ turn, Q, cell=cell @ turn))
    upright = virial(np.eye(3))
    for turn in (Rotation.from_rotvec([0, np.pi / 2, 0]).as_matrix(), np.eye(3)[::-1]):
        assert relative(virial(turn), turn.T @ upright @ turn) < 1e-5


def test_a_charge_that_leaves_along_an_open_direction(plan):
    if all(plan.pbc):
        x = X + np.eye(6, 3) * 1e20
        assert not is_served(plan, x, CELL)
        assert not is_served(plan, X + 1e20, CELL)
        return
    outwards = np.linalg.svd(CELL[list(plan.pbc)])[2][-1]
    moves = (distance * np.eye(6, 1) * outwards for distance in np.arange(0, 90, 2.5))
    served = [is_served(plan, X + move, CELL) for move in moves]
    assert served[0]
    assert not served[-1]


def test_the_faces_of_a_free_box(dtype):
    x, q = cluster(30)
    tol = 1e-6 if dtype == np.float64 else 1e-4
    plan = ct.plan(x, domain=((-2, 9),) * 3, tol=tol, cutoff=4.0)
    potentials = jax.jit(plan.site_potentials)
    for face, outwards in ((-2, -1), (9, 1)):
        for beyond in (-1e-3, 0, 1e-3, 1):
            x[0] = face + outwards * beyond, face, face
            if beyond > 0:
                assert np.isnan(potentials(x, q)).all()
            else:
                assert relative(potentials(x, q), direct(plan.kernel, x, q)[0]) < tol


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 9))]
)
def test_random_cells_are_right_or_nan_and_finite_within_their_room(seed):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.choice([-10, -1, 0, 0, 7])
    cell = np.diag(rng.uniform(4, 12, 3)) + np.tril(rng.uniform(-2, 2, (3, 3)), -1)
    pbc = rng.permutation(np.arange(3) < 3 - seed % 3)
    x, q = liquid(6, cell, seed, neutral=seed % 2)
    tol = 10.0 ** -rng.integers(3, 9)
    plan = ct.plan(unit * x, tol=tol, cell=unit * cell, pbc=pbc)
    for size in np.repeat([0.1, 0.16, 0.4], [10, 4, 4]):
        strain = rng.normal(size=(3, 3))
        strain = size * (strain + strain.T) / np.linalg.norm(strain + strain.T, 2)
        matrix = unit * (np.eye(3) + strain) @ Rotation.random(random_state=rng).as_matrix()
        basis = np.eye(3) + np.triu(rng.integers(-2, 3, (3, 3)), 1) * np.outer(pbc, pbc)
        assert is_served(plan, x @ matrix, cell @ matrix, basis, q, tol) or size > 0.1


def test_a_plan_with_no_room_for_strain_serves_its_own_cell():
    plan = ct.plan(X, tol=TOL, cell=CELL, strain=0)
    turn = Rotation.random(random_state=0).as_matrix()
    assert is_served(plan, X @ turn, CELL @ turn)
    assert not is_served(plan, 1.01 * X, 1.01 * CELL)
    with pytest.raises(ValueError, match="strain is 0.9"):
        ct.plan(X, cell=CELL, strain=0.9)


@pytest.mark.parametrize("pbc", BOUNDARIES.values(), ids=BOUNDARIES)
def test_such_a_plan_keeps_the_response_of_its_cell(pbc, dtype):
    plan = ct.plan(X, tol=1e-4, cell=CELL, pbc=pbc, strain=0)
    potentials, fields = ewald(X, Q, CELL, pbc)
    slopes = jax.jit(jax.grad(ct.Plan.energy, (1, 2)))
    by_x, by_q = slopes(plan, X, Q)
    assert relative(by_q, potentials) < 1e-4
    assert relative(-by_x, Q[:, None] * fields) < 1e-3
    # The multiplier is a table in the logarithm of k².
    assert " log " not in str(jax.make_jaxpr(ct.Plan.forces)(plan, X, Q))
    assert " log " in str(jax.make_jaxpr(ct.Plan.virial)(plan, X, Q))


@pytest.mark.parametrize("by_size", [False, True])
def test_a_filler_gives_zeros(by_size):
    x = np.stack([X, np.zeros_like(X)])
    cells = np.stack([CELL, np.zeros((3, 3))])
    masks = np.array([[True] * 6, [False] * 6])
    plan = ct.plan_by_size(6) if by_size else ct.plan(x, cell=cells, mask=masks)

    def energy(x, cell, mask):
        return plan.energy(x, Q, cell=cell, mask=mask)

    found = jax.jit(jax.vmap(jax.value_and_grad(energy, (0, 1))))(x, cells, masks)
    assert found[0][0] == pytest.approx(Q @ ewald(X, Q, CELL)[0] / 2, rel=1e-6)
    assert not any(np.any(each[1]) for each in jax.tree.leaves(found))
    assert energy(x[1], cells[1], masks[1]) == 0


def test_the_status_names_bad_pairs():
    plan = ct.plan(X)

    @jax.jit
    def both(pairs):
        return plan.energy(X, Q, pairs), plan.status(X, pairs=pairs)

    for row, invalid, repeated in (
        ([6, 6], 1, 0),
        ([0, 0], 1, 0),
        ([2**32 + 5, 0], 1, 0),
        ([2**32 - 1] * 2, 1, 0),
        ([2, 1], 0, 1),
        ([-1, -1], 0, 0),
    ):
        energy, status = both(np.array([[1, 2], row]))
        assert (status.invalid_pairs, status.repeated_pairs) == (invalid, repeated)
        assert status.ok == np.isfinite(energy) == (invalid + repeated == 0)
    assert plan.status(X, pairs=[[1, 2], [2, 1]]).repeated_pairs == 1
    outside, crowded = plan.status(X)
    assert (outside, crowded) == (0, False)


def test_a_potential_too_many_cells_away_is_nan():
    phi = ct.potential(X, Q, cell=CELL, tol=1e-4)
    assert np.isnan(jax.jit(phi)(jnp.array([1e20, 0, 0])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda arrays: arrays["positions"].fill(np.nan), "positions holds nan"),
        (lambda arrays: arrays["charges"].fill(np.inf), "charges holds inf"),
        (lambda arrays: arrays.pop("cell"), "'cell' is missing"),
        (
            lambda arrays: [arrays.pop(k) for k in list(arrays) if "cell" in k or k == "pbc"],
            "outside",
        ),
    ],
)
def test_a_damaged_saved_potential_is_refused(change, message, tmp_path, pytestconfig):
    with np.load(pytestconfig.rootpath / "tests/io/version_2/sheet.npz") as stored:
        arrays = dict(stored)
    change(arrays)
    np.savez(tmp_path / "damaged.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        ct.load(tmp_path / "damaged.npz")
