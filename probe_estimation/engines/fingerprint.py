"""A hashable stand-in for a configuration, which changes whenever the configuration does."""

import types
from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.engines.watch import package_of

MAX_DEPTH = 12


def outside_code(mark: Hashable) -> list[Any]:
    """List the classes and functions in a fingerprint that are not this library's, with the classes' methods."""
    if isinstance(mark, tuple):
        return [found for part in mark for found in outside_code(part)]
    if not isinstance(mark, type | types.FunctionType) or package_of(mark) in ("probe_estimation", "builtins", "numpy"):
        return []
    classes = [cls for cls in getattr(mark, "__mro__", ()) if package_of(cls) not in ("probe_estimation", "builtins")]
    return [
        *(member for cls in classes for name, member in vars(cls).items() if not name.startswith(("__", "_abc"))),
        mark,
    ]


def fingerprint(value: Any, depth: int = 0) -> Hashable:
    """Describe a value by its contents, so that a mutable or unhashable part still makes a sound cache key."""
    if isinstance(value, type | types.FunctionType | types.ModuleType | str | None):
        return value
    if depth > MAX_DEPTH:
        return object()  # equal to nothing
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if attrs.has(type(value)):
        contents: Any = [getattr(value, field.name, None) for field in attrs.fields(type(value))]
    elif isinstance(value, Mapping):
        contents = value.items()
    elif isinstance(value, list | tuple | set):
        contents = value
    elif hasattr(value, "__dict__") and not callable(value):
        contents = vars(value).items()
    else:
        return (type(value), value) if isinstance(value, Hashable) else object()
    return type(value), *(fingerprint(item, depth + 1) for item in contents)
