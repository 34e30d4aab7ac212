"""One measurement update with a stage under test, and the problems to try it on."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State
from probe_estimation.estimators.kalman import linearize
from probe_estimation.estimators.protocol import Reading
from probe_estimation.model.equation import Equation
from probe_estimation.rules import Cubature
from probe_estimation.stages import CenterGain, NoBackOut, NoRecalibration
from probe_estimation.testing.bench import CONTEXT, Bench, curved, random_factor, singular
from probe_estimation.testing.claims import Claim

# Multiples of the gain: the right one, one that overshoots, and one that points the wrong way.
GAIN_SCALES = (1.0, 3.0, -1.0)


@attrs.frozen
class Trial:
    """The conventional CKF's update, with one stage replaced."""

    gain: Any = CenterGain()
    recalibration: Any = NoRecalibration()
    back_out: Any = NoBackOut()

    def __call__(self, equation: Equation, case: State) -> State:
        """Update the case's belief. The case's ``scale`` spoils the gain, to give a back-out stage something to do."""
        reading = Reading(case["z"], np.logical_not(np.isnan(case["z"])), CONTEXT)
        update = linearize(Cubature(), equation, Belief(case["mean"], case["factor"]), reading)
        shared = [*update.prior, update.innovation, update.noise, update.center.slope, update.center.residual]
        before = [array.copy() for array in shared]

        correction = self.gain.correct(update)
        _require(self.gain, "the gain", correction.gain, update.center.slope.T)
        _require(self.gain, "the innovation", correction.innovation, update.innovation)
        correction = attrs.evolve(correction, gain=correction.gain * case["scale"])
        shared += [correction.gain, correction.innovation]
        before += [array.copy() for array in shared[-2:]]
        report = self.recalibration.recalibrate(update, correction)
        _require(self.recalibration, "the slope", report.slope, update.center.slope)
        (mean, factor), backed_out = self.back_out.resolve(update, attrs.evolve(correction, moments=report))
        _require(self.back_out, "the mean", mean, update.prior.mean)
        _require(self.back_out, "the factor", factor, update.prior.factor)
        _require(self.back_out, "backed_out", backed_out, False)
        return {
            "mean": mean,
            "covariance": factor @ factor.T,
            "upper triangle of the factor": factor * (1 - np.tri(len(factor))),
            "flag backed_out": backed_out,
            "content of its arguments": sum(abs(now - then).sum() for now, then in zip(shared, before, strict=True)),
        }


def _require(stage: Any, name: str, values: Any, like: Any) -> None:
    if np.shape(values) != np.shape(like):
        Claim(stage, "right shapes").fail(f"{name} has shape {np.shape(values)}, not {np.shape(like)}")


@attrs.frozen(eq=False)
class Problem:
    """A prior, and a sensor that is linear or curved."""

    mean: Array
    factor: Array
    matrix: Array
    noise: Array  # a factor of R
    linear: bool

    @classmethod
    def draw(cls, n: int, q: int, *, linear: bool) -> "Problem":
        """Draw the same problem every time."""
        rng = np.random.default_rng([n, q])
        matrix = rng.uniform(0.4, 1.2, (q, n)) * rng.choice([-1, 1], (q, n))
        return cls(rng.uniform(-1, 1, n), random_factor(rng, n), matrix, 0.3 * random_factor(rng, q), linear)

    @property
    def function(self) -> Callable[[Array], Array]:
        """The measurement function."""
        return (lambda x: self.matrix @ x + 0.5) if self.linear else curved(self.matrix)

    def bench(self) -> Bench:
        """Bind the sensor."""
        return Bench(self.function, len(self.mean), self.noise @ self.noise.T)

    def case(self, surprise: float, scale: float = 1.0) -> State:
        """Return a reading that lies `surprise` standard deviations of the noise from the value at the mean."""
        q = len(self.matrix)
        z = self.function(self.mean) + surprise * self.noise @ ((-1.0) ** np.arange(q)) / np.sqrt(q)
        return {"mean": self.mean, "factor": self.factor, "z": z, "scale": scale}

    def variants(self) -> dict[str, "Problem"]:
        """Return this problem, and its degenerate forms."""
        variants = {
            "regular prior": self,
            "singular prior": attrs.evolve(self, factor=singular(self.factor)),
            "zero prior covariance": attrs.evolve(self, factor=0 * self.factor),
        }
        return variants | ({"zero noise": attrs.evolve(self, noise=0 * self.noise)} if len(self.matrix) == 1 else {})

    def kalman(self, case: State) -> State:
        """Return the linear problem's posterior, by the textbook's formulas."""
        prior = self.factor @ self.factor.T
        gain = prior @ self.matrix.T @ np.linalg.inv(self.matrix @ prior @ self.matrix.T + self.noise @ self.noise.T)
        mean = self.mean + gain @ (case["z"] - self.function(self.mean))
        return {"mean": mean, "covariance": prior - gain @ self.matrix @ prior}
