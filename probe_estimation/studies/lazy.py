"""Opening a store's pieces as one dataset, which reads only what is indexed."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from probe_estimation.core.control import Array
from probe_estimation.studies.outline import Outline, leading_dims


@attrs.frozen(eq=False)
class Pieces:
    """The finished pieces, by (setup, first run), and how to read slices of a variable from one of them."""

    outline: Outline
    runs_per_piece: int
    finished: frozenset[tuple[int, int]]
    read: Callable[[int, int, str, tuple[slice, ...]], Array]

    def dataset(self) -> xr.Dataset:
        """Return every variable, unread."""
        return xr.open_dataset(self, engine=_Backend, cache=False)  # type: ignore[arg-type]


class _Backend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:  # type: ignore[override]
        outline = filename_or_obj.outline
        return outline.dataset(
            {name: indexing.LazilyIndexedArray(_Variable(filename_or_obj, name)) for name in outline.names}
        )


class _Variable(BackendArray):
    """One variable, read from whichever pieces an index touches."""

    def __init__(self, pieces: Pieces, name: str) -> None:
        self.pieces, self.name = pieces, name
        self.shape, self.dtype = pieces.outline.shape(name), np.dtype(pieces.outline.declared[name].dtype)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        """Fill in the result piece by piece. `source` indexes a piece's file, and `target` the result."""
        chosen = [np.arange(length)[each] for length, each in zip(self.shape, key, strict=True)]
        wanted = [np.atleast_1d(each) for each in chosen]
        values = self.pieces.outline.blank(self.name, tuple(map(len, wanted)))
        axis, size = leading_dims(self.name).index("setup"), self.pieces.runs_per_piece
        setups, runs = wanted[axis : axis + 2]
        source, target = list(wanted), [np.arange(length) for length in values.shape]
        for first in np.unique(runs // size) * size if values.size else ():
            here = np.flatnonzero((first <= runs) & (runs < first + size))
            source[axis : axis + 2] = np.zeros(1, int), runs[here] - first
            box = tuple(slice(each.min(), each.max() + 1) for each in source)
            for position, setup in enumerate(setups):
                if (setup, first) in self.pieces.finished:
                    target[axis : axis + 2] = np.array([position]), here
                    part = self.pieces.read(setup, first, self.name, box)
                    values[_outer(target)] = part[_outer([each - each.min() for each in source])]
        return values.reshape([len(each) for each in chosen if each.ndim])


def _outer(indices: list[Array]) -> tuple[Any, ...]:
    """Index each axis on its own: with slices if they will do, since those are much quicker."""
    if all((np.diff(each) == 1).all() for each in indices):
        return tuple(slice(each[0], each[-1] + 1) for each in indices)
    return np.ix_(*indices)
