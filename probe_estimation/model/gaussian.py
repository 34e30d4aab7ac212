"""The Gaussian that users write, by position or by name."""

import contextlib
import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.listing import Listed, Listing, of_estimate
from probe_estimation.model import labelled
from probe_estimation.spaces.rotation import Rotations
from probe_estimation.spaces.space import Names, Vectors


class LabelledGaussian(NamedTuple):
    """The mean's entries by name, the covariance as it was given, and whichever argument had the names."""

    mean: dict[str, Any]
    covariance: Any
    original: Any

    @classmethod
    def of(cls, mean: Any, covariance: Any) -> "LabelledGaussian | None":
        """Keep a copy of a Gaussian's arguments, or return None if neither has names."""
        if (parts := labelled.entries(mean)) is not None:
            return copy.deepcopy(cls(parts, covariance, mean))
        if labelled.is_labelled(covariance):
            return copy.deepcopy(cls(_named_like(covariance, mean), covariance, covariance))
        return None

    def guessed_blocks(self) -> Names:
        """Lay out the mean's entries by their own sizes, for as long as no model says what they are.

        If the covariance is too small for that, entries of four numbers are taken for quaternions, beginning with
        the nearest to unit length.
        """
        spaces: dict[str, Any] = {}
        fours = {}
        for name, value in self.mean.items():
            if hasattr(value, "as_quat"):
                spaces[name] = Rotations()
                continue
            numbers = np.atleast_1d(checks.real_array(value, f"mean[{name!r}]"))
            spaces[name] = Vectors(checks.count(numbers.shape[-1], f"The length of mean[{name!r}]"))
            if numbers.shape[-1] == 4:
                fours[name] = np.abs(np.linalg.norm(numbers, axis=-1) - 1).max()
        if not spaces:
            raise ValueError("mean is empty. Give an entry for each block.")
        for count in range(len(fours) + 1 if fours else 0):
            names = Names.of(spaces | dict.fromkeys(sorted(fours, key=fours.__getitem__)[:count], Rotations()))
            with contextlib.suppress(ValueError):
                spread = labelled.covariance_in_order(self.covariance, names, "covariance")
                if np.shape(spread)[-1:] in ((), (len(names),)):
                    return names
        return Names.of(spaces)

    def assembled(self, names: Names) -> tuple[Array, Any, Names]:
        """Join the entries of the mean, and put the covariance in their order."""
        parts = [block.read(self.mean[block.name], "mean") for block in names.blocks]
        if len(runs := {part.shape[:-1] for part in parts} - {()}) > 1:
            raise ValueError(f"The entries of mean have different numbers of runs, {sorted(runs)}. Give all the same.")
        leading = runs.pop() if runs else ()
        mean = np.concatenate([np.broadcast_to(part, (*leading, part.shape[-1])) for part in parts], axis=-1)
        return mean, labelled.covariance_in_order(self.covariance, names, "covariance"), names


def _named_like(covariance: Any, mean: Any) -> dict[str, Any]:
    """Give a plain mean the names of its covariance."""
    table, center = labelled.as_pandas(covariance), np.atleast_1d(checks.real_array(mean, "mean"))
    names = list(labelled.entries(table) or ())
    if center.shape[-1] != len(names):
        raise ValueError(f"mean has shape {center.shape}, and its spread names {names}. Give the mean by name too.")
    return {name: center[..., k : k + 1] for k, name in enumerate(names)}


@attrs.frozen(init=False, unsafe_hash=False, repr=False)
class Gaussian(Listed):
    """A mean and a covariance, in the units of the state.

    A dict, or a pandas or xarray object with labels, is matched to a model's states by name. If only one of the
    mean and the spread has names, the other is taken to be in the same order.

    Parameters
    ----------
    mean : array_like, shape (n,) or (run, n), or dict
        With a leading run axis, each run of a batch starts from its own mean. A dict has an entry for each block.
        A rotation is its rotation vector; in a dict it may also be a `Rotation` or a quaternion (x, y, z, w).
    covariance : float, array_like of shape (n,), (n, n) or (run, n, n), or dict
        In squared units: a variance for all states, a diagonal, a matrix, or a dict with one of those for each
        block. It may be singular.
    std : float, array_like of shape (n,) or (run, n), or dict
        Standard deviations of independent states, in place of `covariance`.

    Attributes
    ----------
    factor : ndarray, shaped like `covariance`
        The lower-triangular factor of the covariance.
    names : tuple of str or None
        The names of the components, if the Gaussian has any.
    """

    mean: Array = attrs.field(eq=attrs.cmp_using(np.array_equal))
    covariance: Array = attrs.field(eq=attrs.cmp_using(np.array_equal))
    factor: Array = attrs.field(eq=False, init=False)
    names: tuple[str, ...] | None = attrs.field(init=False)
    _given: LabelledGaussian | None = attrs.field(eq=False, init=False)
    _runs: list[Any] | None = attrs.field(eq=False, init=False)  # the labels of a run axis

    def __init__(self, mean: Any, covariance: Any = None, *, std: Any = None) -> None:
        if (covariance is None) == (std is None):
            raise TypeError("Give either covariance (in squared units) or std=, as in Gaussian(mean, std=0.1).")
        runs: list[Any] = []
        mean, covariance, std = (labelled.runs_first(each, runs) for each in (mean, covariance, std))
        if "run" in getattr(spread := covariance if std is None else std, "dims", ()):
            mean, covariance = _by_run(mean, spread, squared=std is None)
        covariance = _from_deviations(std) if covariance is None else covariance
        if (given := LabelledGaussian.of(mean, covariance)) is None:
            self._fill(mean, covariance, None, None)
        else:
            self._fill(*given.assembled(given.guessed_blocks()), given)
        object.__setattr__(self, "_runs", runs or None)

    def _fill(self, mean: Any, covariance: Any, names: tuple[str, ...] | None, given: LabelledGaussian | None) -> None:
        center, matrix, factor = _checked(mean, covariance)
        for name, value in (("mean", center), ("covariance", matrix), ("factor", factor)):
            object.__setattr__(self, name, checks.frozen(value))
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "_given", given)
        object.__setattr__(self, "_runs", None)

    @property
    def std(self) -> Array:
        """The standard deviations, shape (n,) or (run, n)."""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    def arranged(self, names: tuple[str, ...] | None, argument: str = "prior") -> "Gaussian":
        """Return this Gaussian in the order of a model's ``states``. Without names on both sides, nothing changes."""
        if names is None or self._given is None:
            return self
        if labelled.is_unrelated(self._given.original, self._given.mean, names, argument):
            return Gaussian(self.mean, self.covariance)
        mean, covariance, given = self._given.assembled(labelled.named_blocks(self._given.mean, names, argument))
        mean, covariance, _ = _checked(mean, covariance)
        order = [given.index(name) for name in names]
        return named_gaussian(mean[..., order], covariance[..., order, :][..., order], names)

    def __hash__(self) -> int:
        return hash((self.mean.shape, *self.mean.ravel().tolist()))

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in (dict.fromkeys(("names", "_given", "_runs")) | state).items():  # Old pickles lack these.
            object.__setattr__(self, name, value)

    def _listing(self) -> Listing:
        mean, std = (np.atleast_2d(values)[0] for values in (self.mean, self.std))
        correlated = np.any(self.covariance * (1 - np.eye(len(mean))))
        runs = f", first of {len(self.mean)} runs" if self.mean.ndim == 2 else ""
        names = self.names or [f"x{k}" for k in range(len(mean))]
        return of_estimate(f"Gaussian{', correlated' * bool(correlated)}{runs}", names, mean, std, {})


