"""Validation of the arrays that users hand in. Every error names the argument and the cure."""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.capacity import check_memory
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.linalg import cholesky

MAX_STATES = 1000
MAX_OUTPUTS = 1000


def field(check: Callable[..., Any], default: Any = attrs.NOTHING, *, kw_only: bool = False, **options: Any) -> Any:
    """Declare an attrs field that passes through ``check(value, field name, **options)``."""
    converter: Any = attrs.Converter(lambda value, field: check(value, field.name, **options), takes_field=True)
    return attrs.field(default=default, converter=converter, kw_only=kw_only)


def number(value: Any, name: str, minimum: float = -np.inf, below: float = np.inf) -> float:
    """Check one finite number."""
    if isinstance(value, str):
        raise ValueError(f"{name} is the text {value!r}. Give a number, without quotes.")
    array = real_array(value, name)
    if array.ndim or not minimum <= array < below:
        limits = [
            f"{words} {limit:g}" for words, limit in (("at least", minimum), ("below", below)) if np.isfinite(limit)
        ]
        raise ValueError(f"{name} is {value!r}. Give {', '.join(['one number', *limits])}.")
    return float(array)


def choice(value: Any, what: str, known: Collection[Any], place: object = "") -> Any:
    """Check that a value is one of the `known`. `place` names the argument or the file that it stands in."""
    if not isinstance(value, Hashable) or value not in known:
        raise ValueError(f"{place}: " * bool(place) + unknown_name(what, value, known))
    return value


def positive(value: Any, name: str) -> float:
    """Check one finite number above zero."""
    if (checked := number(value, name)) <= 0:
        raise ValueError(f"{name} is {value!r}. Give a number above zero.")
    return checked


def real_array(values: Any, name: str, *, missing: bool = False) -> Array:
    """Convert to floats, refusing text, complex and infinite values, and NaN unless it marks `missing`."""
    try:
        array = np.asarray(_unmasked(values))
        if array.dtype.kind in "cUSMm":
            raise TypeError(f"it holds values of type {array.dtype}")
        if array.dtype == object:
            array = np.frompyfunc(_real, 1, 1)(array)
        array = np.asarray(array, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a regular array of real numbers, but {error}.") from None
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        cure = "Use NaN to mark a missing value." if missing else "Give a finite number there."
        raise ValueError(f"{name} holds {array[index]}{place}. {cure}")
    return array


def _unmasked(values: Any) -> Any:
    """Put NaN under every mask, however deep in lists. NumPy itself would use the hidden numbers."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(values.mask, np.nan, values.data) if np.ma.is_masked(values) else values.data
    if isinstance(values, list | tuple) and _holds_mask(values):
        return [_unmasked(each) for each in values]
    return values


def _holds_mask(items: Sequence[Any]) -> bool:
    """Search nested lists a level at a time, which is quick for a long log of plain rows."""
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    nested = any(issubclass(kind, list | tuple) for kind in kinds)
    return nested and _holds_mask([each for item in items if isinstance(item, list | tuple) for each in item])


def _real(value: Any) -> float:
    """Convert one object. None and pandas' NA are missing; this layer knows the latter only by name."""
    return np.nan if value is None or type(value).__name__ == "NAType" else float(value)


def frozen(array: Array) -> Array:
    """Return a read-only copy, which later changes to the caller's array cannot reach."""
    array = np.array(array)
    array.flags.writeable = False
    return array


def covariance(values: Any, name: str) -> Array:
    """Check a covariance given as a number, a diagonal or a matrix, and return it in that same form."""
    array = real_array(values, name)
    if array.ndim > 2 or array.size == 0 or (array.ndim == 2 and array.shape[0] != array.shape[1]):
        raise ValueError(
            f"{name} has shape {array.shape}. Give a variance, a 1-D array of variances or a square matrix."
        )
    variances = np.diagonal(array) if array.ndim == 2 else array
    if (variances < 0).any():
        raise ValueError(
            f"{name} is not positive semidefinite: it has the negative variance {variances.min():g}. "
            "Give variances (squared standard deviations) of zero or more."
        )
    if array.ndim == 2:
        deviations = np.sqrt(variances)
        if (np.abs(array - array.T) > 1e-8 * np.outer(deviations, deviations)).any():
            raise ValueError(f"{name} is not symmetric. If that is only rounding, pass (M + M.T) / 2.")
        array = (array + array.T) / 2
        if cholesky(array)[1]:
            raise ValueError(
                f"{name} is not positive semidefinite: its smallest eigenvalue is "
                f"{np.linalg.eigvalsh(array)[0]:g}. Make the off-diagonal entries smaller, or build it as A @ A.T."
            )
    return frozen(array)


def covariance_factor(values: Array, size: int, name: str) -> Array:
    """Return the lower-triangular factor of a number, a diagonal or a matrix; NaN if it is no covariance."""
    check_memory(8 * size**2, f"{name}, as a matrix of {size:,} components,", "Use fewer components.")
    if values.size == 1 and (values.ndim == 0 or size == 1):
        return np.diag(np.sqrt(values.reshape(1)).repeat(size))
    if values.shape == (size,):
        return np.diag(np.sqrt(values))
    if values.shape != (size, size):
        raise ValueError(
            f"{name} has shape {values.shape}, but it covers {size} component(s). "
            f"Give a number, a diagonal of length {size} or a ({size}, {size}) matrix."
        )
    if type(values) is np.ndarray and values.dtype == float and (unknown := np.isnan(values.diagonal())).any():
        # The NaN variance of a missing reading must spoil only its own row.
        known = covariance_factor(np.where(unknown[:, None] | unknown, np.eye(size), values), size, name)
        return known + np.diag(np.where(unknown, np.nan, 0.0))
    factor, indefinite = cholesky(values)
    corner = np.eye(size, 1, dtype=bool) & np.eye(1, size, dtype=bool)
    return factor + np.where(corner, np.where(indefinite, np.nan, 0.0), 0.0)


def names(values: Iterable[str] | None, name: str) -> tuple[str, ...] | None:
    """Check a list of distinct component names."""
    if values is None:
        return None
    listed = (values,) if isinstance(values, str) else tuple(values) if isinstance(values, Iterable) else (values,)
    if not all(isinstance(each, str) and each for each in listed):
        raise ValueError(f"{name} must be a list of names, such as ['position', 'velocity'], not {values!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{name} repeats a name in {list(listed)}. Give each component its own.")
    return tuple(str(each) for each in listed)


def chosen_columns(labels: list[Any], names: tuple[str, ...] | None, argument: str) -> list[Any]:
    """Match labelled columns to the model's names. Order decides only where names cannot."""
    if not names or not any(isinstance(label, str) for label in labels) or len(labels) == len(names) == 1:
        return labels
    for name in names:
        if name not in labels:
            raise ValueError(f"{argument}: {unknown_name('column', name, labels)} Rename it, or pass a plain array.")
    return list(names)


def count(value: Any, name: str, minimum: int = 1, maximum: float = np.inf) -> int:
    """Check a whole number. One that sets an amount of work or memory has a `maximum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name} is {value:,}, and the limit is {maximum:,}. Give a smaller number.")
    return int(value)
