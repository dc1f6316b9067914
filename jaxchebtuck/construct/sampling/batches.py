"""The drivers that map a traced function of one point over many, in bounded memory."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import checks
from ..._base.tuning import tuning
from ..._jax.programs import Program
from ...tensor.truncation import PASS_SIZES

#: The most values that the host asks for at once.
HOST_BATCH = 2**18
#: Requests of any length are cut or padded to this many points, so one compilation serves them.
PADDED_BATCH = 4096
#: The points of a grid that a CPU takes in one step.
GRID_BLOCK = 2**15
# The most elements of a temporary in such a step.
_WIDEST = 2**22


def block_rows(program: Program, in_cache: int) -> int:
    """Return how many points a step takes, given what suits a CPU if the function is small."""
    return tuning().rows(program.width, max(1, min(in_cache, _WIDEST // program.width)))


def on_rows(evaluate: Callable[..., jax.Array], *rows: jax.Array) -> jax.Array:
    """Apply a program to each row of device arrays, all at once."""
    return jax.vmap(evaluate)(*rows)


def in_blocks(evaluate: Callable[..., jax.Array], size: int, *rows: jax.Array) -> jax.Array:
    """Apply a program to each row of device arrays, at most ``size`` rows at a time.

    ``map_blocks`` would change the types of a mesh's axes, and a program runs only under those
    with which it was traced.
    """
    count = len(rows[0])
    if count <= size:
        return on_rows(evaluate, *rows)
    size = math.ceil(count / math.ceil(count / size))
    padded = [
        jnp.pad(array, [(0, -count % size)] + [(0, 0)] * (array.ndim - 1), "edge") for array in rows
    ]
    on_row = jax.checkpoint(lambda row: evaluate(*row), prevent_cse=False)
    return jax.lax.map(on_row, padded, batch_size=size)[:count]


def on_product(evaluate: Callable[..., jax.Array], size: int, *axes: jax.Array) -> jax.Array:
    """Evaluate on a product grid, about ``size`` points at a time.

    The last axes are mapped one within another, so work on a single coordinate is not repeated.
    """
    shape = tuple(map(len, axes))
    looped = next(axis for axis in range(len(axes) + 1) if math.prod(shape[axis:]) <= size)

    def slab(*fixed: jax.Array) -> jax.Array:
        if len(fixed) == len(axes):
            return evaluate(jnp.stack(fixed))
        return jax.vmap(partial(slab, *fixed))(axes[len(fixed)])

    if not looped:
        return slab()
    starts = [column.ravel() for column in jnp.meshgrid(*axes[:looped], indexing="ij")]
    values = in_blocks(slab, size // math.prod(shape[looped:]), *starts)
    return values.reshape(shape[:looped] + values.shape[1:])


def run_in_batches(program: Program, *rows: np.ndarray) -> np.ndarray:
    """Apply a program to each row of host arrays, with code for at most two sizes of batch."""
    count = len(rows[0])
    large = min(block_rows(program, PADDED_BATCH), HOST_BATCH)
    small = min(large, PADDED_BATCH)
    size = large if count > 4 * small else small
    results = []
    for start in range(0, count, size):
        index = np.minimum(np.arange(start, start + size), count - 1)
        results.append(program.run(on_rows, (), *(array.take(index, 0) for array in rows)))
    checks.require_eager("An adaptive build", PASS_SIZES, results)
    return np.concatenate(results)[:count]
