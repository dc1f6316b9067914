import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from numpy import abs, cos, exp, log, pi, sin, sqrt
from references import CUBE, inside, largest, mesh, relative

import jaxchebtuck as ct

# From Chebfun's battery of tests: integrals over the unit cube.
BATTERY = [
    (lambda x, y, z: cos(pi * x * y * z), 0.8461106227350253),
    (lambda x, y, z: cos(3 * pi * x * y * z), 0.4697661749231274),
    (lambda x, y, z: cos(5 * pi * x * y * z), 0.3330920107414529),
    (lambda x, y, z: cos(7 * pi * x * y * z), 0.2619772790103158),
    (lambda x, y, z: sin(8 * pi * x * (1 - x) * y * (1 - y) * z * (1 - z)), 0.1153949594968427),
    (lambda x, y, z: cos(0 * pi * (x - y - z) ** 2), 1.0),
    (lambda x, y, z: cos(2 * pi * (x - y - z) ** 2), 0.2595975105701650),
    (lambda x, y, z: log(1 + x * y * z), 0.1103040719136995),
    (
        lambda x, y, z: cos(2 * pi * x * sin(pi * y) * cos(pi * z)) + cos(2 * pi * y * sin(pi * x)),
        0.4916086077355209,
    ),
    (lambda x, y, z: cos(pi * x * y**2 * z**3) * cos(pi * z * y**2 * x**3), 0.9381453489074456),
    (
        lambda x, y, z: cos(3 * pi * x * y**2 * (1 + z)) * cos(3 * pi * y * x**2 * (1 + z)),
        0.3411136775418946,
    ),
    (lambda x, y, z: exp(-y * x**2 * z) + exp(-x * y**2 * z), 1.8529116285910792),
    (lambda x, y, z: 10 ** (-x * y * z), 0.7859343211742496),
    (lambda x, y, z: sin(x + y + z), 0.8793549306454008),
    (lambda x, y, z: cos(pi / 4 + x + y + z), -0.577703137905825),
    (lambda x, y, z: (x + y + z) ** 12, 5220.0021978021978),
    (lambda x, y, z: sin(x * y * z) + x + y + z, 1.6224340287967378),
    (lambda x, y, z: x - y + z, 0.5),
    (
        lambda x, y, z: -sum(t * sin(sqrt(abs(t + c))) for t, c in ((x, 0.2), (y, 0.3), (z, 0.1))),
        -1.181086511303566,
    ),
    (lambda x, y, z: exp(1 / (1 + ((x + 1) * (y + 1) * (z + 1) / 8) ** 2)), 2.3340368233541618),
]


def black_box(fn, *arguments, **options):
    return ct.from_function(lambda p: fn(*p.T), *arguments, batched=True, **options)


def runge(x, y, z):
    return 1 / (1 + 25 * (x * x + y * y + z * z))


@pytest.mark.parametrize(("fn", "integral"), BATTERY)
def test_chebfun_integrals(fn, integral):
    assert black_box(fn, ((0, 1),) * 3).integral() == pytest.approx(integral, abs=1e-11, rel=0)


@pytest.mark.parametrize(
    ("fn", "published", "peak"),
    [
        (runge, 222_546, 1),
        (lambda x, y, z: np.cosh(3 * (x + y + z)) ** -2, 3_842_596, 1),
        (lambda x, y, z: 1e4 / (1 + 1e4 * (x * x + y * y + z * z)), 1_603_693, 1e4),
    ],
)
def test_no_more_evaluations_than_chebfun3f(fn, published, peak, rng):
    counts = []
    f, report = black_box(
        lambda *p: counts.append(len(p[0])) or fn(*p), tol=1e-14, full_output=True
    )
    assert report.converged
    assert report.evaluations == sum(counts) <= published
    points = np.vstack([inside(rng, CUBE, 500) ** power for power in (1, 7)])
    assert largest(f(points), fn(*points.T)) < 30e-14 * peak


def test_wagons_function():
    def wagon(x, y, z):
        waves = exp(sin(50 * x)) + sin(60 * exp(y)) * sin(60 * z) + sin(70 * sin(x)) * cos(10 * z)
        return waves + sin(sin(80 * y)) - sin(10 * (x + z)) + (x * x + y * y + z * z) / 4

    f = black_box(wagon)
    assert f.ranks == (4, 3, 5)
    assert f.minimum()[0] == pytest.approx(-3.328338345663268, abs=1e-10)


