"""A hashable stand-in for a configuration, which changes whenever the configuration does."""

import types
from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np

MAX_DEPTH = 12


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
