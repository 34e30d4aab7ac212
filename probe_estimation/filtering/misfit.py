"""The cost that an iterated smoother lowers: how badly a track fits the prior, the transition and the readings."""

from typing import NamedTuple

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.gaussian import Belief
from probe_estimation.filtering.relinearization import AffineModel

# A noise below this share of the track's own uncertainty is no noise at all.
NOISELESS = 1e-6


class Cost(NamedTuple):
    """For each run: half the sum of the squared whitened offsets, and the sum of those that no noise can explain."""

    squares: Array
    violation: Array


class _Whitening(NamedTuple):
    matrices: Array  # (step, run, q, q)
    exact: Array  # (step, run, q)


@attrs.frozen(eq=False)
class Misfit:
    """Scores tracks by the noises of one linearisation, so that several can be compared. The run is the last axis."""

    whitenings: tuple[_Whitening, ...]

    @classmethod
    def of(cls, prior: Belief, model: AffineModel, scale: Array) -> "Misfit":
        """Hold the noises. Where there is none, an offset is measured by `scale`, shape (step + 1, n, run)."""
        seen = np.einsum("sqnr,snr->sqr", np.abs(model.measurement.matrix), scale[1:])
        noises = (prior.factor[None], model.transition.noise, model.measurement.noise)
        return cls(tuple(map(_whitening, noises, (scale[:1], scale[1:], np.where(seen > 0, seen, 1.0)))))

    def __call__(self, prior: Belief, model: AffineModel) -> Cost:
        """Score the track about which the prior and the model were made affine."""
        offsets = (prior.mean[None], model.transition.offset, model.measurement.offset)
        squares = violation = np.zeros(prior.mean.shape[-1])
        for (matrices, exact), offset in zip(self.whitenings, offsets, strict=True):
            whitened = np.einsum("srij,sjr->sri", matrices, offset)
            squares = squares + np.where(exact, 0.0, whitened**2).sum(axis=(0, 2)) / 2
            violation = violation + np.where(exact, np.abs(whitened), 0.0).sum(axis=(0, 2))
        return Cost(squares, violation)


def _whitening(factors: Array, scale: Array) -> _Whitening:
    factors, scale = np.moveaxis(factors, -1, 1), np.moveaxis(scale, -1, 1)
    exact = ~(np.diagonal(factors, axis1=2, axis2=3) > NOISELESS * scale)
    regular = np.where(exact[..., None, :], np.eye(scale.shape[-1]) * scale[..., None], np.nan_to_num(factors))
    return _Whitening(np.linalg.inv(regular), exact)
