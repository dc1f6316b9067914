"""The constructors from data, and the decompositions, under JAX's meshes and checking modes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from compilations import compilations
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from references import CUBE, largest, mesh

import jaxchebtuck as ct

AXIS, NODES, POINT = np.linspace(-1, 1, 6), ct.chebyshev_nodes(6), np.array([0.3, -0.2])
SCATTERED = np.random.default_rng(0).uniform(-1, 1, (60, 2))
SIZES = {"nodes": 4, "rank": 2}


def polynomial(p):
    return (1 + p[..., 0]) ** 3 * (2 + p[..., 1]) + p[..., 0] * p[..., 1]


LEFT, RIGHT = np.stack([(1 + AXIS) ** 3, AXIS], 1), np.stack([2 + AXIS, AXIS], 1)
DENSE = polynomial(mesh(AXIS, AXIS))


def gridded(build, head):
    return lambda left, **more: build((head, [left, RIGHT]), [AXIS] * 2, **SIZES, **more)


def fitted(values, **more):
    return ct.fit(SCATTERED, values, CUBE[:2], None, optax.sgd(1e-3), steps=2, **SIZES, **more)


#: Each maps an array, whose first axis may be sharded, to the polynomial. It is linear in that.
CASES = {
    "from_values": (
        lambda v, **more: ct.from_values(v, rank=2, sweeps=1, **more),
        polynomial(mesh(NODES, NODES)),
    ),
    "from_grid": (lambda v, **more: ct.from_grid(v, [AXIS] * 2, **SIZES, **more), DENSE),
    "from_cp": (gridded(ct.from_cp, np.ones(2)), LEFT),
    "from_tucker": (gridded(ct.from_tucker, np.eye(2)), LEFT),
    "fit": (fitted, polynomial(SCATTERED)),
    "tucker_als": (lambda v: ct.tensor.tucker_als(v, rank=2, sweeps=1), DENSE),
    "rhosvd": (lambda left: ct.tensor.rhosvd((np.ones(2), [left, RIGHT]), rank=2), LEFT),
    "tucker_to_cp": (lambda left: ct.tensor.tucker_to_cp((np.eye(2), [left, RIGHT])), LEFT),
}
EACH = pytest.mark.parametrize("name", CASES)


def ratio(result):
    """Return a result's value at one place over the polynomial's."""
    if isinstance(result, ct.ChebTuck):
        return result(POINT.astype(result.dtype)) / float(polynomial(POINT))
    return result.to_dense()[4, 1] / float(DENSE[4, 1])


@pytest.mark.parametrize(
    "name, kind", [*((name, AxisType.Explicit) for name in CASES), ("from_grid", AxisType.Auto)]
)
def test_sharded_data(name, kind):
    (build, data), devices = CASES[name], jax.make_mesh((2,), ("devices",), (kind,))
    sharded = jax.device_put(data, NamedSharding(devices, P("devices")))
    assert ratio(build(sharded)) == pytest.approx(1)
    with jax.set_mesh(devices):
        assert jax.jit(lambda data: ratio(build(data)))(sharded) == pytest.approx(1)


@EACH
def test_a_sharded_batch_with_reports_on_an_explicit_mesh(name):
    (build, data), devices = CASES[name], jax.make_mesh((2,), ("devices",), (AxisType.Explicit,))
    scales = jax.device_put(np.array([1.0, 3.0]), NamedSharding(devices, P("devices")))

    def result(data):
        return build(data, full_output=True)[0] if name.startswith("f") else build(data)

    batch = jax.jit(jax.vmap(lambda scale: result(scale * data)))(scales)
    assert ratio(jax.tree.map(lambda leaf: np.asarray(leaf)[1], batch)) == pytest.approx(3)
    with jax.set_mesh(devices):
        assert ratio(result(data)) == pytest.approx(1)


@EACH
def test_inside_a_shard_map(name):
    (build, data), devices = CASES[name], jax.make_mesh((2,), ("devices",), (AxisType.Auto,))

    def own(scale):
        def value(scale):
            return ratio(build(scale[0] * data))

        return value(scale)[None] + (jax.grad(value)(scale) - 1 if name == "from_cp" else 0)

    mapped = jax.shard_map(own, mesh=devices, in_specs=P("devices"), out_specs=P("devices"))
    assert largest(jax.jit(mapped)(np.array([1.0, 3.0])), [1, 3]) < 1e-8


@EACH
def test_float32_under_strict_promotion_and_checks_for_nan(name):
    build, data = CASES[name]
    data, reports = jnp.asarray(data, np.float32), name.startswith("f")
    call = partial(build, full_output=True) if reports else build
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans():
        for result in (call(data), jax.jit(call)(data)):
            assert ratio(result[0] if reports else result) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("name", ["from_cp", "fit"])
def test_without_jit(name):
    build, data = CASES[name]
    with jax.disable_jit():
        assert ratio(build(data)) == pytest.approx(1)


def test_a_fresh_optimiser_compiles_nothing_and_is_never_stale():
    def fit(optimizer):
        return ct.fit(SCATTERED, np.exp(SCATTERED[:, 0]), CUBE[:2], None, optimizer, **SIZES)

    fit(optax.adam(1e-3))
    with compilations() as compiled:
        fit(optax.adam(1e-3))
    assert not compiled

    seen, label = [], {}

    def update(slopes, state, _):
        jax.debug.callback(seen.append, label["now"])
        return jax.tree.map(jnp.zeros_like, slopes), state

    reading = optax.GradientTransformation(lambda _: (), update)
    for label["now"] in (1.0, 2.0):
        fit(reading)
        jax.effects_barrier()
        assert seen[-1] == label["now"]
