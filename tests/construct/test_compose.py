"""Functions of functions, powers and quotients, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from compilations import compilations
from nesting import assert_nests
from references import CUBE, inside, largest, random_series, series_values

import jaxchebtuck as ct

BOX = ((0, 1), (-1, 2))
LINE = ((-1, 1),)


def build(fn, domain=BOX):
    return ct.from_function(lambda p: fn(*p.T), domain, batched=True)


def wave(x, y):
    return 2 + np.sin(x + y * x)


def ramp(x, y):
    return 3 + x - y


def pair(x, y):
    return np.stack([wave(x, y), ramp(x, y)], -1)


def assert_holds(f, truth, tol=1e-12):
    points = inside(np.random.default_rng(0), f.domain, 300)
    found, expected = series_values(f, points), truth(*points.T)
    assert found.shape == expected.shape
    assert (np.abs(found - expected).max(0) <= tol * np.abs(expected).max(0)).all()


@pytest.mark.core
def test_a_function_of_two_functions(dtype):
    f = ct.compose(lambda a, b: jnp.log(a) * jnp.cos(b), build(wave), build(ramp))
    assert (f.dtype, f.domain) == (dtype, BOX)
    tol = 1e-12 if dtype == np.float64 else 5e-5
    assert_holds(f, lambda *p: np.log(wave(*p)) * np.cos(ramp(*p)), tol)


@pytest.mark.parametrize(
    ("fn", "options"), [(scipy.special.j0, {}), (lambda a: scipy.special.j0(a), {"batched": True})]
)
def test_code_that_is_not_jax(fn, options):
    f, report = ct.compose(fn, build(wave), tol=1e-8, full_output=True, **options)
    assert report.converged
    assert_holds(f, lambda *p: scipy.special.j0(wave(*p)), 3e-7)


def test_vectors_go_in_and_come_out():
    field = build(pair)
    assert_holds(ct.compose(jnp.linalg.norm, field), lambda *p: np.hypot(wave(*p), ramp(*p)))
    units = np.array([1e-12, 1e9])
    scaled = ct.compose(lambda v, a: units * jnp.sqrt(v) / a, field, build(ramp))
    assert_holds(scaled, lambda *p: units * np.sqrt(pair(*p)) / ramp(*p)[:, None])


@pytest.mark.parametrize(
    "formula",
    [
        lambda f, g: f / g,
        lambda f, g: 1 / f,
        lambda f, g: np.float64(2) / f,
        lambda f, g: f**0,
        lambda f, g: f**3,
        lambda f, g: (f - 2.5) ** 7,
        lambda f, g: f**-2,
        lambda f, g: f**0.5,
        lambda f, g: 2**f,
        lambda f, g: f**g,
    ],
)
def test_powers_and_quotients(formula):
    assert_holds(formula(build(wave), build(ramp)), lambda *p: formula(wave(*p), ramp(*p)))


def test_operators_broadcast_over_components():
    field, powers = build(pair), np.array([0.5, -1])
    assert_holds(field / build(ramp), lambda *p: pair(*p) / ramp(*p)[:, None])
    assert_holds(field**powers, lambda *p: pair(*p) ** powers)
    assert_holds(1 / field[:1], lambda *p: 1 / pair(*p)[:, :1])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_quotient_does_not_depend_on_the_scale(scale):
    quotient = (scale * build(wave)) / (scale * build(ramp))
    assert_holds(quotient, lambda *p: wave(*p) / ramp(*p))


def test_a_narrow_peak_of_an_operand_is_not_stepped_over():
    nodes, centre = ct.chebyshev_nodes(2500), np.array([0.31, -0.47, 0.13])
    sides = [ct.from_values(np.exp(-(((nodes - c) / 0.006) ** 2))) for c in centre]
    core = np.prod([side.core[0] for side in sides]).reshape(1, 1, 1)
    peak = ct.ChebTuck(core, [side.factors[0] for side in sides], CUBE)
    f = ct.compose(lambda a: 1 + a * a, peak, tol=1e-6)
    assert series_values(f, [centre, -centre]) == pytest.approx([2, 1], abs=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: 1 / (x - 0.3),
        lambda x: 1 / x,
        lambda x: (x - 0.3) ** -2,
        lambda x: (x * x) ** 0.5,
        lambda x: ct.compose(jnp.abs, x - 0.3),
        lambda x: ct.compose(jnp.abs, x - 0.3, nodes=33, tol=1e-8),
        lambda x: ct.compose(jnp.reciprocal, x - 0.3, nodes=33, rank=1),
    ],
)
def test_a_pole_or_a_kink_gets_a_warning(formula):
    x = build(lambda x: x, LINE)
    with pytest.warns(ct.ConvergenceWarning, match="a pole or a kink"):
        formula(x)


@pytest.mark.parametrize("fn", [np.reciprocal, np.abs])
def test_a_surface_of_poles_or_kinks_gets_a_warning(fn):
    level = build(lambda x, y, z: x + y * z - 0.3, CUBE)
    with pytest.warns(ct.ConvergenceWarning, match="a pole or a kink"):
        _, report = ct.compose(fn, level, max_evaluations=100_000, full_output=True)
    assert not report.converged


def test_new_ranks_and_nodes_compile_nothing(rng):
    def work(rank):
        f, g = (random_series(rng, (rank + 3, rank + 4), (rank, rank)) for _ in range(2))
        positive = ct.ChebTuck(np.full((1, 1), 50.0), [np.ones((1, 1))] * 2, f.domain) + g
        with compilations() as compiled:
            ct.compose(lambda a, b: jnp.sin(a / 9) * b, f, g, tol=1e-6)
            f / positive
        return compiled

    work(2)
    assert work(3) == work(5) == []


def linear(a):
    """Return 2 + a x + y."""
    core = jnp.array([[2, 1], [a, 0]], jnp.result_type(a))
    return ct.ChebTuck(core, [np.eye(2, dtype=core.dtype)] * 2, LINE * 2)


def test_given_sizes_survive_transformations():
    def call(a):
        f = linear(a)
        return ct.compose(lambda u, v: a * u * v, f, f, nodes=3, rank=3)([0.3, -0.6])

    nestings = [("jit",), ("vmap", "jvp"), ("scan", "grad"), ("grad", "vmap", "grad")]
    assert_nests(call, lambda a: a * (1.4 + 0.3 * a) ** 2, 1e-10, nestings)


@pytest.mark.parametrize(("mode", "dtype"), [(jax.jacfwd, np.float32), (jax.jacrev, np.float64)])
def test_derivatives_through_a_truncated_composition(mode, dtype):
    def value(a):
        f = ct.compose(lambda u: jnp.exp(jnp.stack([u, -u])), linear(a), nodes=14, rank=2)
        return f([0.3, -0.6])

    slopes = jax.jit(mode(value))(dtype(0.5))
    truth = 0.3 * np.array([np.exp(1.55), -np.exp(-1.55)])
    assert slopes.dtype == dtype
    assert largest(slopes / truth, 1) < (1e-10 if dtype == np.float64 else 1e-3)


def test_a_whole_power_can_be_traced():
    slope = jax.jit(jax.grad(lambda a: (linear(a) ** 5)([0.3, -0.6])))(0.5)
    assert slope == pytest.approx(1.5 * 1.55**4)


def test_a_traced_value_that_is_not_finite_gives_nan():
    f = jax.jit(lambda a: ct.compose(jnp.log, linear(a), nodes=5, rank=2))(3.0)
    assert np.isnan(f([0.9, 0.9]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: ct.compose(jnp.exp), "no functions"),
        (lambda f: ct.compose(f, jnp.exp), r"functions\[0\]"),
        (lambda f: ct.compose(jnp.add, f, 2.0), r"functions\[1\] is a float"),
        (lambda f: ct.compose(lambda a, b: a, f), "1 function"),
        (lambda f: ct.compose(np.add, f), "2 argument"),
        (lambda f: ct.compose(lambda a: np.exp(a), f), "batched=True"),
        (lambda f: ct.compose(lambda v: v[2], build(pair)), "out of range"),
        (lambda f: f / build(wave, LINE * 2), "box"),
        (lambda f: (f - 2.5) ** 0.5, "nan at the point"),
        (lambda f: f / (0 * f), "inf at the point"),
        (lambda f: f**np.nan, "nan"),
        (lambda f: jax.jit(lambda g: ct.compose(jnp.exp, g))(f), "nodes= and rank="),
        (lambda f: jax.jit(lambda g: 1 / g)(f), "compose"),
        (lambda f: ct.compose(jnp.exp, f, nodes=10**5, rank=2), "memory limit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(build(wave))


def filling(x, y):
    return np.sin(np.pi / 2 * np.stack([x, -y], -1))


@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: lambda value: g(value)])
def test_an_inner_function_may_pass_a_face_by_rounding(wrap):
    outer = build(wave, LINE * 2)
    inner = (1 + 4e-15) * build(filling, LINE * 2)
    assert_holds(ct.compose(wrap(outer), inner), lambda *p: wave(*filling(*p).T))


def test_a_traced_inner_function_may_too(dtype):
    outer = build(lambda x: x * x, LINE)
    inner = build(lambda x: x, LINE)

    def value(a):
        return ct.compose(outer, a * inner, nodes=3, rank=1)(0.5)

    both = jax.jit(jax.value_and_grad(value))
    assert both(dtype.type(1 + 20 * np.finfo(dtype).eps)) == pytest.approx((0.25, 0.5), abs=1e-4)
    assert np.isnan(both(dtype.type(1.001))[0])


def test_a_slightly_negative_operand_is_named_with_the_remedy():
    density = build(lambda x: x * x - 4e-8, LINE)
    with pytest.raises(ValueError, match=r"operand is -4e-08.*compose\(lambda a: jnp.maximum"):
        ct.compose(jnp.sqrt, density)
    f = ct.compose(lambda a: jnp.maximum(a, 0) ** (4 / 3), density, tol=1e-6)
    assert_holds(f, lambda x: np.abs(x) ** (8 / 3), 3e-5)
