"""A fit's report and warnings, against its true error in the whole box."""

import warnings

import jax
import numpy as np
import pytest
from references import CUBE, inside, largest, mesh, series_values

import jaxchebtuck as ct


def bump_and_wave(p):
    return 1 / (1 + (p * p).sum(-1)) + 0.3 * np.sin(2 * p[..., 0] + p[..., 1])


def grid(*counts):
    return mesh(*(np.linspace(-1, 1, count) for count in counts)).reshape(-1, len(counts))


def true_error(f, fn):
    """Return the largest error at points of which many lie on faces and in corners."""
    fresh = np.clip(np.random.default_rng(1).uniform(-1.2, 1.2, (3000, f.ndim)), -1, 1)
    return largest(series_values(f, fresh), fn(fresh))


def fitted(points, values, **options):
    """Return the fit, its report and its warnings, which must agree with the report."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        box = CUBE[: points.shape[1]]
        f, report = ct.fit(points, values, box, steps=0, full_output=True, **options)
    assert all(each.category is ct.ConvergenceWarning for each in caught)
    assert report.converged == (not caught)
    return f, report, " ".join(str(each.message) for each in caught)


def test_an_axis_of_six_levels_gets_at_most_six_nodes():
    points = grid(30, 30, 6)
    f, report, _ = fitted(points, bump_and_wave(points))
    error = true_error(f, bump_and_wave)
    assert f.nodes[2] <= 6
    assert error < 0.02
    assert error / 2 < report.error_estimate < 30 * error


def test_repeats_give_what_the_points_give_alone(rng):
    points = inside(rng, CUBE, 200)
    alone, _, _ = fitted(points, bump_and_wave(points))
    repeated = rng.permutation(np.repeat(points, 10, 0))
    f, report, _ = fitted(repeated, bump_and_wave(repeated))
    error = true_error(f, bump_and_wave)
    assert error == pytest.approx(true_error(alone, bump_and_wave), rel=1e-3)
    assert error < min(0.1, 3 * report.error_estimate)
    assert report.evaluations == 2000


def test_noisy_repeats_count_as_their_mean(rng):
    points = np.repeat(inside(rng, CUBE[:1], 40), 100, 0)
    f, _, _ = fitted(points, points[:, 0] + 0.1 * rng.normal(size=4000), nodes=2, rank=1)
    assert true_error(f, lambda p: p[:, 0]) < 0.01


@pytest.mark.parametrize("region", ["ball", "half", "plane", "ring"])
def test_a_part_of_the_box_without_samples_is_named(region, rng):
    points = inside(rng, CUBE[: 2 if region == "ring" else 3], 1000)
    radii = np.linalg.norm(points, axis=1)
    points = {
        "ball": points[radii < 1],
        "half": points[points[:, 1] < 0],
        "plane": points[:, [0, 1, 0]],
        "ring": points[radii > 0.6],
    }[region]
    assert "Part of the box has no samples" in fitted(points, bump_and_wave(points), tol=1e-2)[2]


def test_the_warning_names_the_limit_that_bound(rng):
    points = inside(rng, CUBE[:2], 600)
    values = bump_and_wave(points)
    assert "Raise rank;" in fitted(points, values, tol=1e-6, rank=2)[2]
    assert "Raise nodes;" in fitted(points, values, tol=1e-6, nodes=5)[2]
    single = points.astype(np.float32), points.prod(1).astype(np.float32)
    assert "rounding of float32" in fitted(*single, tol=1e-10)[2]
    points = grid(40, 5)
    assert "on axis 1" in fitted(points, bump_and_wave(points), tol=1e-6)[2]
    assert "do not determine" in fitted(points, bump_and_wave(points), nodes=9, rank=2)[2]


def test_a_traced_report_sees_what_the_samples_leave_open():
    points = grid(30, 4)

    @jax.jit
    def build(points, values):
        return ct.fit(points, values, CUBE[:2], nodes=8, rank=2, steps=0, full_output=True)

    f, report = build(points, bump_and_wave(points))
    assert not report.converged
    assert true_error(f, bump_and_wave) < report.error_estimate


@pytest.mark.parametrize("scale", [1e156, 1e-200])
def test_the_scale_of_the_values_does_not_matter(scale, rng):
    points = inside(rng, CUBE[:2], 300)
    plain, expected, _ = fitted(points, bump_and_wave(points), tol=1e-3)
    f, report, _ = fitted(points, scale * bump_and_wave(points), tol=1e-3)
    assert largest(series_values(f, points) / scale, series_values(plain, points)) < 1e-8
    assert report.error_estimate / scale == pytest.approx(expected.error_estimate, rel=1e-3)


def random_function(rng, ndim):
    centre, direction, rate = rng.uniform(-0.7, 0.7, ndim), rng.normal(size=ndim), rng.uniform(1, 6)
    return [
        lambda p: 1 / (1 + rate * ((p - centre) ** 2).sum(1)),
        lambda p: np.exp(-rate * ((p - centre) ** 2).sum(1)),
        lambda p: np.sin(rate / 2 * p @ direction + centre[0]),
        lambda p: np.abs(p @ direction - centre[0]),
        lambda p: np.exp(p @ direction / 2) + p.prod(1),
    ][rng.integers(5)]


def random_layout(rng, kind, ndim):
    points = inside(rng, CUBE[:ndim], rng.choice([150, 400]))
    if kind == "grid":
        points = grid(*rng.choice([4, 6, 9] if ndim == 3 else [6, 9, 25], ndim))
    elif kind == "levels":
        points[:, -1] = rng.choice(np.linspace(-1, 1, rng.integers(3, 9)), len(points))
    elif kind == "plane":
        points[:, -1] = points[:, :-1] @ rng.uniform(-0.5, 0.5, ndim - 1)
    elif kind in ("repeats", "clusters"):
        points = np.repeat(points[::2], 4, 0)
    if kind == "clusters" or (kind == "grid" and rng.random() < 0.5):
        points += 10 ** rng.uniform(-8, -2) * rng.normal(size=points.shape)
    return np.clip(points, -1, 1)


@pytest.mark.parametrize("kind", ["grid", "levels", "repeats", "clusters", "plane", "noise"])
def test_the_error_exceeds_ten_estimates_only_with_a_warning(kind):
    silent = 0
    for seed in range(8):
        rng, ndim = np.random.default_rng([seed, len(kind)]), 2 + seed % 2
        fn, points = random_function(rng, ndim), random_layout(rng, kind, ndim)
        noise = (kind == "noise") * 10 ** rng.uniform(-5, -1) * rng.normal(size=len(points))
        sizes = [{}, {}, {"tol": 1e-2}, {"nodes": 6, "rank": 2}][seed // 2]
        f, report, warning = fitted(points, fn(points) + noise, **sizes)
        assert warning or true_error(f, fn) <= 10 * report.error_estimate, seed
        silent += not warning
    # Warning every time would pass too.
    assert silent == 0 if kind == "plane" else silent >= 3


@pytest.mark.parametrize(
    ("fn", "ndim"),
    [
        (lambda p: np.sin(40 * p[:, 0]), 1),
        (lambda p: np.exp(p[:, 0]) + 0.01 * np.sin(45 * p[:, 0]), 1),
        (lambda p: np.sin(22 * p.sum(1)), 2),
    ],
)
@pytest.mark.slow
def test_a_plateau_is_not_noise_until_more_nodes_were_tried(fn, ndim, rng):
    points = inside(rng, CUBE[:ndim], 2000 * ndim)
    f, _, warning = fitted(points, fn(points))
    assert not warning
    assert true_error(f, fn) < 1e-10


def test_a_wave_beyond_all_nodes_is_told_from_noise(rng):
    points = inside(rng, CUBE[:1], 2000)
    assert "that is no noise" in fitted(points, np.sin(400 * points[:, 0]))[2]
    assert not fitted(points, rng.normal(size=2000))[2]


@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_is_no_less_than_the_misfit_at_the_samples(seed):
    points = inside(np.random.default_rng(seed), CUBE[:2], 1500)
    values = np.exp(-200 * ((points - 0.3) ** 2).sum(1))
    f, report, _ = fitted(points, values, nodes=9)
    assert 0.1 < largest(series_values(f, points), values) <= 1.000001 * report.error_estimate
