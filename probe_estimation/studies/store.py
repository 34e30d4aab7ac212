"""A study on disk: a folder with ``study.nc``, its labels, and a netCDF file for each finished piece."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.logs.netcdf import opened
from probe_estimation.results.files import UNFINISHED, read_file, save
from probe_estimation.studies.digest import MARK
from probe_estimation.studies.outline import Outline, leading_dims, place
from probe_estimation.studies.piece import SCORES

INDEX = "study.nc"
# The attributes that make two studies the same one. The digest covers them too, and all that they do not show.
IDENTITY = ("system", "pipelines", "seed", "keep", "engine", "plugins", "library_version")


@attrs.frozen(eq=False)
class Store:
    """An open store."""

    folder: Path
    outline: Outline
    runs_per_piece: int
    digest: str

    @classmethod
    def existing(cls, folder: Path) -> "Store":
        """Open a store that has been made."""
        if not (folder / INDEX).exists():
            raise ValueError(f"{folder} is not a study's store: it has no {INDEX}. Give the folder that was store=.")
        skeleton = read_file(folder / INDEX)
        if not {"runs_per_piece", "digest"} <= skeleton.attrs.keys():
            raise ValueError(f"{folder} is not a study's store: its {INDEX} is some other result. Give another folder.")
        size, digest = int(skeleton.attrs.pop("runs_per_piece")), skeleton.attrs.pop("digest")
        return cls(folder.resolve(), Outline(skeleton), size, digest)

    @classmethod
    def for_study(cls, folder: Path, outline: Outline, runs_per_piece: int, digest: str) -> "Store":
        """Make a store, or take up this same study's. Anything else in its place is refused."""
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"store is {folder}, which is a file. Give a new folder, or this study's store.")
        folder.mkdir(parents=True, exist_ok=True)
        leftovers = list(folder.glob(f".*{UNFINISHED}.nc"))
        if not (folder / INDEX).exists():
            if set(folder.iterdir()) - set(leftovers):
                raise ValueError(f"store is {folder}, which holds other files. Give a new or empty folder.")
            save(outline.skeleton.assign_attrs(runs_per_piece=runs_per_piece, digest=digest), folder / INDEX)
        store = cls.existing(folder)
        if not store.digest.startswith(MARK):
            raise ValueError(
                f"store {folder} was made by an earlier version, which kept too little to tell whether this is the "
                "same study, so it cannot be resumed. pe.load still opens it. To run the study, give a new folder."
            )
        theirs, ours = store.outline.skeleton, outline.skeleton
        differences = [f"number of {dim}s" for dim in ("setup", "run") if theirs.sizes[dim] != ours.sizes[dim]]
        differences += [name for name in IDENTITY if theirs.attrs.get(name) != ours.attrs[name]]
        if ("bound" in theirs) != ("bound" in ours):
            differences.append("bound")
        if differences or store.digest != digest:
            what = ", ".join(differences) or "models, setups or the code of a part"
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
            for setup, runs in self.outline.pieces(self.runs_per_piece)
            if not self.path(setup, runs.start).exists()
        ]

    def write(self, setup: int, runs: range, arrays: Mapping[str, Array]) -> None:
        """Add a piece."""
        piece = self.outline.piece_dataset(setup, runs, arrays).assign_attrs(piece=self._stamp(setup, runs.start))
        try:
            save(piece, self.path(setup, runs.start))
        except OSError as error:
            cure = "The finished pieces are intact: make room, and run the study again to resume."
            raise OSError(
                error.errno, f"Cannot write to the store {self.folder} ({error.strerror or error}). {cure}"
            ) from error

    def read(self, setup: int, first_run: int, name: str, box: tuple[slice, ...]) -> Array:
        """Read part of a variable from a piece."""
        with self._piece(setup, first_run) as file:
            return file[name][box]

    def _scores(self, pieces: Iterable[tuple[int, range]]) -> dict[str, Array]:
        """Read every score of these pieces. Opening a file takes longer than reading it, so each is opened once."""
        scores = {name: self.outline.blank(name) for name in SCORES}
        for setup, runs in pieces:
            with self._piece(setup, runs.start) as file:
                for name, values in scores.items():
                    values[place(name, setup, runs)] = file[name][:, 0]
        return scores

    @contextlib.contextmanager
    def _piece(self, setup: int, first_run: int) -> Iterator[Any]:
        """Open a piece's file, making sure that it is this study's."""
        path = self.path(setup, first_run)
        try:
            with opened(path) as file:
                if getattr(file, "piece", None) != self._stamp(setup, first_run):
                    raise OSError("it belongs to another study, or has been renamed")
                file.set_auto_mask(False)
                yield file
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise OSError(f"Cannot read the piece {path} ({cause}). Delete it, and run the study again.") from error

    def _stamp(self, setup: int, first_run: int) -> str:
        return f"{self.digest} {setup} {first_run} {self.runs_per_piece}"

    def open(self) -> xr.Dataset:
        """Return the pieces as one dataset. Scores are read now, and trajectories only when they are used."""
        missing = self.unfinished()
        present = set(self.outline.pieces(self.runs_per_piece)) - set(missing)
        starts = frozenset((setup, runs.start) for setup, runs in present)
        result = xr.open_dataset((self, starts), engine=_Backend, cache=False)  # type: ignore[arg-type]
        for name, values in self._scores(present).items():
            result.variables[name].data = values
        if missing:
            finished = np.ones((result.sizes["setup"], result.sizes["run"]), bool)
            for setup, runs in missing:
                finished[setup, runs.start : runs.stop] = False
            result = result.assign_coords(finished=(("setup", "run"), finished))
            warn(
                f"The store {self.folder} lacks {len(missing)} piece(s). Their runs are NaN, and the coordinate "
                "'finished' marks the others. Run the study again to finish it."
            )
        return result


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a saved result: a netCDF file, read whole, or a study's store, whose trajectories open lazily.

    Parameters
    ----------
    path : str or path
        A file that `save` wrote, or the folder that was given to `Study.run` as ``store``.

    Returns
    -------
    xarray.Dataset
        Of an unfinished store, with NaN for the missing runs, the coordinate ``finished`` and a warning.
    """
    return Store.existing(Path(path)).open() if Path(path).is_dir() else read_file(Path(path))


class _Backend(BackendEntrypoint):
    """Opens a store and its finished pieces, by (setup, first run), as a dataset that reads only what is indexed."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:  # type: ignore[override]
        store, finished = filename_or_obj
        unread = {name: indexing.LazilyIndexedArray(_Variable(store, finished, name)) for name in store.outline.names}
        return store.outline.dataset(unread)


