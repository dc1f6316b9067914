"""``from_function`` in five or more variables, where the core is found by a tensor-train cross."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import inside, largest, series_values

import jaxchebtuck as ct
from jaxchebtuck.tensor.cross import stable_rows
from jaxchebtuck.tensor.train import Train, round_train, slice_weights


def cube(ndim):
    return [(-1, 1)] * ndim


def build(fn, box, **options):
    """Return the function, its report, and every point that was sampled."""
    calls = []
    f, report = ct.from_function(
        lambda p: calls.append(p) or fn(p), box, batched=True, full_output=True, **options
    )
    return f, report, np.vstack(calls)


def relative_error(f, fn):
    """Return each component's largest error over its largest value."""
    points = inside(np.random.default_rng(1), f.domain, 500)
    truth = fn(points)
    return np.abs(series_values(f, points) - truth).max(0) / np.abs(truth).max(0)


def runge(p):
    return 1 / (1 + (p * p).sum(-1))


def circuit(p):
    bias, load = 12 * p[:, 1] / (p[:, 0] + p[:, 1]), p[:, 5] * (p[:, 4] + 9)
    total = (bias + 0.74) * load + p[:, 2] * (11.35 + 0.74 * load / p[:, 3])
    return total / (load + p[:, 2])


def borehole(p):
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = p.T
    log = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)


# From Surjanovic and Bingham's library of test functions.
CIRCUIT = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]
BOREHOLE = [(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)]
BOREHOLE += [(63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)]


@pytest.mark.parametrize(
    ("fn", "box", "tol", "most"), [(circuit, CIRCUIT, 1e-6, 1000), (borehole, BOREHOLE, 1e-3, 800)]
)
def test_a_model_takes_few_samples_and_none_twice(fn, box, tol, most):
    f, report, points = build(fn, box, tol=tol)
    assert report.converged
    assert report.evaluations == len(points) == len(np.unique(points, axis=0)) <= most
    assert relative_error(f, fn) < tol / 2


def test_the_samples_grow_gently_with_the_dimension():
    def fn(p):
        return np.sin(p.sum(1))

    counts = []
    for ndim in (6, 12):
        f, report, _ = build(fn, cube(ndim))
        counts.append(report.evaluations)
        assert f.ranks == (2,) * ndim
        assert relative_error(f, fn) < 1e-13
    assert counts[1] < 3 * counts[0] < 1500


@pytest.mark.parametrize(
    "fn",
    [
        lambda p: np.sin(p[:, 0] * p[:, 6]) * np.exp(p[:, 1:6].mean(1)),
        lambda p: 1 + p.prod(1),
        lambda p: p[:, 3],
    ],
    ids=["far apart", "all at once", "one"],
)
def test_any_variables_may_interact(fn):
    assert relative_error(build(fn, cube(7), tol=1e-9)[0], fn) < 1e-9


def test_a_peak_that_no_random_point_comes_near_is_found():
    f, _, _ = build(lambda p: np.exp(-40 * ((p - 0.3) ** 2).sum(1)), cube(9), tol=1e-8)
    assert series_values(f, np.full((1, 9), 0.3)) == pytest.approx(1, abs=1e-8)


@pytest.mark.core
def test_the_default_tolerance_does_not_chase_rounding(dtype):
    f, report = ct.from_function(runge, cube(5), full_output=True)
    assert (f.dtype, report.converged) == (dtype, True)
    assert report.evaluations < 30_000
    assert relative_error(f, runge) < (1e-13 if dtype == np.float64 else 1e-5)


@pytest.mark.parametrize("noise", [3e-8, 3e-7, 1e-6])
def test_noise_near_the_tolerance_is_not_chased(noise, rng):
    def fn(p):
        return np.exp(p.mean(1)) + p[:, 0] * p[:, 4]

    f, report, _ = build(lambda p: fn(p) + noise * rng.normal(size=len(p)), cube(6), tol=1e-6)
    assert report.evaluations < 5000
    assert relative_error(f, fn) < 1e-5


def test_kinks_are_not_taken_for_noise():
    def fn(p):
        return np.exp(-np.abs(p - np.linspace(-0.7, 0.8, 10)).sum(1))

    f, report, _ = build(fn, cube(10), tol=5e-4)
    assert report.converged
    assert series_values(f, [np.linspace(-0.7, 0.8, 10)]) == pytest.approx(1, abs=30 * 5e-4)


def test_each_component_is_held_to_its_own_size():
    def fn(p):
        return np.stack([1e10 * runge(p), 1e-10 * np.sin(p.sum(1)), p[:, 0] * p[:, 4]], 1)

    f, report, _ = build(lambda p: np.pad(fn(p), [(0, 0), (0, 1)]), cube(5), tol=1e-7)
    assert report.converged
    assert not np.asarray(f.core)[..., 3].any()
    assert (relative_error(f[:3], fn) < 1e-7).all()


@pytest.mark.parametrize("value", [0.0, 1e-250, 1e300])
def test_constants_of_any_size(value):
    f, report, _ = build(lambda p: value, cube(6))
    assert (f.ranks, report.converged) == ((1,) * 6, True)
    assert series_values(f, np.zeros((1, 6))) == pytest.approx(value, rel=1e-14, abs=0)


def test_given_nodes_are_kept_and_only_they_are_sampled():
    f, report, points = build(runge, cube(6), method="cross", nodes=25, tol=1e-6)
    assert f.nodes == (25,) * 6
    assert np.isin(points[: report.evaluations], ct.chebyshev_nodes(25)).all()
    assert report.evaluations < 4000
    assert relative_error(f, runge) < 1e-5


