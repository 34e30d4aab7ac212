"""A study on disk: a folder with ``study.nc``, its labels, and a netCDF file for each finished piece."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.core import indexing

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.results.files import UNFINISHED, read_file, save
from probe_estimation.results.schema import VARIABLES
from probe_estimation.studies.layout import Layout, blank, leading_dims
from probe_estimation.studies.piece import SCORES

INDEX = "study.nc"
# The attributes that make two studies the same one. "digest" covers the scenarios.
IDENTITY = ("system", "pipelines", "seed", "keep", "engine", "plugins", "library_version", "digest")


@attrs.frozen(eq=False)
class Store:
    """An open store."""

    folder: Path
    layout: Layout
    runs_per_piece: int

    @classmethod
    def existing(cls, folder: Path) -> "Store":
        """Open a store that has been made."""
        if not (folder / INDEX).exists():
            raise ValueError(f"{folder} is not a study's store: it has no {INDEX}. Give the folder that was store=.")
        skeleton = read_file(folder / INDEX)
        return cls(folder.resolve(), Layout(skeleton), int(skeleton.attrs.pop("runs_per_piece")))

    @classmethod
    def for_study(cls, folder: Path, layout: Layout, runs_per_piece: int) -> "Store":
        """Make a store, or take up this same study's. Anything else in its place is refused."""
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"store is {folder}, which is a file. Give a new folder, or this study's store.")
        folder.mkdir(parents=True, exist_ok=True)
        leftovers = list(folder.glob(f".*{UNFINISHED}.nc"))
        if not (folder / INDEX).exists():
            if set(folder.iterdir()) - set(leftovers):
                raise ValueError(f"store is {folder}, which holds other files. Give a new or empty folder.")
            save(layout.skeleton.assign_attrs(runs_per_piece=runs_per_piece), folder / INDEX)
        store = cls.existing(folder)
        theirs, ours = store.layout.skeleton, layout.skeleton
        differences = [f"number of {dim}s" for dim in ("setup", "run") if theirs.sizes[dim] != ours.sizes[dim]]
        differences += [name for name in IDENTITY if theirs.attrs.get(name) != ours.attrs[name]]
        differences += ["bound"] * (("bound" in theirs) != ("bound" in ours))
        if differences:
            what = ", ".join(differences).replace("digest", "models or setups")
            raise ValueError(
                f"store {folder} holds another study (it differs in: {what}). Give a new folder, or delete that one."
            )
        for leftover in leftovers:
            leftover.unlink(missing_ok=True)
        return store

    def path(self, setup: int, first_run: int) -> Path:
        """Name a piece's file."""
        return self.folder / f"setup{setup:05d}-run{first_run:09d}.nc"

    def unfinished(self) -> list[tuple[int, range]]:
        """List the pieces that have no file."""
        return [
            (setup, runs)
            for setup, runs in self.layout.pieces(self.runs_per_piece)
            if not self.path(setup, runs.start).exists()
        ]

    def write(self, setup: int, runs: range, arrays: Mapping[str, Array]) -> None:
        """Add a piece."""
        try:
            save(self.layout.piece_dataset(setup, runs, arrays), self.path(setup, runs.start))
        except OSError as error:
            cure = "The finished pieces are intact: make room, and run the study again to resume."
            raise OSError(
                error.errno, f"Cannot write to the store {self.folder} ({error.strerror or error}). {cure}"
            ) from error

    def open(self) -> xr.Dataset:
        """Return the pieces as one dataset. Scores are read now, and trajectories only when they are used."""
        result = xr.open_dataset(self, engine=_Backend, cache=False)  # type: ignore[arg-type]
        for name in SCORES:
            result.variables[name].load()
        if missing := self.unfinished():
            finished = np.ones((result.sizes["setup"], result.sizes["run"]), bool)
            for setup, runs in missing:
                finished[setup, runs.start : runs.stop] = False
            result = result.assign_coords(finished=(("setup", "run"), finished))
            warn(
                f"The store {self.folder} lacks {len(missing)} piece(s). Their runs are NaN, and the coordinate "
                "'finished' marks the others. Run the study again to finish it."
            )
        return result


class _Pieces(BackendArray):
    """One variable, read from whichever pieces an index touches."""

    def __init__(self, store: Store, name: str) -> None:
        self.store, self.name = store, name
        self.shape, self.dtype = store.layout.shape(name), np.dtype(VARIABLES[name].dtype)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        slices = [each if isinstance(each, slice) else slice(each, each + 1) for each in key]
        wanted = [np.arange(length)[each] for length, each in zip(self.shape, slices, strict=True)]
        values = blank(self.name, tuple(map(len, wanted)))
        axis, size = leading_dims(self.name).index("setup"), self.store.runs_per_piece
        runs = wanted[axis + 1]
        for position, setup in enumerate(wanted[axis] if values.size else ()):
            for first in np.unique(runs // size) * size:
                if (path := self.store.path(setup, first)).exists():
                    here = np.flatnonzero((first <= runs) & (runs < first + size))
                    within = slice(runs[here[0]] - first, runs[here[-1]] - first + 1, slices[axis + 1].step)
                    part = _read_part(path, self.name, (*slices[:axis], 0, within, *slices[axis + 2 :]))
                    np.moveaxis(values, axis, 0)[position].swapaxes(0, axis)[here[0] : here[-1] + 1] = part.swapaxes(
                        0, axis
                    )
        return values[tuple(slice(None) if isinstance(each, slice) else 0 for each in key)]


def _read_part(path: Path, name: str, key: tuple[Any, ...]) -> Array:
    try:
        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            return file[name][key]
    except OSError as error:
        raise OSError(f"The piece {path} is damaged ({error}). Delete it, and run the study again.") from error


class _Backend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:  # type: ignore[override]
        layout = filename_or_obj.layout
        return layout.dataset(
            {name: indexing.LazilyIndexedArray(_Pieces(filename_or_obj, name)) for name in layout.names}
        )


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a saved result: a netCDF file, read whole, or a study's store, whose trajectories open lazily.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    xarray.Dataset
    """
    return Store.existing(Path(path)).open() if Path(path).is_dir() else read_file(Path(path))
