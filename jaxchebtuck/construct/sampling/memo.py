"""A memory of samples, so that no point is paid for twice."""

import math

import numpy as np

from .samplers import Sampler

# Later samples than these are not remembered: each takes a few hundred bytes.
_MOST_POINTS = 2**20


class Memo:
    """A sampler's ``at``, which calls the function only for points that it has not seen."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._values: dict[bytes, bytes] = {}

    def unseen(self, unit: np.ndarray) -> int:
        """Return how many samples ``at`` would take."""
        return len(set(_keys(unit)).difference(self._values))

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Return the ``(P, C)`` values at ``(P, d)`` points."""
        keys = _keys(unit)
        missing = {key: row for row, key in enumerate(keys) if key not in self._values}
        new = {}
        if missing:
            sampled = self._sampler.at(unit[list(missing.values())])
            new = dict(zip(missing, _keys(sampled), strict=True))
        rows = [new[key] if key in new else self._values[key] for key in keys]
        if len(self._values) < _MOST_POINTS:
            self._values.update(new)
        return _array(rows, self._sampler.components)

    def samples(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(P, d)`` points and their ``(P, C)`` values: all, or ``most`` evenly chosen."""
        keys = list(self._values)[:: math.ceil(len(self._values) / most)]
        values = [self._values[key] for key in keys]
        return _array(keys, len(self._sampler.domain)), _array(values, self._sampler.components)


def _keys(rows: np.ndarray) -> list[bytes]:
    """Return the bytes of each row. Adding zero removes the sign of -0."""
    packed = np.ascontiguousarray(rows + 0.0, np.float64)
    return packed.view(f"V{packed.itemsize * packed.shape[1]}").ravel().tolist()


def _array(keys: list[bytes], width: int) -> np.ndarray:
    return np.frombuffer(b"".join(keys)).reshape(-1, width)
