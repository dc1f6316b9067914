"""The box cut into upright columns, and sorting by column and height. For NumPy and JAX alike."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, namespace

#: The most bins along an axis, which keeps tables small and keys within 32 bits.
MOST_BINS = 128


def sort_keys(keys: Array) -> tuple[Array, Array]:
    """Return non-negative int32 keys in stable order, and the permutation that sorts them."""
    xp = namespace(keys)
    if xp is jnp and jax.dtypes.canonicalize_dtype(np.int64) != np.int64:
        return jax.lax.sort_key_val(keys, jnp.arange(len(keys), dtype=np.int32))
    # One packed array sorts several times faster than a pair.
    packed = xp.sort(keys.astype(np.int64) << 32 | xp.arange(len(keys), dtype=np.int64))
    return (packed >> 32).astype(np.int32), (packed & 0xFFFFFFFF).astype(np.int32)


def search(table: Array, keys: Array, side: str = "left") -> Array:
    """Return ``searchsorted`` as int32."""
    return namespace(table, keys).searchsorted(table, keys, side=side).astype(np.int32)


@dataclasses.dataclass(frozen=True)
class Columns:
    """Columns of one ``width`` over a centred box, each cut into ``layers`` along z."""

    lengths: tuple[float, ...]
    cutoff: float
    width: float
    layers: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The counts of bins along x, y and z."""
        return (*(math.ceil(side / self.width) for side in self.lengths[:2]), self.layers)

    @property
    def count(self) -> int:
        """The number of columns."""
        return self.shape[0] * self.shape[1]

    @property
    def height(self) -> float:
        """The height of a layer."""
        return self.lengths[2] / self.layers

    def steps(self) -> np.ndarray:
        """Return the ``(K, 2)`` steps to all columns within the cutoff, in lexical order."""
        reach = math.ceil(self.cutoff / self.width - 1e-9)
        x, y = (np.arange(-min(reach, n - 1), min(reach, n - 1) + 1) for n in self.shape[:2])
        return np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2).astype(np.int32)

    def scaled(self, offsets: Array) -> Array:
        """Return ``(P, 3)`` coordinates in units of bins, from the low corner, with no slope."""
        xp = namespace(offsets)
        offsets = xp.nan_to_num(offsets if xp is np else jax.lax.stop_gradient(offsets))
        half = np.array([self.lengths], offsets.dtype) / 2
        sizes = np.array([[self.width, self.width, self.height]], offsets.dtype)
        return xp.clip(offsets + half, 0, 2 * half) / sizes

    def bins(self, scaled: Array) -> tuple[Array, Array]:
        """Return the column and the layer of each point."""
        last = np.array([self.shape], np.int32) - 1
        index = namespace(scaled).minimum(scaled.astype(np.int32), last)
        return index[:, 0] * self.shape[1] + index[:, 1], index[:, 2]

    def around(
        self, column: Array, low: Array, high: Array, steps: np.ndarray
    ) -> tuple[Array, Array]:
        """Return, per step, the column that it leads to and how much of the cutoff is left there.

        ``low`` and ``high`` bound a rectangle in scaled x and y. What is left is a squared height,
        and negative for a column that is too far or does not exist.
        """
        xp, left, target = namespace(column), self.cutoff**2, 0
        exists = True
        for axis, own in enumerate((column // self.shape[1], column % self.shape[1])):
            index = own[:, None] + steps[None, :, axis]
            edge = index.astype(low.dtype)
            gap = xp.maximum(
                xp.maximum(edge - high[:, axis, None], low[:, axis, None] - edge - 1), 0
            )
            left = left - (gap * self.width) ** 2
            exists = exists & (index >= 0) & (index < self.shape[axis])
            target = target * self.shape[axis] + index
        return target, xp.where(exists, left, -1)


def make_columns(lengths: tuple[float, ...], cutoff: float, parts: int, layers: int) -> Columns:
    """Return columns a ``parts``-th of the cutoff wide, unless that makes too many."""
    return Columns(
        lengths, cutoff, max(cutoff / parts, max(lengths[:2]) / MOST_BINS * 1.001), layers
    )