def test_min_nodes_finds_a_thin_ridge():
    def fn(p):
        return 1 + np.exp(-(((p[:, 0] - 0.31) / 0.002) ** 2)) * p[:, 1]

    f, _, _ = build(fn, cube(5), tol=1e-3, min_nodes=(500, 3, 3, 3, 3))
    assert series_values(f, [[0.31, 0.5, 0, 0, 0]]) == pytest.approx(1.5, abs=3e-3)


def test_a_core_too_large_is_refused_early():
    calls = []
    with pytest.raises(ct.MemoryLimitError, match=r"ranks of at least.*rank="):
        ct.from_function(
            lambda p: calls.append(len(p)) or runge(p), cube(12), batched=True, tol=1e-9
        )
    assert sum(calls) < 10_000


def test_a_cap_on_the_ranks_makes_room_and_saves_samples(small_memory):
    f, report, _ = build(runge, cube(8), rank=3)
    points = inside(np.random.default_rng(0), cube(8), 300) ** 3
    assert (f.ranks, report.converged) == ((3,) * 8, True)
    assert report.evaluations < 6000
    assert largest(series_values(f, points), runge(points)) < report.error_estimate < 0.1
    with pytest.warns(ct.ConvergenceWarning, match="would reach it"):
        build(runge, cube(8), rank=3, tol=1e-5)


def test_a_spent_budget_leaves_a_usable_result():
    with pytest.warns(ct.ConvergenceWarning, match="max_evaluations=1500"):
        f, report, points = build(circuit, CIRCUIT, max_evaluations=1500)
    assert len(points) <= 1500
    assert relative_error(f, circuit) < min(1e-6, report.error_estimate)


def test_a_surrogate_composes_and_differentiates():
    f = ct.from_function(lambda p: 7 + p.sum(), cube(6))
    g = ct.compose(jnp.log, f, tol=1e-6)
    assert largest(jax.jit(jax.grad(g))(jnp.full(6, 0.5)), 0.1) < 1e-4


def random_function(rng, ndim, kind):
    """Return one of Genz's families or another shape, and the place of its feature."""
    centre, rates = rng.uniform(-0.9, 0.9, ndim), 10 ** rng.uniform(-1.2, 0.5, ndim)
    families = [
        lambda u: np.cos(1 + 2 * u.sum(1)),
        lambda u: 1 / (1 + u * u).prod(1),
        lambda u: (1 + (u + rates * (1 + centre)).mean(1)) ** -(ndim + 1.0),
        lambda u: np.exp(-(u * u).sum(1)),
        lambda u: np.exp(-np.abs(u).sum(1)),
        lambda u: np.exp(u.mean(1)) * (u[:, :2] < 0).all(1),
        lambda u: np.tanh(u[:, ::2].sum(1) / 2) + u.sum(1),
        lambda u: np.sqrt((u * u).sum(1)),
        lambda u: 1 + np.exp(-2 * (u * u).sum(1)),
        lambda u: np.sin(u[:, 0] * u[:, -1]) * np.exp(u[:, 1:-1].mean(1)),
        lambda u: np.maximum(u[:, :2].sum(1), 0) + u[:, 2:].sum(1),
    ]
    shape, scale = families[kind % len(families)], 10 ** rng.uniform(-20, 20)
    return lambda p: scale * shape(rates * (p - centre)), centre


@pytest.mark.parametrize("seeds", [range(11), pytest.param(range(11, 55), marks=pytest.mark.slow)])
def test_the_error_is_within_ten_estimates_unless_there_was_a_warning(seeds, small_memory):
    silent = 0
    for seed in seeds:
        rng, box = np.random.default_rng(seed), cube(5 + seed % 8)
        fn, centre = random_function(rng, len(box), seed)
        options = {"tol": 10 ** rng.uniform(-8, -2), "max_evaluations": 20_000, "seed": seed}
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                f, report, _ = build(fn, box, **options)
            except ct.MemoryLimitError:
                continue
        assert report.converged == (not caught)
        if not caught:
            spread = inside(rng, box, 200)
            points = np.clip(np.vstack([spread, centre + spread**5, np.sign(spread)]), -1, 1)
            assert largest(series_values(f, points), fn(points)) <= 10 * report.error_estimate, seed
            silent += 1
    # Warning every time would pass too.
    assert silent > len(seeds) / 2


def test_rounding_a_train_is_the_hosvd_of_its_full_tensor(rng):
    bonds, decay = [1, 3, 4, 2], 0.2 ** np.arange(5)[:, None]
    cars = [rng.normal(size=(bonds[k], 5, bonds[k + 1])) * decay for k in range(3)]
    train = Train(cars, [rng.normal(size=(7, 5)) for _ in cars])

    def full(train):
        return np.einsum("aib,bjc,ckd,xi,yj,zk->xyzd", *train.cars, *train.factors, optimize=True)

    core, factors = train.to_tucker()
    assert largest(np.einsum("ijkd,xi,yj,zk->xyzd", core, *factors), full(train)) < 1e-11
    cut, lost = round_train(train, np.ones(2), most=(2, 3, 2))
    assert cut.ranks == (2, 3, 2)
    assert np.linalg.norm(full(cut) - full(train)) == pytest.approx(lost)
    values = np.linalg.svd(np.moveaxis(full(train), 1, 0).reshape(7, -1), compute_uv=False)
    assert slice_weights(round_train(train, np.ones(2))[0])[1] == pytest.approx(values[:5])


def test_stable_rows_keep_the_given_ones_and_recover_the_span(rng):
    basis = np.linalg.qr(rng.normal(size=(40, 4)) * np.logspace(-6, 0, 40)[:, None])[0]
    rows, matrix = stable_rows(basis, [0, 1], 1.5)
    assert rows[:2] == [0, 1]
    assert np.linalg.norm(matrix, axis=1).max() <= 1.5
    assert largest(matrix @ basis[rows], basis) < 1e-14
