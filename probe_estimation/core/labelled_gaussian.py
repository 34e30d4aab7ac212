"""A Gaussian that was given by name, and which only a model can put in its final order."""

import contextlib
import copy
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core import checks, labelled
from probe_estimation.core.blocks import Names
from probe_estimation.core.control import Array
from probe_estimation.core.rotation_space import Rotations
from probe_estimation.core.space import Vectors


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
