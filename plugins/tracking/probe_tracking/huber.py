"""A gain that bounds the pull of an outlier, by Huber's M-estimate."""

from typing import Any

import attrs
import numpy as np

import probe_estimation as pe
from probe_tracking.fields import positive

SETTLED = 1e-6  # a change in the residuals, in standard deviations, too small for another pass


@attrs.frozen
class HuberGain:
    """``huber``: minimise |s|^2 / 2 + sum of rho(r), by iteratively reweighted least squares.

    Here s is the step in standard deviations of the prediction, r is what the step leaves of the
    innovation in standard deviations of the noise, and rho is quadratic up to `threshold` and linear
    beyond. The model is linearised once, and the linearisation's error counts as noise.

    Parameters
    ----------
    threshold : float, optional
        In standard deviations. The default keeps 95% of the efficiency under Gaussian noise.
    probe : bool, optional
        Linearise as the ``probe`` gain does, or else as the ``center`` gain does.
    max_passes : int, optional
        The most reweightings. An update without an outlier needs none.
    """

    threshold: float = positive(1.345)
    probe: bool = attrs.field(default=True, validator=attrs.validators.instance_of(bool))
    max_passes: int = attrs.field(default=100, validator=[attrs.validators.instance_of(int), attrs.validators.ge(1)])

    def correct(self, update: pe.stages.Update) -> pe.stages.Correction:
        """Return the candidate correction. Its pair holds the inflated noise."""
        plain = (pe.stages.ProbeGain() if self.probe else pe.stages.CenterGain()).correct(update)
        pair = plain.moments
        noise = pe.stages.triangularize(pair.residual, update.noise)

        def leftover(correction: pe.stages.Correction) -> np.ndarray:
            step = correction.gain @ update.innovation
            return pe.stages.solve_lower(noise, update.innovation - pair.slope @ step)

        def reweighted(residuals: np.ndarray) -> pe.stages.Correction:
            # Huber's weight is threshold / |r|. Dividing a variance by it adds |r| / threshold - 1 times as much.
            extra = np.sqrt(np.maximum(np.abs(residuals) / self.threshold - 1, 0.0))
            return update.correction(attrs.evolve(pair, residual=np.hstack([pair.residual, noise * extra])))

        def next_pass(state: dict[str, Any]) -> tuple[dict[str, Any], Any]:
            residuals = leftover(reweighted(state["residuals"]))
            return {"residuals": residuals}, np.all(np.abs(residuals - state["residuals"]) < SETTLED)

        first = leftover(plain)
        outlying = np.any(np.abs(first) > self.threshold)
        last = pe.stages.iterate(next_pass, {"residuals": first}, limit=self.max_passes - 1, start=outlying)
        return reweighted(last["residuals"])
