"""Mappings whose entries are read as attributes, such as the ``p`` of a model's functions."""

import keyword
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from probe_estimation.core.errors import unknown_name


def is_attribute_name(name: Any) -> bool:
    """Tell whether a key of a mapping can also be read as its attribute."""
    return isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name) and not hasattr(Mapping, name)


class Namespace(Mapping[str, Any]):
    """A mapping whose entries are its attributes."""

    def __getitem__(self, name: str) -> Any:
        return self.__dict__[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)

    def __repr__(self) -> str:
        return repr(self.__dict__)


class Parameters(Namespace):
    """A read-only mapping whose entries are also attributes: the ``p`` of a model's functions."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(unknown_name("parameter", name, self.__dict__) + " Add it to parameters=.")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Parameters are read-only. Use model.with_parameters(...) for a changed copy.")


def is_numeric(value: Any) -> bool:
    """Tell a number or a regular array of numbers from any other parameter, such as a table or a flag."""
    try:
        return isinstance(value, int | float | np.number | list | tuple | np.ndarray) and (
            np.asarray(value).dtype.kind in "iuf"
        )
    except ValueError:  # a ragged list
        return False
