"""What ``_jax/programs.py`` and ``_jax/indices.py`` assume of JAX. A failure names what changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchebtuck as ct
from jaxchebtuck._jax import indices, jaxprs, programs

pytestmark = pytest.mark.core

POINT = np.array([0.3, -0.6])


def test_jax_still_clamps_a_fixed_index():
    assert jax.jit(lambda p: p[2])(POINT) == POINT[1], "check_indices may not be needed any more"


def test_what_jit_and_vmap_made_is_recognised():
    assert indices.is_transformed(jax.jit(np.sum))
    assert indices.is_transformed(jax.vmap(lambda p: p))
    assert not indices.is_transformed(lambda p: p)


def test_programs_are_read_without_the_wrapper_that_jax_is_removing():
    weights = np.arange(3.0)
    traced = jax.make_jaxpr(lambda x: jax.jit(jnp.sin)(x) * weights)(weights)
    jaxpr, constants = jaxprs.opened(traced)
    (call,) = (eqn for eqn in jaxpr.eqns if eqn.primitive.name == "jit")
    (inner,) = jaxprs.inner_programs(call)
    assert [eqn.primitive for eqn in jaxprs.all_equations(inner)][-1] is jax.lax.sin_p
    doubled = jaxprs.closed_like(traced, jaxpr, [2 * constant for constant in constants])
    found = jax.extend.core.jaxpr_as_fun(doubled)(weights)[0]
    np.testing.assert_allclose(found, 2 * weights * np.sin(weights))


def test_every_parameter_that_holds_a_rule_is_known():
    backward = jax.custom_vjp(jnp.sin)
    backward.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (change * jnp.cos(x),))

    def key():
        traced = jax.make_jaxpr(lambda p: backward(jax.nn.relu(p)))(POINT)
        return programs._cache_key(jaxprs.opened(traced)[0])

    assert key() is not None
    assert key() == key(), "a parameter that each trace makes anew is missing from _RULES"


def test_a_short_sum_is_written_out():
    program = programs.Program(lambda p: p @ p + p.sum(), jax.ShapeDtypeStruct((2,), float))
    sampler = jax.jit(lambda rows: program.run(lambda fn, rows: jax.vmap(fn)(rows), (), rows))
    text = sampler.lower(np.ones((5, 2))).as_text()
    assert "stablehlo.reduce" not in text
    assert "dot_general" not in text
    assert sampler(POINT[None]) == pytest.approx([0.15])


def cubic(a):
    return ct.from_function(lambda p: jax.nn.relu(a) * (p[0] + 2) ** 3, [(-1, 1)], nodes=4, rank=1)


@pytest.mark.parametrize(
    "build",
    [cubic, lambda a: ct.compose(lambda value: a * value, cubic(1.0), nodes=4, rank=1)],
    ids=["from_function", "compose"],
)
def test_a_traced_build_leaks_nothing(build):
    with jax.checking_leaks():
        slope = jax.jit(jax.grad(lambda a: build(a).integral()))(2.0)
    assert slope == pytest.approx(20)


AXIS = np.linspace(-1, 1, 8)


@pytest.mark.parametrize(
    "build",
    [
        lambda values: ct.from_grid(values, [AXIS], nodes=4, rank=1),
        lambda values: ct.fit(AXIS, values, [(-1, 1)], nodes=3, rank=1, steps=1, holdout=0),
    ],
    ids=["from_grid", "fit"],
)
def test_a_traced_build_from_data_leaks_nothing(build):
    with jax.checking_leaks():
        total = jax.jit(lambda values: build(values).integral())(3 * AXIS**2)
    assert total == pytest.approx(2)
