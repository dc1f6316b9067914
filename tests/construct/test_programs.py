"""A function is compiled once, and is still read afresh on every build."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from references import series_values

import jaxchebtuck as ct

SQUARE = ((-1, 1),) * 2
POINT = np.array([0.3, -0.6])
WAYS = [{}, {"nodes": 17, "rank": 3}]


def at_point(fn, **options):
    return series_values(ct.from_function(fn, SQUARE, **options), [POINT])[0]


@pytest.mark.parametrize(
    "options", [*WAYS, {"method": "full"}, {"nodes": 17, "tol": 1e-8, "full_output": True}]
)
@pytest.mark.core
def test_a_second_build_compiles_nothing(options):
    def fn(p):
        return jax.nn.softplus(p[0]) * jnp.cos(p.sum())

    jax.clear_caches()
    with compilations() as first:
        ct.from_function(fn, SQUARE, **options)
    with compilations() as second:
        ct.from_function(fn, SQUARE, **options)
    assert first
    assert not second


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize("kind", [float, np.float64, jnp.asarray])
def test_a_sweep_over_a_parameter_compiles_once(kind, options):
    for index, rate in enumerate(map(kind, (0.3, 0.4, 0.5))):
        with compilations() as compiled:
            f = ct.from_function(lambda p, rate=rate: jnp.exp(rate * p.sum()), SQUARE, **options)
        assert series_values(f, [POINT]) == pytest.approx(np.exp(-0.3 * float(rate)), abs=1e-12)
        assert not (index and compiled)


def in_loop(state, p):
    return jax.lax.fori_loop(0, 2, lambda _, total: total + state["now"] * p[0], 0.0)


def in_branch(state, p):
    return jax.lax.cond(p[0] < 2, lambda: state["now"] * p[0], lambda: p[1])


def in_callback(state, p):
    kind = jax.ShapeDtypeStruct((), p.dtype)
    return jax.pure_callback(lambda x: state["now"] * x, kind, p[0], vmap_method="expand_dims")


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize(
    ("fn", "settings"),
    [
        (lambda state, p: state["now"] * p[0], (1.5, 2.5)),
        (lambda state, p: p[0] ** state["now"], (2, 3)),
        (lambda state, p: (3 + p[0]) ** state["now"], (0.5, 1.5)),
        (lambda state, p: p[state["now"]], (0, 1)),
        (lambda state, p: state["now"](p[0]), (jnp.sin, jnp.cos)),
        (lambda state, p: p[0] if state["now"] else p[1], (True, False)),
        (lambda state, p: jax.jit(lambda x: x @ state["now"])(p), (np.ones(2), np.arange(2.0))),
        (in_loop, (1.5, 2.5)),
        (in_branch, (1.5, 2.5)),
        (in_callback, (1.5, 2.5)),
    ],
)
def test_what_the_function_reads_may_change(fn, settings, options):
    state = {}

    def same(p):
        return fn(state, p)

    for state["now"] in settings:
        truth = float(same(jnp.asarray(POINT)))
        assert at_point(same, **options) == pytest.approx(truth, abs=1e-11)


@pytest.mark.parametrize("options", WAYS)
def test_an_array_may_change_in_place(options):
    weights = np.ones(2)

    def fn(p):
        return p @ weights

    assert at_point(fn, **options) == pytest.approx(-0.3)
    weights[1] = 2
    assert at_point(fn, **options) == pytest.approx(-0.9)


def test_functions_that_differ_only_in_a_derivative_rule_are_kept_apart():
    def slope(claimed):
        @jax.custom_jvp
        def identity(x):
            return x

        identity.defjvps(lambda change, *_: claimed * change)

        def value(a):
            return ct.from_function(lambda p: identity(a * p[0]), SQUARE, nodes=2, rank=2)(POINT)

        return jax.grad(value)(1.0)

    assert [slope(1.0), slope(2.0)] == pytest.approx([0.3, 0.6])


def weighted(weights):
    return jax.jit(lambda p: 2 * jnp.sum(weights * p[0]))


def weighted_in_loop(weights):
    inner = weighted(weights)
    return lambda p: jax.lax.fori_loop(0, 1, lambda _, total: total + inner(p), 0.0)


def weighted_with_rule(weights):
    @jax.custom_jvp
    def fn(p):
        return 2 * jnp.sum(weights * p[0])

    fn.defjvps(lambda change, *_: 2 * jnp.sum(weights * change[0]))
    return fn


def weighted_by_callback(weights):
    def fn(p):
        kind = jax.ShapeDtypeStruct((), p.dtype)
        total = weights.sum
        return jax.pure_callback(lambda x: 2 * total() * x, kind, p[0], vmap_method="expand_dims")

    return fn


HOLDERS = [weighted, weighted_in_loop, weighted_with_rule, weighted_by_callback]


@pytest.mark.core
@pytest.mark.parametrize("holder", HOLDERS)
def test_cached_code_does_not_follow_an_earlier_functions_array(holder):
    weights = np.ones(100)
    ct.from_function(holder(weights), SQUARE, nodes=3, rank=1)
    weights *= 3
    assert at_point(holder(np.ones(100)), nodes=4, rank=1) == pytest.approx(60)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("size", [100, 100_000])
def test_the_cache_keeps_no_array_of_the_users(holder, size):
    weights = np.ones(size)
    watched = weakref.ref(weights)
    assert at_point(holder(weights), nodes=3, rank=1) == pytest.approx(0.6 * size)
    del weights
    jax.clear_caches()
    gc.collect()
    assert watched() is None


@pytest.mark.core
def test_a_sweep_over_an_array_within_a_jit_compiles_once():
    for index, weight in enumerate((1.0, 2.0)):
        fn = weighted(np.full(100_000, weight))
        with compilations() as compiled:
            found = at_point(lambda p, fn=fn: fn(p) + fn(p[::-1]), nodes=3, rank=2)
        assert found == pytest.approx(-60_000 * weight)
        assert not (index and compiled)


@pytest.mark.core
def test_a_second_build_from_a_chebtuck_compiles_nothing():
    f = ct.from_function(lambda p: p[0] + 2 * p[1], SQUARE)
    for index in range(2):
        with compilations() as compiled:
            found = at_point(lambda p: jnp.linalg.solve(jnp.eye(2), p)[0] * f(p), nodes=3, rank=3)
        assert found == pytest.approx(-0.27)
        assert not (index and compiled)
