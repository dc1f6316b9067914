"""What ``from_function`` says about its result is true, and its warnings name the real cause."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import CUBE, inside, largest, series_values

import jaxchebtuck as ct

METHODS = ["full", "cross"]
SQUARE = ((-1, 1),) * 2
PEAK = np.array([0.3, 0.55, -0.25])


def build(fn, domain=CUBE, method="auto", **options):
    return ct.from_function(fn, domain, method, True, full_output=True, **options)


def runge(p):
    return 1 / (1 + 25 * (p * p).sum(1))


def spike(p, centre=PEAK, deviation=0.03):
    return 1 + p[:, 0] / 2 + np.exp(-((p - centre) ** 2).sum(1) / (2 * deviation**2))


@pytest.mark.parametrize(
    "fn",
    [
        lambda p: p[0] + p[1] + p[2],
        lambda p: p[-3],
        lambda p: p[jnp.array([0, 2])].sum(),
        jax.jit(lambda p: p[0] * p[2]),
        lambda p: jax.lax.fori_loop(0, 3, lambda i, total: total + p[i], 0.0),
    ],
)
@pytest.mark.parametrize("options", [{}, {"nodes": 5, "rank": 2}])
def test_an_index_past_the_last_variable_is_refused(fn, options):
    with pytest.raises(ValueError, match="out of range.*2 coordinates"):
        ct.from_function(fn, SQUARE, **options)


@pytest.mark.parametrize("wrap", [jax.vmap, lambda fn: jax.jit(jax.vmap(fn))])
def test_such_an_index_is_refused_in_a_mapped_function_too(wrap):
    with pytest.raises(ValueError, match="out of range"):
        build(wrap(lambda p: p[0] + p[1] + p[2]), SQUARE)
    f, _ = build(wrap(lambda p: p[0] + p[1]), SQUARE)
    assert series_values(f, [[0.25, 0.5]]) == pytest.approx(0.75)


@pytest.mark.parametrize("reduce", [np.sum, np.max, np.min, np.linalg.norm])
@pytest.mark.parametrize("options", [{}, {"nodes": 5, "rank": 2}])
def test_a_reduction_over_the_whole_batch_is_no_constant(reduce, options):
    with pytest.raises(ValueError, match="one number for"):
        build(lambda p: reduce(p), SQUARE, **options)


@pytest.mark.parametrize("result", [None, {"pressure": 1.0}])
def test_a_value_that_is_no_array_is_named(result):
    with pytest.raises(ValueError, match="fn returns (None|a dict);"):
        ct.from_function(lambda p: result)


def test_an_index_that_is_clipped_on_purpose_is_allowed():
    f = ct.from_function(lambda p: jnp.take(p, 2, mode="clip") + p.at[3].get(mode="clip"), SQUARE)
    assert series_values(f, [[0.25, 0.5]]) == pytest.approx(1)


def test_an_index_that_depends_on_the_point_is_allowed():
    table = jnp.full(3, 2.0)
    f = ct.from_function(lambda p: p[-2] * table[(5 * p[1]).astype(int)], SQUARE)
    assert series_values(f, [[0.25, 0.9]]) == pytest.approx(0.5)


@pytest.mark.parametrize("method", METHODS)
def test_the_estimate_on_given_nodes_looks_between_them(method, rng):
    f, report = build(runge, method=method, nodes=9)
    points = inside(rng, CUBE, 5000) ** 3
    error = largest(series_values(f, points), runge(points))
    assert 0.2 < error < 3 * report.error_estimate


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("nodes", [16, 24])
def test_the_estimate_on_given_nodes_sees_a_cusp(nodes, method):
    f, report = build(
        lambda p: ((p - PEAK) ** 2).sum(1) ** 0.25, CUBE, method, nodes=nodes, tol=1e-4
    )
    assert series_values(f, [PEAK])[0] < 2 * report.error_estimate


@pytest.mark.parametrize("budget", range(1000, 1700, 100))
def test_the_first_axis_leaves_samples_for_the_others(budget):
    with pytest.warns(ct.ConvergenceWarning, match="max_evaluations"):
        _, report = build(lambda p: abs(p - 0.1).sum(1), ((-1, 1),) * 4, max_evaluations=budget)
    assert report.evaluations <= budget


@pytest.mark.parametrize("method", METHODS)
def test_a_polynomial_that_aliases_to_a_constant_is_noticed(method):
    _, report = build(lambda p: np.cos(16 * np.arccos(p[:, 0])), SQUARE, method, nodes=9)
    assert report.error_estimate > 1.5


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_peak_that_was_sampled_is_kept(method):
    f, report = build(spike, method=method, tol=1e-2)
    assert report.converged
    assert series_values(f, [PEAK]) == pytest.approx(2.15, abs=0.03)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_min_nodes_finds_a_peak_that_the_first_samples_miss(method):
    centre = np.array([0.31, -0.47])

    def fn(p):
        return spike(p, centre, 0.002)

    blind, sharp = (build(fn, SQUARE, method, tol=1e-3, min_nodes=m)[0] for m in (None, 300))
    assert series_values(blind, [centre]) == pytest.approx(1.155)
    assert series_values(sharp, [centre]) == pytest.approx(2.155, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_nodes": 0}, "min_nodes"),
        ({"min_nodes": (9, 9)}, "min_nodes"),
        ({"min_nodes": 20, "nodes": 9}, "below min_nodes"),
        ({"min_nodes": 10**6}, "at most 16385"),
        ({"min_nodes": 1000, "method": "full"}, "beyond max_evaluations"),
    ],
)
def test_bad_min_nodes(options, message):
    with pytest.raises(ValueError, match=message):
        build(runge, **options)


@pytest.mark.parametrize("options", [{"method": "full"}, {"method": "cross"}, {"nodes": 45}])
@pytest.mark.parametrize("scale", [1e-280, 1e156, 1e305])
def test_no_result_depends_on_the_scale(scale, options, rng):
    def bump(p):
        return 1 / (1 + (p * p).sum(1))

    f, report = build(lambda p: scale * bump(p), SQUARE, **options)
    points = inside(rng, SQUARE, 200)
    assert report.converged
    assert largest(series_values(f, points) / scale, bump(points)) < 1e-13
    assert 1e-16 < report.error_estimate / scale < 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_float32_is_used_to_the_ends_of_its_range(single, method, rng):
    points = inside(rng, SQUARE, 200)
    for scale in (1e-30, 1e38):
        f, _ = build(lambda p, scale=scale: scale * np.cos(p.prod(1)), SQUARE, method)
        assert largest(np.asarray(f(points), float) / scale, np.cos(points.prod(1))) < 1e-5
    for scale in (1e-40, 1e40):
        with pytest.raises(ValueError, match="outside the range of float32"):
            build(lambda p, scale=scale: scale * np.cos(p.prod(1)), SQUARE, method)


@pytest.mark.parametrize("options", [{}, {"nodes": 9}])
def test_values_near_the_subnormal_numbers_are_refused(single, options):
    with pytest.raises(ValueError, match="outside the range of float32"):
        ct.from_function(lambda p: 1e-36 * jnp.cos(p.prod()), SQUARE, **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_steep_exponential(method, rng):
    f, report = build(lambda p: np.exp(400 * p[:, 0]), [(0, 1)], method)
    points = inside(rng, [(0.95, 1)], 200)
    assert report.converged
    assert largest(series_values(f, points), np.exp(400 * points[:, 0])) < 1e-12 * np.exp(400)


@pytest.mark.parametrize(("nodes", "mode"), [(9, jax.jacfwd), (21, jax.grad)])
def test_a_coefficient_that_starts_at_zero_has_its_derivative(nodes, mode):
    def value(a):
        f = ct.from_function(lambda p: 1 + a * p.prod(), nodes=nodes, rank=3)
        return f([0.5, 0.6, 0.7])

    assert jax.jit(mode(value))(0.0) == pytest.approx(0.21, abs=1e-12)


def test_with_the_rank_of_the_nodes_any_change_has_its_derivative():
    def value(a):
        f = ct.from_function(lambda p: 1 + a * jnp.cos(5 * p.prod()), SQUARE, nodes=25, rank=25)
        return f([0.5, 0.6])

    assert jax.jit(jax.grad(value))(0.0) == pytest.approx(np.cos(1.5), abs=1e-12)


@pytest.mark.parametrize("options", [{"method": "full"}, {"method": "cross"}, {"nodes": 17}])
def test_a_tolerance_beyond_float32_is_not_converged(single, options):
    with pytest.warns(ct.ConvergenceWarning, match="jax_enable_x64"):
        _, report = build(lambda p: np.sin(p.sum(1)), SQUARE, tol=1e-10, **options)
    assert report.converged is False
    assert report.error_estimate > 1e-8


def noisy(p):
    return np.cos(p.sum(1)).astype(np.float32)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("fn", "options", "cause"),
    [
        (runge, {"max_evaluations": 1500}, "max_evaluations=1500"),
        (runge, {"rank": 2, "tol": 1e-9}, r"rank=\(2, 2\)"),
        (lambda p: abs(p[:, 0] - 0.1), {}, "16385 nodes"),
        (noisy, {"tol": 1e-12}, "float32"),
    ],
)
def test_a_warning_names_the_limit_that_bound(fn, options, cause, method):
    with pytest.warns(ct.ConvergenceWarning, match=cause) as caught:
        _, report = build(fn, SQUARE, method, **options)
    assert not report.converged
    assert all(("max_evaluations" in str(w.message)) == ("max_" in cause) for w in caught)


def test_a_warning_names_the_memory_limit(small_memory):
    with pytest.warns(ct.ConvergenceWarning, match="set_memory_limit"):
        assert not build(runge, method="full")[1].converged


def random_function(rng, ndim):
    """Return one of Genz's families, a ridge or a cone, and the place of its feature."""
    centre, rates = rng.uniform(-0.9, 0.9, ndim), 10 ** rng.uniform(-0.3, 0.9, ndim)
    families = [
        lambda u: np.cos(1 + 2 * u.sum(1)),
        lambda u: 1 / (1 + u * u).prod(1),
        lambda u: (1 + (u + rates * (1 + centre)).sum(1)) ** -(ndim + 1.0),
        lambda u: np.exp(-(u * u).sum(1)),
        lambda u: np.exp(-np.abs(u).sum(1)),
        lambda u: np.exp(u.mean(1) / 4) * (u[:, 0] < 0),
        lambda u: np.tanh(u.sum(1)),
        lambda u: np.sqrt((u * u).sum(1)),
    ]
    shape, scale = families[rng.integers(len(families))], 10 ** rng.uniform(-20, 20)
    return lambda p: scale * shape(rates * (p - centre)), centre


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("seed", range(24))
def test_the_error_is_within_ten_estimates_unless_there_was_a_warning(seed, method):
    rng = np.random.default_rng(seed)
    box = ((-1, 1),) * (1 + seed % 3)
    fn, centre = random_function(rng, len(box))
    options = {"tol": 10 ** rng.uniform(-12, -2), "max_evaluations": 100_000, "seed": seed}
    if seed % 4 == 3:
        options["nodes"] = int(rng.choice([9, 24]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ct.ConvergenceWarning)
        f, report = build(fn, box, method, **options)
    spread = inside(rng, box, 500)
    points = np.clip(np.vstack([spread, centre + spread**5, np.sign(spread[:20])]), -1, 1)
    assert report.converged == (not caught)
    assert caught or largest(series_values(f, points), fn(points)) <= 10 * report.error_estimate
