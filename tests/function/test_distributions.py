"""Statistics for inputs that are not uniform, and over some of the axes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import inside, largest, mesh, random_series, relative, series_values
from scipy import stats

import jaxchebtuck as ct


def identity(low, high):
    return ct.ChebTuck([1.0], [[[(low + high) / 2], [(high - low) / 2]]], ((low, high),))


@pytest.mark.parametrize(
    ("distribution", "span"),
    [
        (stats.norm(0.3, 0.05), (-1, 1)),
        (stats.norm(0.3, 1e-7), (-1, 1)),
        (stats.norm(3e-10, 1e-11), (0, 1e-9)),
        (stats.beta(0.5, 0.5), (0, 1)),
        (stats.beta(0.1, 0.2, 2, 3), (0, 9)),
        (stats.triang(0.3, 1, 2), (0, 4)),
        (stats.uniform(0.123, 0.4), (0, 1)),
        (stats.lognorm(0.5), (0, 1e4)),
        (stats.binom(6, 0.3), (0, 6)),
        (stats.rv_histogram(([1, 3, 2], [0.1, 0.2, 0.7, 0.9]), density=False), (0, 1)),
    ],
)
def test_the_moments_of_a_variable_are_those_of_its_distribution(distribution, span):
    x = identity(*span)
    assert x.mean(distributions=[distribution]) == pytest.approx(distribution.mean(), rel=1e-10)
    assert x.std(distributions=[distribution]) == pytest.approx(distribution.std(), rel=1e-8)


@pytest.mark.parametrize(
    ("density", "truth"),
    [
        (lambda x: 7.0, stats.uniform()),
        (lambda x: 1e-200 * x * (1 - x) ** 4, stats.beta(2, 5)),
        (lambda x: jnp.exp(-(((x - 0.4) / 1e-3) ** 2) / 2), stats.norm(0.4, 1e-3)),
        (lambda x: math.exp(-x), stats.truncexpon(1)),
        (lambda x: 1 if 0.2 < x < 0.7 else 0, stats.uniform(0.2, 0.5)),
        (lambda x: x**-0.5, stats.beta(0.5, 1)),
        (identity(0, 1), stats.beta(2, 1)),
    ],
)
def test_a_density_is_normalised_on_the_box(density, truth):
    x = identity(0, 1)
    assert x.mean(distributions=density) == pytest.approx(truth.mean(), rel=1e-9)
    assert x.std(distributions=density) == pytest.approx(truth.std(), rel=1e-8)


def test_a_series_of_high_degree_is_integrated_exactly():
    # Under the arcsine distribution, T_k has the mean 0 and the variance 1/2.
    f = ct.ChebTuck([1.0], [np.eye(301)[:, 300:]], ((-1, 1),))
    arcsine = stats.arcsine(-1, 2)
    assert abs(f.mean(distributions=arcsine)) < 1e-10
    assert f.std(distributions=arcsine) == pytest.approx(0.5**0.5, rel=1e-10)


SHAPES = [(2, 3), (1, 1), (4, 2)]
BETAS = [stats.beta(2, 3, 2, 3), None, stats.beta(4, 2, 2, 3)]


@pytest.fixture
def on_gauss_grid(rng):
    """Return a function with two components, a grid, its values there, and their weighted mean."""
    one = random_series(rng, (4, 3, 5), (3, 2, 3), ((2, 5),) * 3)
    f = ct.ChebTuck(rng.normal(size=(*one.ranks, 2)), one.factors, one.domain)
    x, w = np.polynomial.legendre.leggauss(8)
    weights = [w * (1 + x) ** (a - 1) * (1 - x) ** (b - 1) for a, b in SHAPES]
    values = series_values(f, mesh(*[3.5 + 1.5 * x] * 3).reshape(-1, 3)).reshape(8, 8, 8, 2)

    def mean(array, axes=range(3)):
        array = np.broadcast_to(array, values.shape)
        for axis in axes:
            array = np.average(array, axis, weights[axis], keepdims=True)
        return array

    return f, 3.5 + 1.5 * x, values, mean


@pytest.mark.core
def test_statistics_match_gauss_quadrature_under_jit_and_vmap(dtype, on_gauss_grid):
    f, _, values, mean = on_gauss_grid

    def variance(array):
        return mean((array - mean(array)) ** 2).ravel()

    def figures(f):
        return [call(distributions=BETAS) for call in (f.mean, f.std, f.sobol)]

    first = [variance(mean(values, {0, 1, 2} - {axis})) for axis in range(3)]
    total = [variance(values - mean(values, [axis])) for axis in range(3)]
    indices = (np.array([first, total]) / variance(values)).swapaxes(1, 2)
    truth = [mean(values).ravel(), variance(values) ** 0.5, indices]
    found = jax.jit(jax.vmap(figures))(jax.tree.map(lambda leaf: leaf[None], f))
    for each, right in zip(found, truth, strict=True):
        assert np.asarray(each).dtype == dtype
        assert largest(np.squeeze(each), right) < 500 * np.finfo(dtype).eps


@pytest.mark.parametrize("axes", [(2, 0), (1, 2), 0])
def test_statistics_over_some_axes_are_functions_of_the_others(axes, on_gauss_grid):
    f, x, values, mean = on_gauss_grid
    gone = np.atleast_1d(axes)
    grid = [x] * (3 - len(gone))
    found = jax.jit(lambda f: f.mean(axes, distributions=BETAS))(f)
    assert largest(found.on_grid(*grid), mean(values, gone).squeeze()) < 1e-12
    truth = mean((values - mean(values, gone)) ** 2, gone).squeeze() ** 0.5
    deviation = f.std(axes, distributions={0: BETAS[0], -1: BETAS[2]}, tol=1e-5)
    assert largest(deviation.on_grid(*grid), truth) < 1e-4 * truth.max()


def test_a_deviation_over_some_axes_in_closed_form(dtype, rng):
    f = ct.from_function(lambda p: 300 + jnp.exp(p[0]) * p[1] + p[2], nodes=(17, 2, 2), rank=3)
    x = inside(rng, f.domain[:1], 20)
    truth = np.sqrt((np.exp(2 * x[:, 0]) + 1) / 3)
    assert relative(f.std((1, 2))(x), truth) < (1e-9 if dtype == np.float64 else 1e-4)
    assert f[None].std((1, 2)).shape == (1,)
    assert f.std((0, 1, 2)) == f.std()
    assert f.mean(()).ndim == 3
    assert f.std(())([0.1, 0.2, 0.3]) == 0


def test_derivatives_by_the_function_and_by_a_density():
    x = identity(-8, 8)

    def figures(centre, width, scale):
        def density(t):
            return jnp.exp(-(((t - centre) / width) ** 2) / 2)

        f = scale * x * x
        return jnp.array([f.mean(distributions=density), f.std(distributions=density)])

    def truth(centre, width, scale):
        return scale * jnp.array(
            [centre**2 + width**2, width * (4 * centre**2 + 2 * width**2) ** 0.5]
        )

    at = (0.3, 0.5, 2.0)
    assert (
        largest(jax.jit(jax.jacrev(figures, (0, 1, 2)))(*at), jax.jacrev(truth, (0, 1, 2))(*at))
        < 1e-9
    )
    assert np.isnan(jax.jit(figures)(0.3, 1e-3, 2.0)).all()  # too narrow for the fixed rule
    fixed = jax.jit(lambda f: f.std(distributions=lambda t: jnp.exp(-2e4 * t * t)))
    assert fixed(x) == pytest.approx(0.005, rel=1e-9)


def test_the_boreholes_indices_under_its_usual_distributions():
    box = [(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)]
    box += [(63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)]

    def flow(p):
        well, influence, upper, upper_head, lower, lower_head, length, conductivity = p.T
        log = np.log(influence / well)
        resistance = 1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
        return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)

    f = ct.from_function(flow, box, batched=True, tol=1e-4)
    usual = {0: stats.norm(0.1, 0.0161812), 1: stats.lognorm(1.0056, scale=np.exp(7.71))}
    truth = [0.6594, 0, 0, 0.0963, 0, 0.0963, 0.0920, 0.0223]
    assert largest(f.sobol(distributions=usual).first, truth) < 3e-4


@pytest.mark.parametrize("given", [stats.norm(0, 2), stats.norm(0, 2).pdf])
def test_mass_outside_the_box_is_cut_off_with_a_warning(given):
    with pytest.warns(UserWarning, match=r"distributions\[0\] has 62% of its mass outside"):
        found = identity(-1, 1).std(distributions=[given])
    assert found == pytest.approx(stats.truncnorm(-0.5, 0.5, 0, 2).std(), rel=1e-12)
    with pytest.warns(UserWarning, match="100%"):
        found = identity(20, 21).mean(distributions=[given])
    assert found == pytest.approx(stats.truncnorm(10, 10.5, 0, 2).mean(), rel=1e-12)


def test_a_density_that_cannot_be_integrated_gets_a_warning():
    with pytest.warns(ct.ConvergenceWarning, match="integrated only"):
        identity(0, 1).mean(distributions=lambda x: 1 / (1 - x))


@pytest.mark.parametrize(
    ("distributions", "message"),
    [
        ([None], "1 entries for 2 variables"),
        ({2: None}, "A key of distributions is 2"),
        ([None, "normal"], r"distributions\[1\] is 'normal'"),
        ([(0, 1), None], "frozen distribution"),
        ([stats.beta, None], "with its parameters"),
        ([stats.norm(0, -1), None], "check its parameters"),
        ([stats.uniform(5, 1), None], "no mass in"),
        ([lambda x: x, None], "must be zero or positive"),
        ([lambda x: np.sqrt(x), None], "is nan at"),
        ([lambda x: np.ones(3), None], r"shape \(3,\)"),
    ],
)
def test_bad_distributions_are_named(distributions, message, rng):
    with pytest.raises(ValueError, match=message):
        random_series(rng, (3, 3), (2, 2)).mean(distributions=distributions)


def test_a_traced_deviation_over_some_axes_points_to_the_variance(rng):
    with pytest.raises(ValueError, match="take the variance"):
        jax.jit(lambda f: f.std(0))(random_series(rng, (3, 3), (2, 2)))


@pytest.mark.slow
def test_statistics_and_extrema_work_on_shards_of_a_stack(rng):
    f = random_series(rng, (4, 3), (2, 2))
    stack = jax.tree.map(lambda leaf: np.stack([2 * leaf, leaf]), f)
    inputs = [stats.norm(0, 0.2), lambda y: 2 + y]

    def figures(f):
        spread = f.sobol(distributions=inputs).total[0] + f.std(distributions=inputs)
        return spread + f.mean(0, distributions=inputs).maximum()[0]

    rows = jax.sharding.PartitionSpec("devices")
    mesh = jax.make_mesh((2,), ("devices",), (jax.sharding.AxisType.Explicit,))
    stack = jax.device_put(stack, jax.sharding.NamedSharding(mesh, rows))
    mapped = jax.vmap(figures)
    for run in (mapped, jax.shard_map(mapped, mesh=mesh, in_specs=rows, out_specs=rows)):
        assert np.asarray(jax.jit(run)(stack))[1] == pytest.approx(float(figures(f)), rel=1e-11)
