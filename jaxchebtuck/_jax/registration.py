"""Registration of our pytrees with ``jax.export`` and, if a program imports it, with flax.

Both keep their own table of the classes that they can store, and a pytree is in neither by itself.
flax is no dependency and is slow to import, so a finder on ``sys.meta_path`` waits for the
program to import it. ``tests/base/test_pytrees.py`` stores each class through both, and imports
flax before and after this package.
"""

import dataclasses
import importlib.abc
import importlib.machinery
import json
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.export
import numpy as np

from .._base.coordinates import Coordinates
from .metadata import Metadata

Class = TypeVar("Class", bound=type)

_FLAX = "flax.serialization"
_classes: list[type] = []


def serializable(cls: Class) -> Class:
    """Let ``jax.export`` and ``flax.serialization`` store a pytree class, or a named tuple.

    Put it above the decorator that makes the class a pytree. Static fields may hold numbers,
    strings, dtypes, and tuples, named tuples and dataclasses of such.
    """
    name = f"jaxchebtuck.{cls.__name__}"
    if issubclass(cls, tuple):  # flax knows all named tuples
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
        return cls
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda static: json.dumps(_encode(static)).encode(),
        deserialize_auxdata=lambda text: _decode(json.loads(text)),
    )
    _classes.append(cls)
    if _FLAX in sys.modules:
        _tell_flax(sys.modules[_FLAX], cls)
    elif not any(isinstance(finder, _FlaxWatcher) for finder in sys.meta_path):
        sys.meta_path.insert(0, _FlaxWatcher())
    return cls


def _field_names(cls: type) -> Sequence[str] | None:
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


def _encode(value: Any) -> Any:
    """Return static data in JSON's terms. Unlike a pickle, it can run no code when it is read."""
    cls = type(value)
    if (names := _field_names(cls)) is not None:
        fields = {name: _encode(getattr(value, name)) for name in names}
        return {"module": cls.__module__, "class": cls.__name__, "fields": fields}
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    raise ValueError(
        f"An argument holds a {cls.__name__}, which cannot be serialized; close over that "
        "argument in the function that you export."
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if "dtype" in value:
        return np.dtype(value["dtype"])
    cls = getattr(sys.modules.get(value["module"]), value["class"], None)
    if not isinstance(cls, type) or list(_field_names(cls) or ()) != list(value["fields"]):
        raise ValueError(
            f"The export names the class {value['module']}.{value['class']}, which is unknown "
            "here or has other fields; import it first, in the version that made the export."
        )
    fields = {name: _decode(item) for name, item in value["fields"].items()}
    if issubclass(cls, tuple):
        return tuple.__new__(cls, fields.values())
    record: Any = object.__new__(cls)
    record.__dict__.update(fields)
    if isinstance(record, Metadata):  # nothing tells whether the exported program read it
        record.pin()
    return record


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    """Return the direct children of a pytree by name, and the structure that joins them."""
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path).lstrip("."): child for path, child in pairs}, structure


def _tell_flax(flax: ModuleType, cls: type) -> None:
    def restore(target: Any, state: dict[str, Any]) -> Any:
        children, structure = _children(target)
        return structure.unflatten(flax.from_state_dict(children, state).values())

    flax.register_serialization_state(
        cls, lambda node: flax.to_state_dict(_children(node)[0]), restore, override=True
    )


class _FlaxWatcher(importlib.abc.MetaPathFinder):
    """Registers our classes if flax is imported after us. To import it here would be slow."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name != _FLAX:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path, target)
        if spec is not None and isinstance(spec.loader, importlib.machinery.SourceFileLoader):
            spec.loader = _FlaxLoader(spec.loader.name, spec.loader.path)
            return spec
        return None


class _FlaxLoader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        for cls in _classes:
            _tell_flax(module, cls)


serializable(Coordinates)  # its own layer lies above this one
