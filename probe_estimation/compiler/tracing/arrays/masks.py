"""The entries that a traced mask picks, as in ``v[v < 0] *= -0.9``."""

import functools
from typing import Any

import numpy as np

from probe_estimation.compiler.tracing.paths import known_key
from probe_estimation.compiler.tracing.symbol import Traced, active, value_of
from probe_estimation.core.control import Array


class Selection(Traced, np.lib.mixins.NDArrayOperatorsMixin):
    """An array whose length is not known.

    Element-wise arithmetic is done on all the `entries`, picked or not, and assigning through the same mask then
    chooses among them. Any other use has to know which were picked, and takes a path for each case.
    """

    has_shape = False

    def __init__(self, entries: Array, mask: Array) -> None:
        self.entries, self.mask = active().array(np.array(entries, object)), np.array(mask, object)

    @functools.cached_property
    def known(self) -> Array:
        """The entries that were picked on the present path."""
        return self.entries[known_key(self.mask, self.mask.shape)]

    def is_by(self, mask: Any) -> bool:
        """Tell whether this is still all the entries, and was made by an equal mask."""
        alike = "known" not in vars(self) and np.shape(mask) == self.mask.shape
        return alike and [*map(value_of, np.asarray(mask).flat)] == [*map(value_of, self.mask.flat)]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", ())
        fits = lambda each: each.is_by(self.mask) if type(each) is Selection else np.ndim(each) == 0
        if method == "__call__" and not (options or ufunc.signature) and all(map(fits, (*inputs, *out))):
            entries = ufunc(*(each.entries if type(each) is Selection else each for each in inputs))
            if not out:
                return Selection(entries, self.mask)
            out[0].entries[...] = entries
            return out[0]
        options |= {"out": tuple(map(_known, out))} if out else {}
        return getattr(ufunc, method)(*map(_known, inputs), **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.known, dtype, copy=copy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.known, name)

    def __getitem__(self, key: Any) -> Any:
        return self.known[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.known[key] = value

    def __len__(self) -> int:
        return len(self.known)

    def __bool__(self) -> bool:
        return bool(self.known)


def _known(value: Any) -> Any:
    return value.known if type(value) is Selection else value
