"""The properties of the three kinds of stage. Each is judged by the belief that leaves the update."""

import itertools
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import State
from probe_estimation.registry import parts
from probe_estimation.testing.bench import Bench, checked_dimensions
from probe_estimation.testing.claims import TOLERANCE, Claim, claim
from probe_estimation.testing.updates import GAIN_SCALES, Problem, Trial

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
    problem: Problem
    case: State
    label: str

    def claim(self, statement: str) -> AbstractContextManager[Claim]:
        return claim(self.stage, f"{statement} ({self.label})")


def _check(kind: str, spec: Any, dimensions: Iterable[int], compiled: bool, scales: tuple[float, ...]) -> None:
    stage, sizes = parts.build(kind, spec), checked_dimensions(dimensions)
    trial = Trial(**{kind: stage})
    situations = list(itertools.product((ORDINARY, OUTLIER), scales))
    for n, q, linear in itertools.product(sizes, (1, 2), (True, False)):
        for variant, problem in Problem.draw(n, q, linear=linear).variants().items():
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
        problem = Problem.draw(n, 2, linear=False)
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