class _Variable(BackendArray):
    """One variable, read from whichever pieces an index touches."""

    def __init__(self, store: Store, finished: frozenset[tuple[int, int]], name: str) -> None:
        self.store, self.finished, self.name = store, finished, name
        self.shape, self.dtype = store.outline.shape(name), np.dtype(store.outline.declared[name].dtype)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        """Fill in the result piece by piece. `source` indexes a piece's file, and `target` the result."""
        chosen = [np.arange(length)[each] for length, each in zip(self.shape, key, strict=True)]
        wanted = [np.atleast_1d(each) for each in chosen]
        values = self.store.outline.blank(self.name, tuple(map(len, wanted)))
        axis, size = leading_dims(self.name).index("setup"), self.store.runs_per_piece
        setups, runs = wanted[axis : axis + 2]
        source, target = list(wanted), [np.arange(length) for length in values.shape]
        for first in np.unique(runs // size) * size if values.size else ():
            here = np.flatnonzero((first <= runs) & (runs < first + size))
            source[axis : axis + 2] = np.zeros(1, int), runs[here] - first
            box = tuple(slice(each.min(), each.max() + 1) for each in source)
            for position, setup in enumerate(setups):
                if (setup, first) in self.finished:
                    target[axis : axis + 2] = np.array([position]), here
                    part = self.store.read(setup, first, self.name, box)
                    values[_outer(target)] = part[_outer([each - each.min() for each in source])]
        return values.reshape([len(each) for each in chosen if each.ndim])


def _outer(indices: list[Array]) -> tuple[Any, ...]:
    """Index each axis on its own: with slices if they will do, since those are much quicker."""
    if all((np.diff(each) == 1).all() for each in indices):
        return tuple(slice(each[0], each[-1] + 1) for each in indices)
    return np.ix_(*indices)
