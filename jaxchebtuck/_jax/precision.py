"""Work in float64, whatever precision the user has chosen for JAX."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental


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
