import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from references import inside, largest, random_series, series_values

import jaxchebtuck as ct
from jaxchebtuck._jax.loops import add_blocks, map_blocks
from jaxchebtuck.chebyshev.series import values_at

KINDS = pytest.mark.parametrize(
    "kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"]
)


def spread(array, kind, spec=("devices",)):
    mesh = jax.make_mesh((2,), ("devices",), (kind,))
    return mesh, jax.device_put(array, NamedSharding(mesh, P(*spec)))


def slopes(f, points):
    steps = 1e-30j * np.eye(f.ndim)
    return np.stack([series_values(f, points + step).imag * 1e30 for step in steps], 1)


@KINDS
@pytest.mark.parametrize(
    ("count", "in_force"),
    [(20, False), pytest.param(10_002, False, marks=pytest.mark.core), (5000, True)],
)
def test_sharded_points_give_sharded_values(kind, count, in_force, rng):
    f = random_series(rng, (4, 3), (2, 2))
    points, table = inside(rng, f.domain, count), f.tabulate(tol=1e-9)
    (mesh, sharded), truth = spread(points, kind), series_values(f, points)
    with jax.set_mesh(mesh) if in_force else contextlib.nullcontext():
        values = f(sharded)
        assert values.sharding.shard_shape(values.shape) == (count // 2,)
        assert largest(values, truth) < 1e-12
        assert largest(table(sharded), truth) < 1e-7
        assert largest(jax.jit(jax.vmap(jax.grad(f)))(sharded), slopes(f, points)) < 1e-12
        assert largest(f(points[:7]), truth[:7]) < 1e-12
        assert largest(f.on_grid(sharded[:, 0], points[0, 1])[0], truth[0]) < 1e-12


@KINDS
def test_devices_exchange_no_points(kind, rng):
    f = random_series(rng, (4, 3), (2, 2))
    program = jax.jit(f).lower(spread(inside(rng, f.domain, 10_002), kind)[1]).compile().as_text()
    assert not any(word in program for word in ("all-gather", "all-to-all", "collective-permute"))


@KINDS
def test_any_axis_of_the_points_may_be_sharded(kind, rng):
    f = random_series(rng, (4, 3), (2, 2))
    points = inside(rng, f.domain, 12)
    for spec in ((None, "devices"), (None, None, "devices")):
        values = f(spread(points.reshape(3, 4, 2), kind, spec)[1])
        assert largest(values, series_values(f, points).reshape(3, 4)) < 1e-12


@pytest.mark.core
def test_calls_and_their_derivatives_work_inside_shard_map(rng):
    f = random_series(rng, (4, 3), (2, 2))
    points, table = inside(rng, f.domain, 6000), f.tabulate(tol=1e-9)
    mesh, sharded = spread(points, AxisType.Auto)

    def local(f, points):
        by_f, by_points = jax.grad(lambda f, p: f(p).sum(), (0, 1))(f, points)
        return jnp.sum(by_f.core * f.core), by_points, table(points)

    rows = P("devices")
    run = jax.shard_map(local, mesh=mesh, in_specs=(P(), rows), out_specs=(P(), rows, rows))
    total, gradients, looked_up = jax.jit(run)(f, sharded)
    truth = series_values(f, points)
    assert total == pytest.approx(truth.sum())  # f is linear in its core
    assert largest(gradients, slopes(f, points)) < 1e-12
    assert largest(looked_up, truth) < 1e-7


@KINDS
def test_blocked_loops_take_sharded_rows_and_varying_closures(kind):
    rows = np.arange(50.0)
    mesh, sharded = spread(rows, kind)

    def both(rows, weight):
        total = add_blocks(lambda t, block: t + weight * block.sum(), jnp.zeros(()), rows, 8)
        return total[None], map_blocks(lambda block: weight * block, rows, 8)

    total, scaled = jax.jit(both)(sharded, 2.0)
    assert np.asarray(total) == 2 * rows.sum()
    assert largest(scaled, 2 * rows) == 0
    each = P("devices")
    local = jax.shard_map(lambda w: both(rows, w[0])[0], mesh=mesh, in_specs=each, out_specs=each)
    assert largest(jax.jit(local)(sharded), rows[::25] * rows.sum()) == 0


AXIS = np.linspace(-1, 1, 4)
METHODS = {
    "grid": lambda f: f.on_grid(AXIS, AXIS),
    "truncate": lambda f: f.truncate(rank=1).integral(),
    "calculus": lambda f: f.jacobian().divergence().antiderivative(0).transpose().mean(),
    "algebra": lambda f: (f.dot(f) + 2).norm() + f.inner(f),
    "statistics": lambda f: f.sobol().total[0] + f.std(),
    "parts": lambda f: f.slice(0, 0.3).restrict(((0, 1),)).integral(),
    "maximum": lambda f: f[0].maximum()[0],
}


@pytest.mark.parametrize("name", METHODS)
def test_methods_map_over_a_sharded_stack_and_run_under_a_mesh(name, rng):
    call, factors = METHODS[name], random_series(rng, (4, 3), (2, 2)).factors
    f = ct.ChebTuck(rng.normal(size=(2, 2, 2)), factors, ((-1, 1),) * 2)
    truth = np.asarray(call(f))
    mesh, stack = spread(
        jax.tree.map(lambda leaf: np.stack([2 * leaf, leaf]), f), AxisType.Explicit
    )
    assert largest(np.asarray(jax.jit(jax.vmap(call))(stack))[1], truth) < 1e-11
    with jax.set_mesh(mesh):
        assert largest(call(spread(f, AxisType.Explicit, ())[1]), truth) < 1e-11


def test_series_of_an_explicit_mesh_are_evaluated_under_it():
    mesh, coefficients = spread(np.eye(3), AxisType.Explicit, ())
    with jax.set_mesh(mesh):
        found = jax.jit(values_at)(coefficients, AXIS)
    assert largest(found, np.polynomial.chebyshev.chebvander(AXIS, 2)) < 1e-15
