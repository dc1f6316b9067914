"""A point in a program across which XLA does not fuse."""

from typing import TypeVar

import jax

Tree = TypeVar("Tree")


def keep_apart(tree: Tree) -> Tree:
    """Return the arrays unchanged, but finished before anything that reads them begins.

    XLA fuses a cheap producer into each of its consumers. That is slow where a gather of whole rows
    becomes one load for each entry, and where each of many consumers repeats a long chain. On a
    CPU, JAX 0.10 and earlier drop the barrier before they fuse. The values are the same either way.
    """
    return jax.lax.optimization_barrier(tree)