def test_sizes_are_near_chebfuns():
    f = ct.from_function(lambda p: 1 / (1 + p @ p))
    assert f.integral() == pytest.approx(4.286854062301842, abs=1e-13)
    assert 8 <= max(f.ranks) <= 12
    assert 33 <= max(f.nodes) <= 50
    wave, report = black_box(lambda x, y, z: sin(120 * (x + y + z)), full_output=True)
    assert wave.ranks == (2, 2, 2)
    assert 160 <= max(wave.nodes) <= 185
    assert report.evaluations < 172**3 / 100


@pytest.mark.parametrize("method", ["full", "cross"])
@pytest.mark.parametrize("ndim", [1, 2, pytest.param(3, marks=pytest.mark.core), 4])
def test_the_tolerance_holds_off_the_grid(method, ndim, rng):
    box, centre = ((0, 1), (-2, 1), (3, 4), (0, 1))[:ndim], np.array([0.3, 0, 3.2, 0.5])[:ndim]

    def fn(p):
        return 1 / (2 + ((p - centre) ** 2).sum(1))

    f, report = ct.from_function(fn, box, method, True, tol=1e-8, full_output=True)
    points = inside(rng, box, 2000)
    assert largest(f(points), fn(points)) <= min(30e-8 / 2, 3 * report.error_estimate)


@pytest.mark.parametrize("seed", range(6))
def test_random_bumps_hold_random_tolerances(seed):
    rng = np.random.default_rng(seed)
    centres, tol = rng.uniform(-1, 1, (6, 3)), 10 ** rng.uniform(-12, -3)

    def fn(p):
        return exp(-30 * ((p[:, None] - centres) ** 2).sum(-1)) @ np.linspace(-1, 1, 6)

    points = np.vstack([centres, inside(rng, CUBE, 2000)])
    assert largest(ct.from_function(fn, batched=True, tol=tol)(points), fn(points)) < 30 * tol


def test_cross_repeats_and_takes_given_nodes(rng):
    options = {"method": "cross", "nodes": 257, "tol": 1e-9, "full_output": True}
    (f, report), (g, _) = (black_box(runge, **options) for _ in range(2))
    points = inside(rng, CUBE, 500)
    assert f.nodes == (257,) * 3
    assert report.evaluations < 257**3 / 100
    assert np.array_equal(f.core, g.core)
    assert largest(f(points), runge(*points.T)) < 3e-8


@pytest.mark.core
def test_the_default_tolerance_follows_the_dtype(dtype, rng):
    f, points = ct.from_function(lambda p: jnp.sin(p.prod())), inside(rng, CUBE, 200)
    assert f.dtype == dtype
    assert largest(f(points), sin(points.prod(1))) < (3e-5 if dtype == np.float32 else 3e-13)


def test_a_tolerance_beyond_float32_names_the_flag(single):
    with pytest.warns(ct.ConvergenceWarning, match="jax_enable_x64"):
        ct.from_function(lambda p: jnp.sin(p.sum()), tol=1e-12)


@pytest.mark.parametrize("options", [{}, {"method": "cross"}, {"nodes": 5, "tol": 1e-9}])
def test_constants(options):
    one, zero = (ct.from_function(lambda p, c=c: c, **options) for c in (1, 0))
    assert one.ranks == zero.ranks == (1, 1, 1)
    assert one.integral() == pytest.approx(8)
    assert zero([0.1, 0.2, 0.3]) == 0
    assert not jax.grad(zero)(jnp.zeros(3)).any()


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("method", ["full", "cross"])
def test_scale_does_not_matter(scale, method, rng):
    plain, scaled = (
        black_box(lambda x, y, z, s=s: s * cos(x * y * z), method=method, tol=1e-9)
        for s in (1, scale)
    )
    points = inside(rng, CUBE, 100)
    assert scaled.ranks == plain.ranks
    assert relative(scaled(points) / scale, cos(points.prod(1))) < 1e-8


@pytest.mark.parametrize(
    "fn", [lambda x, y, z: abs(x), lambda x, y, z: sin(x + y) ** 2 + cos(x + y) ** 2 - 1]
)
def test_what_cannot_converge_stops_with_a_warning(fn):
    with pytest.warns(ct.ConvergenceWarning, match="larger tol"):
        _, report = black_box(fn, max_evaluations=200_000, full_output=True)
    assert not report.converged
    assert report.evaluations <= 200_000


