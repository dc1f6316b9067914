"""Where work runs: spread over several devices, or on a CPU in float64."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, PartitionSpec

from .._base.arrays import round_up
from .sharding import in_shard_map


class Devices(NamedTuple):
    """The devices of a mesh by number. Unlike a mesh, this can be pickled and exported."""

    platform: str
    numbers: tuple[int, ...]

    def mesh(self) -> Mesh | AbstractMesh:
        """Return the mesh that the caller has set, or else a flat one of these devices."""
        if (current := jax.sharding.get_abstract_mesh()).axis_names:
            return current
        known = {device.id: device for device in jax.devices(self.platform)}
        if not set(self.numbers) <= set(known):
            raise ValueError(
                f"The mesh had the {self.platform} devices {self.numbers}, but there are only "
                f"{tuple(known)}; make the plan again with a mesh of those."
            )
        devices = np.array([known[number] for number in self.numbers])
        return Mesh(devices, ("jaxchebtuck",), axis_types=(AxisType.Auto,))


def as_devices(mesh: Mesh | None) -> Devices | None:
    """Return the devices of a mesh, whatever its axes and their types are."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(
            f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}; "
            'make one with jax.make_mesh((jax.device_count(),), ("devices",)).'
        )
    devices = list(mesh.devices.flat)
    return Devices(devices[0].platform, tuple(device.id for device in devices))


def map_shards(
    fn: Callable[[Any, Any], jax.Array], devices: Devices | None, data: Any, rows: Any
) -> jax.Array:
    """Return ``fn(data, rows)``, each device taking a share of the rows."""
    count = len(jax.tree.leaves(rows)[0])
    if devices is None or count == 0 or in_shard_map():
        return fn(data, rows)
    mesh = devices.mesh()
    shared = PartitionSpec(mesh.axis_names)
    extra = round_up(count, mesh.size) - count
    rows = jax.tree.map(lambda leaf: jnp.concatenate([leaf] + [leaf[-1:]] * extra), rows)
    specs = (PartitionSpec(), shared)
    mapped = jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=shared, check_vma=False)
    return mapped(data, rows)[:count]


def sum_over_devices(fn: Callable[..., Any], devices: Devices, *arguments: Any) -> Any:
    """Return the sum of ``fn(device, count, *arguments)`` over the devices, numbered from zero.

    Inside the caller's own ``shard_map``, each device already has its own work, and does it all.
    """
    if in_shard_map():
        return fn(jnp.int32(0), 1, *arguments)
    mesh = devices.mesh()

    def summed(number: jax.Array, arguments: Any) -> Any:
        return jax.lax.psum(fn(number[0], mesh.size, *arguments), mesh.axis_names)

    whole = PartitionSpec()
    specs = (PartitionSpec(mesh.axis_names), whole)
    mapped = jax.shard_map(summed, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    return mapped(jnp.arange(mesh.size, dtype=jnp.int32), arguments)


def in_float64() -> Any:
    """Return a context in which JAX has float64."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(True)


@contextlib.contextmanager
def on_cpu_in_float64() -> Iterator[None]:
    """Work in float64 on a CPU, unless JAX was told to use none. A TPU has no true float64."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = None
    with in_float64(), jax.default_device(device):
        yield
