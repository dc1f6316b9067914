"""Input that the caller has spread over several devices."""

from typing import TypeVar

import jax
import numpy as np

from .._base.arrays import is_traced
from .._base.sharding import automatic

Tree = TypeVar("Tree")


@jax.jit
def _replicated(tree: Tree) -> Tree:
    return automatic(lambda same: same, tree)


def whole(tree: Tree) -> Tree:
    """Return arrays that are whole on each device, as a decomposition needs them."""

    def gather(leaf: object) -> object:
        if not isinstance(leaf, jax.Array):
            return leaf
        if is_traced(leaf):
            return _replicated(leaf) if any(jax.typeof(leaf).sharding.spec) else leaf
        return np.asarray(leaf) if len(leaf.sharding.device_set) > 1 else leaf

    return jax.tree.map(gather, tree)