def test_the_bound_of_algorithm_1_holds(rng):
    f, report = black_box(runge, nodes=65, tol=1e-6, full_output=True)
    points = inside(rng, CUBE, 5000) ** 3
    assert largest(f(points), runge(*points.T)) <= report.error_bound < 0.01
    assert report.evaluations == 65**3


def test_from_values_interpolates(rng):
    box, values = ((0, 1), (2, 5)), rng.normal(size=(6, 9))
    f = ct.from_values(values, box)
    assert largest(f(mesh(*map(ct.chebyshev_nodes, (6, 9), box))), values) < 1e-13


def test_a_large_grid_at_given_ranks_is_as_good_as_the_hosvd():
    grid = mesh(*[ct.chebyshev_nodes(81)] * 3)
    values = 1 / (1 + 4 * (grid**2).sum(-1) + grid.prod(-1))
    quick, (plain, _) = (ct.from_values(values, rank=6, full_output=on) for on in (False, True))
    errors = [relative(f(grid[::4, ::4, ::4]), values[::4, ::4, ::4]) for f in (quick, plain)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
    slope = jax.grad(lambda a: ct.from_values(jnp.exp(a * grid.sum(-1)), rank=4).integral())(1.0)
    assert slope == pytest.approx(12.193860086904145, abs=1e-11)


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_a_large_grid_holds_its_tolerance(noise, rng):
    grid = mesh(*map(ct.chebyshev_nodes, (129, 65, 65)))
    values = runge(*grid.T).T + noise * rng.normal(size=grid.shape[:3])
    truth = scipy.fft.dctn(np.flip(values), 1) / (128 * 64 * 64)
    for axis in range(3):
        np.moveaxis(truth, axis, 0)[[0, -1]] /= 2
    f = ct.from_values(values, tol=1e-7)
    assert relative(ct.Tucker(f.core, f.factors).to_dense(), truth) <= 1e-7
    assert noise or max(f.ranks) < 15


def test_progress_is_shown_on_request(capsys):
    black_box(runge, tol=1e-3, progress=True)
    assert "Sampling" in capsys.readouterr().err


def gaussian(c, rank):
    shift = jnp.array([c, 0, 0])
    f = ct.from_function(lambda p: jnp.exp(-jnp.sum((p - shift) ** 2)), nodes=25, rank=rank)
    return f([0.3, -0.2, 0.5])


def symmetric(a, rank):
    f = ct.from_function(lambda p: a * (p.prod() + (2 * p**2 - 1).prod()), nodes=7, rank=rank)
    return f([0.5, 0.5, -0.5])


def integral(a, rank):
    return ct.from_function(lambda p: jnp.exp(a * p.sum()), nodes=17, rank=rank).integral()


@pytest.mark.parametrize(
    ("fn", "at", "rank", "slope"),
    [
        (gaussian, 0.1, 1, 0.2875694933727704),
        (gaussian, 0.1, 5, 0.2875694933727704),
        (symmetric, 1.0, 2, -0.25),
        (symmetric, 1.0, 4, -0.25),
        (integral, 1.0, 4, 12.193860086904145),
    ],
)
def test_derivatives_through_construction(fn, at, rank, slope):
    for mode in (jax.jacfwd, jax.grad):
        assert jax.jit(mode(fn), static_argnums=1)(at, rank) == pytest.approx(slope, abs=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.from_function(lambda x, y, z: x), r"lambda p: p\[0\]"),
        (lambda: ct.from_function(lambda p: 1 / jnp.linalg.norm(p), nodes=5), r"\(0, 0, 0\)"),
        (lambda: ct.from_function(lambda p: 1 / jnp.linalg.norm(p)), r"\(0, 0, 0\)"),
        (lambda: ct.from_function(lambda p: p[3:]), "empty array"),
        (lambda: ct.from_function(lambda p: p.T, batched=True), "one value per row"),
        (lambda: ct.from_function(lambda p: jnp.exp(1j * p[0])), "complex"),
        (lambda: ct.from_function(lambda p: np.sin(p[0])), "batched=True"),
        (lambda: ct.from_function(jnp.sum, method="fast"), "method"),
        (lambda: ct.from_function(jnp.sum, nodes=5000, rank=2), "memory limit"),
        (lambda: jax.grad(lambda a: ct.from_function(lambda p: a * p[0]).norm())(1.0), "nodes="),
        (lambda: ct.from_values(np.ones((3, 3)), CUBE), "domain has 3 axes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
