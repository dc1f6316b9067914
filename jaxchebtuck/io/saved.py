"""Saved objects: one ``.npz`` with a format version and no pickle."""

import math
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks
from .._base.limits import MemoryLimitError, check_memory
from ..function.chebtuck import ChebTuck
from ..kernels.radial import Kernel
from ..particles.potential import Potential
from . import layout
from .atomic import replacing
from .text import FileFormatError, as_path

_FORMAT = "jaxchebtuck"
_VERSION = 2
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)
_BAD_CONTENT = (KeyError, ValueError, TypeError, IndexError, OverflowError, SyntaxError)


def save(path: Any, obj: ChebTuck | Potential) -> None:
    """Write a ``ChebTuck`` or a ``Potential`` to exactly this path, as an ``.npz`` file.

    A failed write leaves an old file whole.
    """
    if not isinstance(obj, ChebTuck | Potential):
        raise ValueError(
            f"obj is a {type(obj).__name__}; call save(path, a ChebTuck or Potential)."
        )
    checks.require_eager("save", "call it outside", obj)
    arrays = (
        layout.function_arrays(obj) if isinstance(obj, ChebTuck) else layout.potential_arrays(obj)
    )
    kind = "ChebTuck" if isinstance(obj, ChebTuck) else "Potential"
    arrays |= {"format": _FORMAT, "version": _VERSION, "kind": kind}
    with replacing(as_path(path)) as file:
        np.savez(file, **arrays)


def _member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """Read one array, after checking that its header claims no more than the file holds."""
    with archive.open(entry) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError("an array has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.hasobject or math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError(f"{entry.filename} is pickled, or not of the size that it claims")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                entries = archive.infolist()
                check_memory(
                    2 * sum(e.file_size for e in entries), f"Loading {path}", "check the file"
                )
                if "format.npy" not in archive.namelist():
                    return {}
                return {e.filename.removesuffix(".npy"): _member(archive, e) for e in entries}
        except MemoryLimitError:
            raise
        except (*_DAMAGE, *_BAD_CONTENT, tokenize.TokenError) as error:
            raise FileFormatError(
                f"{path}: the file is cut, damaged or no .npz file ({error}); copy it again."
            ) from None


def load(path: Any, *, dtype: Any = None, kernel: Kernel | None = None) -> Any:
    """Return the ``ChebTuck`` or ``Potential`` that ``save`` wrote, bit for bit.

    Args:
        path: The file.
        dtype: A float dtype to convert to. Without it, float64 data is refused unless JAX's
            64-bit mode is on.
        kernel: For a ``Potential`` of your own ``Kernel`` subclass, that kernel: code is not saved.
    """
    path = as_path(path)
    arrays = _arrays(path)
    if str(arrays.get("format")) != _FORMAT:
        raise FileFormatError(f"{path}: this file was not written by jaxchebtuck.save.")
    if str(arrays.get("version")) not in map(str, range(1, _VERSION + 1)):
        raise FileFormatError(
            f"{path}: the file has format version {arrays.get('version')}, and this release reads "
            f"versions up to {_VERSION}; if the file is newer, upgrade jaxchebtuck."
        )
    stored = arrays.get("core", np.zeros(())).dtype
    if dtype is not None and np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype is {dtype!r}; pass float32 or float64.")
    wanted = stored if dtype is None else np.dtype(dtype)
    if wanted.itemsize > checks.float_dtype().itemsize:
        raise ValueError(
            f"{path}: float64 data would lose digits here; call "
            'jax.config.update("jax_enable_x64", True) first, or pass dtype="float32".'
        )
    try:
        read = {"ChebTuck": layout.read_function, "Potential": layout.read_potential}
        return read[str(arrays["kind"])](layout.Stored(arrays, wanted, kernel))
    except MemoryLimitError:
        raise
    except _BAD_CONTENT as error:
        cause = f"the entry {error} is missing or unknown" if isinstance(error, KeyError) else error
        raise FileFormatError(f"{path}: the content cannot be used: {cause}") from None
