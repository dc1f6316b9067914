"""The one place that knows which block sizes and loop forms suit each platform."""

import os
from typing import NamedTuple

import jax
import numpy as np

from .checks import choice
from .limits import memory_limit

#: A step on an accelerator keeps about this many bytes alive for each element that it takes.
_BYTES_PER_ELEMENT = 120


class Tuning(NamedTuple):
    """How to cut work for a platform. Pass it as a static argument, so that ``jit`` keys on it.

    Attributes:
        platform: ``"cpu"``, ``"gpu"`` or ``"tpu"``.
        elements: What one step of a loop takes at least. A CPU has no such floor: there each
            loop takes what fits the cache. An accelerator pays for every step.
        cached: The bytes of one array in a step of a sum over charges, on a CPU. Smaller steps
            would fit a nearer cache, but lose more in waking the threads.
        lanes: The charges in a tile.
        unroll: Whether short loops, such as those over degrees, are written out.
        windows: Whether windows at traced offsets are cheap. A TPU makes a loop step of each,
            and gets matrix products and gathers of whole rows instead.
        fft: Whether there is an FFT in float64.
    """

    platform: str
    elements: int
    cached: int
    lanes: int
    unroll: bool
    windows: bool
    fft: bool

    @property
    def on_host(self) -> bool:
        """Whether the host can read arrays without a transfer."""
        return self.platform == "cpu"

    def rows(self, width: float, in_cache: int) -> int:
        """Return how many rows of ``width`` elements a step takes, given what suits a CPU."""
        return max(in_cache, int(self.elements / max(width, 1)), 1)

    def cached_rows(self, width: int, dtype: np.dtype, least: int = 1) -> int:
        """Return the ``rows`` of a sum over charges."""
        return self.rows(width, max(self.cached // (width * dtype.itemsize), least))


_PLATFORMS = {
    "cpu": Tuning("cpu", 0, cached=2_000_000, lanes=8, unroll=False, windows=True, fft=True),
    "gpu": Tuning("gpu", 2**25, cached=0, lanes=32, unroll=True, windows=True, fft=True),
    "tpu": Tuning("tpu", 2**25, cached=0, lanes=32, unroll=True, windows=False, fft=False),
}


def tuning() -> Tuning:
    """Return the settings for JAX's default backend, or for ``$JAXCHEBTUCK_TUNE``."""
    if name := os.environ.get("JAXCHEBTUCK_TUNE", "").strip().lower():
        settings = _PLATFORMS[choice(name, _PLATFORMS, "The variable JAXCHEBTUCK_TUNE")]
    else:
        settings = _PLATFORMS.get(jax.default_backend(), _PLATFORMS["gpu"])
    room = int(memory_limit() / _BYTES_PER_ELEMENT)
    return settings._replace(elements=min(settings.elements, room))
