"""Work spread over a device mesh. Without a mesh each helper just calls its function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, PartitionSpec

from .arrays import Array, pad_rows, round_up

_AXIS = "jaxchebtuck"


def as_mesh(mesh: Any) -> Mesh | None:
    """Return a flat mesh over the same devices, whatever its axes and their types were."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(
            f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}; "
            'make one with jax.make_mesh((jax.device_count(),), ("devices",)).'
        )
    return Mesh(mesh.devices.reshape(-1), (_AXIS,), axis_types=(AxisType.Auto,))


def _shard(fn: Callable[..., Any], mesh: Mesh, out: PartitionSpec) -> Callable[..., Any]:
    specs = (PartitionSpec(), PartitionSpec(_AXIS))
    return jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=out, check_vma=False)


def map_shards(fn: Callable[[Any, Any], Array], mesh: Mesh | None, data: Any, rows: Any) -> Array:
    """Return ``fn(data, rows)``, each device taking a share of the rows."""
    count = len(jax.tree.leaves(rows)[0])
    if mesh is None or count == 0:
        return fn(data, rows)
    extra = round_up(count, mesh.size) - count
    rows = jax.tree.map(lambda leaf: jnp.concatenate([leaf] + [leaf[-1:]] * extra), rows)
    return _shard(fn, mesh, PartitionSpec(_AXIS))(data, rows)[:count]


def sum_shards(fn: Callable[[Any, Any], Array], mesh: Mesh | None, data: Any, rows: Any) -> Array:
    """Sum ``fn(data, share of rows)`` over the devices. Rows of zeros must add nothing."""
    count = len(jax.tree.leaves(rows)[0])
    if mesh is None or count == 0:
        return fn(data, rows)
    rows = jax.tree.map(lambda leaf: pad_rows(leaf, round_up(count, mesh.size)), rows)

    def summed(data: Any, rows: Any) -> Array:
        return jax.lax.psum(fn(data, rows), _AXIS)

    return _shard(summed, mesh, PartitionSpec())(data, rows)
