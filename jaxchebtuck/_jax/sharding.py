"""Arrays that the caller has sharded, or that vary inside the caller's ``shard_map``.

JAX puts both facts into an array's type, and two rules follow that plain code would break:

- On a mesh with explicit axes, a gather, a sort or a reshape must say how its result is sharded.
  ``with_auto_sharding`` hands those axes back to the compiler for the length of a call.
- Inside ``shard_map``, a loop's carry must vary over the same axes before and after a step.
  ``vary_like`` marks the first carry.

``tests/base/test_jax_behaviour.py`` shows that JAX still has both rules.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from .._base.arrays import Array

Tree = TypeVar("Tree")


def _varying_axes(leaf: Array) -> frozenset[str]:
    kind: Any = jax.typeof(leaf)
    # JAX 0.10 moved this.
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def vary_over(tree: Tree, axes: frozenset[str]) -> Tree:
    """Mark every leaf as varying over these axes of a ``shard_map``."""

    def mark(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying_axes(leaf)))
        if not missing:
            return leaf
        lax: Any = jax.lax  # JAX 0.8 renamed pvary
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return lax.pvary(leaf, missing)

    return jax.tree.map(mark, tree) if axes else tree


def vary_like(carry: Tree, *inputs: Any) -> Tree:
    """Mark a loop's first carry as varying wherever it, or any input of the loop, does.

    Inside ``shard_map`` a carry must keep its type, and zeros start out the same on all devices.
    Elsewhere this changes nothing.
    """
    leaves = jax.tree.leaves((carry, inputs))
    return vary_over(carry, frozenset().union(*map(_varying_axes, leaves)))


def _axes_of_type(mesh: AbstractMesh, kind: AxisType) -> tuple[str, ...]:
    pairs = zip(mesh.axis_names, mesh.axis_types or (), strict=False)
    return tuple(name for name, own in pairs if own == kind)


def _mesh_of(*trees: Any) -> AbstractMesh:
    """Return the mesh in force, or else that of the arrays. It may have no axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(trees)]
    return next((mesh for mesh in meshes if mesh.axis_names), meshes[0])


def in_shard_map() -> bool:
    """Tell whether this is being traced inside a ``shard_map``."""
    return bool(_axes_of_type(jax.sharding.get_abstract_mesh(), AxisType.Manual))


def auto_shard_count(*trees: Any) -> int:
    """Return over how many devices the compiler may have spread these arrays."""
    mesh = _mesh_of(trees)
    return math.prod(mesh.shape[name] for name in _axes_of_type(mesh, AxisType.Auto))


def compiler_partitions(lowering: Any) -> bool:
    """Tell whether the compiler may spread the code that is being lowered over several devices.

    Unlike a type, this also knows of ``jit``'s own shardings, and of constraints further on.
    """
    context = lowering.module_context.axis_context
    if hasattr(context, "manual_axes"):
        sizes = context.mesh.shape
        return any(sizes[name] > 1 for name in sizes if name not in context.manual_axes)
    return getattr(context, "num_devices", 1) > 1


def with_auto_sharding(
    fn: Callable[..., Tree], *arguments: Any, rows_like: Array | None = None
) -> Tree:
    """Return ``fn(*arguments)``, with any explicit mesh axes left to the compiler. For use in jit.

    Results come back whole on each device, or sharded as all but the last axis of ``rows_like``.
    """
    mesh = _mesh_of(arguments)
    explicit = _axes_of_type(mesh, AxisType.Explicit)
    if not explicit:
        return fn(*arguments)
    spec = () if rows_like is None else tuple(jax.typeof(rows_like).sharding.spec)[:-1]
    result = NamedSharding(mesh, PartitionSpec(*spec))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, axes=explicit, out_sharding=result)(*arguments)
