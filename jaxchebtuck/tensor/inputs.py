"""Input that the caller has spread over several devices."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._base.arrays import is_traced
from .._jax.sharding import with_auto_sharding

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def whole(tree: Tree) -> Tree:
    """Gather concrete arrays that are spread over devices, as a decomposition needs them whole."""

    def gather(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        return np.asarray(leaf) if len(leaf.sharding.device_set) > 1 else leaf

    return jax.tree.map(gather, tree)


def on_any_mesh(work: Callable[[Tree], Result], tree: Tree) -> Result:
    """Return ``work(tree)``, leaving it to the compiler how traced arrays are spread.

    That holds for an axis that ``vmap`` hides, too. Concrete arrays stay concrete.
    """
    leaves, structure = jax.tree.flatten(tree)
    traced = {index: leaf for index, leaf in enumerate(leaves) if is_traced(leaf)}
    if not traced:
        return work(tree)

    def on_traced(moved: dict[int, jax.Array]) -> Result:
        joined = [moved.get(index, leaf) for index, leaf in enumerate(whole(leaves))]
        return work(jax.tree.unflatten(structure, joined))

    return with_auto_sharding(on_traced, traced)
