"""Each way round a habit of JAX or XLA: that it works, and that the habit is still there.

A test of the second kind that fails on a new JAX says that its way round can go.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from references import largest, working_bytes

from jaxchebtuck._base.arrays import magnitude, under_trace
from jaxchebtuck._base.coordinates import Coordinates
from jaxchebtuck._jax.fusion import keep_apart
from jaxchebtuck._jax.indexing import as_int32
from jaxchebtuck._jax.lapack import safe_for_lapack
from jaxchebtuck._jax.loops import Pointwise, add_blocks, map_blocks, pointwise, repeat, while_loop
from jaxchebtuck._jax.padding import call_padded
from jaxchebtuck._jax.sharding import vary_like, with_auto_sharding

pytestmark = pytest.mark.core


def test_jit_is_seen_with_no_traced_argument():
    assert not under_trace()
    assert jax.jit(lambda: under_trace())()


def test_indices_wrap_unless_they_are_narrowed():
    def pick(index):
        return jnp.arange(3.0).at[index].get(mode="fill")

    assert jax.jit(pick)(2**32 + 1) == 1
    assert np.isnan(jax.jit(lambda index: pick(as_int32(index)))(2**32 + 1))
    for kind in (np.int8, np.uint8, np.uint32, np.int64):
        assert jax.jit(as_int32)(kind(7)) == 7


def test_xla_flushes_subnormal_numbers_and_a_scale_avoids_them():
    assert jax.jit(lambda x: x / 4)(np.finfo(np.float32).tiny) == 0
    assert (jax.jit(lambda x: x / magnitude(x))(np.full(8, 3e38, np.float32)) >= 1).all()


def test_lapack_gets_no_nan_and_no_repeated_row():
    matrix = np.ones((40, 60), np.float32)
    safe, scale = safe_for_lapack(3 * matrix)
    assert len(np.unique(safe, axis=0)) == 40
    assert largest(safe * scale, 3) < 1e-6
    matrix[0, :2] = np.nan, np.inf
    assert np.isfinite(safe_for_lapack(matrix)[0]).all()


def test_a_barrier_keeps_a_gather_of_rows_whole():
    def rows_are_stored(barrier):
        def polynomial(table, index, x):
            rows, x = barrier((table[index], x))
            return sum(rows[:, k] * x**k for k in range(8))

        arguments = np.ones((100, 8)), np.zeros(64, int), np.ones(64)
        text = jax.jit(polynomial).lower(*arguments).compile().as_text()
        return any(shape in text[text.index("ENTRY") :] for shape in ("f64[64,8]", "f64[64,1,8]"))

    assert not rows_are_stored(lambda tree: tree)
    assert rows_are_stored(keep_apart) or jax.__version_info__ < (0, 12)


def test_each_count_of_points_compiles_unless_it_is_padded(monkeypatch):
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", "cpu")  # an accelerator pads and cuts on the device
    run = jax.jit(lambda points: points.sum(1))
    with compilations() as plain:
        run(np.ones((90, 2)))
        run(np.ones((91, 2)))
    call_padded(run, np.ones((92, 2)), None)
    with compilations() as padded:
        assert call_padded(run, np.ones((31, 3, 2)), None).shape == (31, 3)
    assert (len(plain), len(padded)) == (2, 0)


def wide(weights, rows):
    """Take a thousand numbers for each row."""
    return jnp.sin(rows @ weights) @ weights[0]


WEIGHTS = jax.ShapeDtypeStruct((2, 1000), float)
ROWS = jax.ShapeDtypeStruct((100, 100, 2), float)


def test_reverse_mode_stores_every_step_of_a_loop_but_for_blocks():
    def plain(weights, rows):
        return jax.lax.map(lambda block: wide(weights, block), rows).sum()

    def blocked(weights, rows):
        return map_blocks(lambda block: wide(weights, block), rows.reshape(-1, 2), 100).sum()

    needed = [working_bytes(jax.grad(fn), WEIGHTS, ROWS) for fn in (plain, blocked)]
    assert needed[0] > 10 * needed[1]


def test_vmap_widens_the_blocks_of_a_loop_but_not_of_pointwise():
    fn = Pointwise(lambda weights, points: wide(weights, points.rounded), 100)

    def needed(run):
        mapped = jax.vmap(lambda weights, rows: run(weights, Coordinates(rows)), (None, 0))
        return working_bytes(mapped, WEIGHTS, ROWS)

    assert needed(fn.blocked) > 10 * needed(lambda *arguments: pointwise(fn, *arguments))


def test_a_custom_batching_rule_cannot_be_transposed():
    double = jax.custom_batching.custom_vmap(lambda x: 2 * x)
    double.def_vmap(lambda size, batched, x: (2 * x, True))
    with pytest.raises(NotImplementedError):
        jax.linear_transpose(double, 1.0)(1.0)


def test_a_gather_on_explicit_axes_needs_automatic_ones():
    mesh = jax.make_mesh((2,), ("devices",), (AxisType.Explicit,))
    x = jax.device_put(np.arange(4.0), NamedSharding(mesh, P("devices")))

    def shuffled(x):
        return x[np.array([3, 0, 2])]

    with pytest.raises(Exception, match="shard"):
        jax.jit(shuffled)(x)
    assert largest(jax.jit(lambda x: with_auto_sharding(shuffled, x))(x), [3, 0, 2]) == 0


def test_a_carry_inside_shard_map_must_be_marked():
    mesh = jax.make_mesh((2,), ("devices",), (AxisType.Auto,))

    def total(mark):
        def local(x):
            return jax.lax.scan(lambda carry, _: (carry + x, None), mark(x), length=3)[0]

        each = P("devices")
        return jax.jit(jax.shard_map(local, mesh=mesh, in_specs=each, out_specs=each))(np.ones(2))

    with pytest.raises(TypeError, match="carry"):
        total(lambda x: jnp.zeros(1))
    assert largest(total(lambda x: vary_like(jnp.zeros(1), x)), 3) == 0


@pytest.mark.parametrize("count", [0, 5, 21])
def test_loops_on_the_host_agree_with_those_on_the_device(count):
    rows = np.arange(float(count))
    for on_host, kind in ((True, np.ndarray), (False, jax.Array)):
        twice = map_blocks(lambda block: 2 * block, rows, 4, on_host=on_host)
        total = add_blocks(lambda t, block: t + block.sum(), np.zeros(1), rows, 4, on_host=on_host)
        np.testing.assert_array_equal(twice, 2 * rows)
        assert isinstance(twice, kind)
        assert total == rows.sum()
        assert while_loop(lambda k: k < count, lambda k: k + 1, 0, on_host=on_host) == count
        assert repeat(count, lambda k: k + 2, 0, on_host=on_host) == 2 * count