def named_gaussian(mean: Array, covariance: Array, names: tuple[str, ...]) -> Gaussian:
    """Make a Gaussian that is already in its model's order, and shows the names."""
    gaussian = object.__new__(Gaussian)
    gaussian._fill(mean, covariance, names, None)
    return gaussian


def _by_run(mean: Any, spread: Any, *, squared: bool) -> tuple[Any, Array]:
    """Read a DataArray with a spread for each run, as (run, n, n) in the mean's order. A plain mean takes its names."""
    if (own := labelled.entries(spread[(0,) * (spread.ndim - 1)])) is not None:
        mean = mean if labelled.entries(mean) is not None else _named_like(own, mean)
        if set(names := list(labelled.entries(mean) or ())) != set(own):
            raise ValueError(f"mean has the names {names}, and its spread {list(own)}. Label both alike.")
        spread = spread.sel({dim: names for dim in spread.dims[1:] if dim in spread.coords})
    values = checks.real_array(spread, "covariance") if squared else _squared(spread, "std", 2)
    return mean, values[..., None] * np.eye(values.shape[-1]) if values.ndim == 2 else values


def _from_deviations(std: Any) -> Any:
    """Square standard deviations, keeping their names."""
    parts = labelled.entries(std)
    if parts is not None and (isinstance(std, Mapping) or np.ndim(std) == 1):
        by_name = {name: _squared(value, f"std[{name!r}]", 1) for name, value in parts.items()}
        return by_name if isinstance(std, Mapping) else std**2
    if parts is not None:
        raise ValueError("std is a labelled table. Give a dict or a Series, or a plain array of shape (run, state).")
    squares = _squared(std, "std", 2)
    return squares[..., None] * np.eye(squares.shape[-1]) if squares.ndim == 2 else squares


def _squared(std: Any, argument: str, dimensions: int) -> Array:
    values = checks.real_array(std, argument)
    if values.ndim > dimensions or (values < 0).any():
        raise ValueError(f"{argument} is {std!r}. Give standard deviations of zero or more, one for each state.")
    return values * values


def _checked(mean: Any, covariance: Any) -> tuple[Array, Array, Array]:
    """Return the mean, the covariance as a matrix, and its factor."""
    if (spread := checks.real_array(covariance, "covariance")).ndim == 3 and len(spread):
        return _checked_runs(checks.real_array(mean, "mean"), spread)
    spread, center = checks.covariance(spread, "covariance"), np.atleast_1d(checks.real_array(mean, "mean"))
    if spread.ndim and len(spread) > 1 and center.shape == (len(spread), 1):
        center = center[:, 0]
    if center.ndim > 2 or center.size == 0:
        raise ValueError(f"mean has shape {center.shape}. Give (state,), or (run, state) for a batch.")
    n = center.shape[-1]
    if n > checks.MAX_STATES:
        raise ValueError(f"mean has {n} states, and the limit is {checks.MAX_STATES}. Use a smaller state.")
    factor = checks.covariance_factor(spread, n, f"covariance (for a mean of shape {center.shape})")
    return center, spread if spread.ndim == 2 else np.eye(n) * spread, factor


def _checked_runs(mean: Array, covariances: Array) -> tuple[Array, Array, Array]:
    runs, n = covariances.shape[:2]
    if np.atleast_1d(mean).shape not in ((n,), (runs, n)):
        raise ValueError(
            f"mean has shape {mean.shape}, and covariance {covariances.shape}. Give a mean of {(n,)} or {(runs, n)}."
        )
    matrices = np.array([checks.covariance(matrix, f"covariance[{run}]") for run, matrix in enumerate(covariances)])
    factors = np.array([checks.covariance_factor(matrix, n, "covariance") for matrix in matrices])
    return np.broadcast_to(mean, (runs, n)), matrices, factors
