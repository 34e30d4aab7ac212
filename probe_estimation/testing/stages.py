"""The properties of the three kinds of stage. Each is judged by the belief that leaves the update."""

import itertools
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State
from probe_estimation.estimators.kalman import linearize
from probe_estimation.estimators.protocol import Reading
from probe_estimation.model.equation import Equation
from probe_estimation.registry import parts
from probe_estimation.rules import Cubature
from probe_estimation.stages import CenterGain, NoBackOut, NoRecalibration
from probe_estimation.testing.bench import (
    CONTEXT,
    TOLERANCE,
    Bench,
    Claim,
    checked_dimensions,
    claim,
    curved,
    random_factor,
    singular,
)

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
class Sensing:
    """A prior, and a sensor that is linear or curved."""

    mean: Array
    factor: Array
    matrix: Array
    noise: Array  # a factor of R
    linear: bool

    @classmethod
    def draw(cls, n: int, q: int, *, linear: bool) -> "Sensing":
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

    def variants(self) -> dict[str, "Sensing"]:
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


# How far a reading lies from its prediction, in standard deviations of the noise.
ORDINARY, OUTLIER = 0.5, 12.0


def check_gain_stage(stage: Any, *, dimensions: Iterable[int] = (1, 2, 3), compiled: bool = True) -> None:
    """Check a gain stage, also on singular priors, exact sensors and outliers.

    On a linear model it must give the Kalman filter for an ordinary reading, unless it declares
    ``exact_on_linear = False``, and never report less than the Kalman filter's covariance. On any
    model it must stay finite, ignore a missing output, not depend on the outputs' units or the
    state's origin, repeat itself, leave its arguments alone, and agree on both engines.

    Parameters
    ----------
    stage : str, class or gain stage
    dimensions : iterable of int, optional
        The numbers of states to try.
    compiled : bool, optional
        Whether the stage must compile.

    Raises
    ------
    AssertionError
        Saying which property broke, and by how much.
    """
    _check("gain", stage, dimensions, compiled, scales=(1.0,))


def check_recalibration_stage(stage: Any, *, dimensions: Iterable[int] = (1, 2, 3), compiled: bool = True) -> None:
    """Check a recalibration stage for the properties of `check_gain_stage`, after good and bad gains.

    Parameters
    ----------
    stage : str, class or recalibration stage
    dimensions, compiled : optional
        As in `check_gain_stage`.
    """
    _check("recalibration", stage, dimensions, compiled, GAIN_SCALES)


def check_back_out_stage(stage: Any, *, dimensions: Iterable[int] = (1, 2, 3), compiled: bool = True) -> None:
    """Check a back-out stage for the properties of `check_gain_stage`, after good and bad gains.

    Its factor must also be lower triangular, and it must set ``backed_out`` exactly when it returns
    the prediction.

    Parameters
    ----------
    stage : str, class or back-out stage
    dimensions, compiled : optional
        As in `check_gain_stage`.
    """
    _check("back_out", stage, dimensions, compiled, GAIN_SCALES)


@attrs.frozen(eq=False)
class _Attempt:
    """A stage's trial on one reading, and the words that place a failure."""

    stage: Any
    trial: Trial
    problem: Sensing
    case: State
    label: str

    def claim(self, statement: str) -> AbstractContextManager[Claim]:
        return claim(self.stage, f"{statement} ({self.label})")


def _check(kind: str, spec: Any, dimensions: Iterable[int], compiled: bool, scales: tuple[float, ...]) -> None:
    stage, sizes = parts.build(kind, spec), checked_dimensions(dimensions)
    trial = Trial(**{kind: stage})
    situations = list(itertools.product((ORDINARY, OUTLIER), scales))
    for n, q, linear in itertools.product(sizes, (1, 2), (True, False)):
        for variant, problem in Sensing.draw(n, q, linear=linear).variants().items():
            for surprise, scale in situations:
                label = f"n = {n}, q = {q}, {variant}" + ", outlier" * (surprise == OUTLIER)
                label += f", gain times {scale:g}" * (scale != 1)
                attempt = _Attempt(stage, trial, problem, problem.case(surprise, scale), label)
                found = _check_sound(attempt)
                if linear:
                    _check_linear(attempt, found, ordinary=(surprise, scale) == (ORDINARY, 1))
                elif q == 2 and variant == "regular prior":
                    _check_invariant(attempt, found)
    for n in sizes if compiled else ():
        problem = Sensing.draw(n, 2, linear=False)
        cases = [each.case(*situation) for each in problem.variants().values() for situation in situations]
        with claim(stage, f"equal on both engines (n = {n})") as equal:
            problem.bench().compare_engines(equal, trial, [*cases, _without_first_output(cases[0])])


def _check_sound(attempt: _Attempt) -> State:
    trial, problem, case = attempt.trial, attempt.problem, attempt.case
    bench, prior = problem.bench(), {"mean": problem.mean, "covariance": problem.factor @ problem.factor.T}
    with attempt.claim("gives a valid belief") as valid:
        found = bench.run(trial, case)
        valid.finite(found)
        valid.close(found, {"upper triangle of the factor": 0 * problem.factor})
    with attempt.claim("leaves its arguments alone") as harmless:
        harmless.close(found, {"content of its arguments": 0.0}, tolerance=0)
    with attempt.claim("repeatable") as repeatable:
        repeatable.close(bench.run(trial, case), found)
    with attempt.claim("backed_out means that the prediction is returned") as truthful:
        if found["flag backed_out"]:
            truthful.close(found, prior)
        elif _same(found, prior) and not _same(bench.run(attrs.evolve(trial, back_out=Trial().back_out), case), prior):
            truthful.fail("the update was withdrawn, but the flag is false")
    return found


def _same(found: State, expected: State) -> bool:
    return all(np.abs(found[name] - values).max() <= TOLERANCE for name, values in expected.items())


def _check_linear(attempt: _Attempt, found: State, *, ordinary: bool) -> None:
    best = attempt.problem.kalman(attempt.case)
    if ordinary and getattr(attempt.stage, "exact_on_linear", True):
        with attempt.claim("the Kalman filter on a linear model") as exact:
            exact.close(found, best)
    with attempt.claim("not overconfident on a linear model") as modest:
        modest.semidefinite("the report less the Kalman filter's", found["covariance"] - best["covariance"])


def _check_invariant(attempt: _Attempt, found: State) -> None:
    trial, problem, case = attempt.trial, attempt.problem, attempt.case
    n, function, noise = len(problem.mean), problem.function, problem.noise @ problem.noise.T
    with attempt.claim("ignores a missing output") as ignores:
        alone = Bench(lambda x: function(x)[1:], n, noise[1:, 1:]).run(trial, case | {"z": case["z"][1:]})
        ignores.close(problem.bench().run(trial, _without_first_output(case)), alone)
    with attempt.claim("independent of the outputs' units") as unitless:
        units = np.array([1e3, 1e-4])
        rescaled = Bench(lambda x: units * function(x), n, noise * np.outer(units, units))
        unitless.close(rescaled.run(trial, case | {"z": units * case["z"]}), found)
    with attempt.claim("independent of the state's origin") as anywhere:
        moved = Bench(lambda x: function(x - 5.0), n, noise).run(trial, case | {"mean": case["mean"] + 5.0})
        anywhere.close(moved | {"mean": moved["mean"] - 5.0}, found)


def _without_first_output(case: State) -> State:
    return case | {"z": np.array([np.nan, *case["z"][1:]])}
