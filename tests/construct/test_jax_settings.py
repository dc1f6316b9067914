"""Constructors from functions under JAX's meshes and its switches for debugging."""

import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from references import CUBE, largest, series_values

import jaxchebtuck as ct

SQUARE, POINT = CUBE[:2], np.array([0.3, -0.6])
RATES = np.array([0.5, 1.5])


def spread(array, kind):
    mesh = jax.make_mesh((2,), ("devices",), (kind,))
    return mesh, jax.device_put(array, NamedSharding(mesh, P("devices")))


def square(a, point=POINT):
    return (a * point[0] + point.sum()) ** 2


def formula(a, **options):
    return ct.from_function(lambda p: square(a, p) * jnp.ones(2), SQUARE, **options)[0]


def composition(a, **options):
    core = (1 + a) * jnp.eye(2, k=-1) + jnp.eye(2, k=1)
    return ct.compose(jnp.square, ct.ChebTuck(core, [np.eye(2)] * 2, SQUARE), **options)


BUILDS = pytest.mark.parametrize("build", [formula, composition])
SWITCHES = {
    "disable_jit": jax.disable_jit,
    "debug_nans": lambda: jax.debug_nans(True),
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
    "mesh": lambda: jax.set_mesh(spread(RATES, AxisType.Explicit)[0]),
}


@BUILDS
@pytest.mark.parametrize("switch", SWITCHES)
def test_eager_builds_under_a_switch(build, switch):
    with SWITCHES[switch]():
        results = [build(0.5), build(0.5, nodes=3, rank=3)]
    for f in results:
        assert largest(series_values(f, [POINT]), square(0.5)) < 1e-14


@pytest.mark.core
@BUILDS
def test_a_grid_of_several_blocks_is_traced_under_a_mesh(build):
    with SWITCHES["mesh"]():
        f = jax.jit(lambda a: build(a, nodes=(201, 167), rank=3))(0.5)
    assert largest(series_values(f, [POINT]), square(0.5)) < 1e-13


@BUILDS
@pytest.mark.parametrize("in_force", [False, True])
def test_a_sweep_over_sharded_parameters(build, in_force):
    mesh, rates = spread(RATES, AxisType.Explicit)
    with jax.set_mesh(mesh) if in_force else contextlib.nullcontext():
        found = jax.jit(jax.vmap(lambda a: build(a, nodes=4, rank=3)(POINT)))(rates)
    assert largest(found, square(RATES)) < 1e-14


@BUILDS
def test_derivatives_inside_shard_map(build):
    mesh, rates = spread(RATES, AxisType.Auto)
    slope = jax.grad(lambda a: build(a[0], nodes=3, rank=3)(POINT))
    each = jax.shard_map(slope, mesh=mesh, in_specs=P("devices"), out_specs=P("devices"))
    assert largest(jax.jit(each)(rates), 0.18 * (RATES - 1)) < 1e-14


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_function_may_close_over_sharded_weights(kind):
    weights = spread(RATES, kind)[1]
    f = ct.from_function(lambda p: jnp.sum(weights * p[0]) + p[1], SQUARE)
    assert largest(series_values(f, [POINT]), 0) < 1e-14


def test_a_report_crosses_jit_and_pickle():
    def build(a):
        options = {"nodes": 3, "rank": 3, "full_output": True}
        return ct.from_function(lambda p: a * p[0] ** 3, SQUARE, **options)[1]

    eager, traced = build(2.0), pickle.loads(pickle.dumps(jax.jit(build)(2.0)))
    assert traced.evaluations == eager.evaluations == 9
    # The interpolant of 2 x^3 at three nodes is 2 x.
    for report in (eager, traced):
        assert 4 / 27**0.5 <= report.error_estimate < 3
