"""A Gaussian sum of filters, kept only while one Gaussian will not do.

Gaussian-sum filtering is prior work. What is new here is that the probes' slope disagreement
decides when to split, along which directions, and when to merge again.
"""

import functools
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import State, each, when
from probe_estimation.core.equation import Context, Equation, Space
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import lower
from probe_estimation.filtering import kalman, weighing
from probe_estimation.filtering.splitting import split, survey

MAX_COMPONENTS = 100
HYSTERESIS = 0.25  # Merging waits for this share of the disagreement that splits.
MEMORY = 0.7  # Disagreement fades at this rate, so that one row from a linear sensor does not end a mixture.
COINCIDENT = 1e-3  # Components with less separation than this are one Gaussian in all but cost.


def _count(value: Any, name: str) -> int:
    if checks.count(value, name, minimum=2) > MAX_COMPONENTS:
        raise ValueError(f"{name} is {value}, and the limit is {MAX_COMPONENTS}. Use fewer.")
    return int(value)


@attrs.frozen
class Mixture:
    """The part of a pipeline that runs its rule and stages on several Gaussians at once.

    The belief is split when its probes disagree, and each component is filtered on its own. Results
    hold the mixture's mean and covariance. The components merge again once the probes of that one
    Gaussian have agreed for some updates, or once they coincide.

    Parameters
    ----------
    components : int, optional
        The most that there ever are, whatever the size of the state.
    split_above : float, optional
        Split when the slope disagreement exceeds this share of the variance that the slope does not
        explain, noise included. Merge below a quarter of it.
    prune_below : float, optional
        Drop a component whose weight falls below this.
    """

    components: int = checks.field(_count, 16)
    split_above: float = checks.field(checks.number, 0.02, minimum=0, below=1)
    prune_below: float = checks.field(checks.number, 1e-9, minimum=0, below=1 / MAX_COMPONENTS)


def initial_state(mixture: Mixture, n: int) -> State:
    """Return the entries that a mixture adds to the filter's state."""
    shapes = {"weights": (), "means": (n,), "factors": (n, n)}
    return {"mixed": 0.0, "separation": 0.0, "unrest": 0.0} | {
        name: np.zeros((mixture.components, *shape)) for name, shape in shapes.items()
    }


def predict(method: kalman.Method, transition: Equation, context: Context, state: State) -> State:
    """Predict each component, or the one Gaussian."""
    advance = functools.partial(kalman.predict, method, transition, context)

    def advance_components(state: State) -> State:
        moved = each(advance, _components(state, {}), state["weights"] > 0)
        return _combined(method.mixture, transition.states, state, moved, state["weights"])

    return when(state["mixed"], advance_components, when(np.logical_not(state["mixed"]), advance, state))


def update(method: kalman.Method, measurement: Equation, reading: kalman.Reading, state: State) -> State:
    """Update the mixture, unless the gate refuses the reading. Then only the findings change."""
    ungated = attrs.evolve(method, gate=None)
    after = _update(ungated, measurement, reading, state, method.gate)
    plausible = after.pop("plausible")
    if method.gate is None:
        return after
    gated = plausible < 1 - method.gate
    findings = {name: after[name] for name in ("innovation", "nis", "log_likelihood")}
    return {name: np.where(gated, value, after[name]) for name, value in state.items()} | findings | {"gated": gated}


def _plausible(gate: float | None, nis: Any, reading: kalman.Reading) -> Any:
    return 1.0 if gate is None else np.where(kalman.outside_gate(gate, nis, reading), 0.0, 1.0)


def _update(method: kalman.Method, measurement: Equation, reading: kalman.Reading, state: State, gate: Any) -> State:
    """Update each component, or the one Gaussian, after splitting or merging as the probes advise."""
    mixture, problem = method.mixture, kalman.pose(method.rule, measurement, reading, state)
    disagreement = survey(problem).disagreement
    strength = np.trace(disagreement)
    distinct = np.logical_and(state["mixed"], state["separation"] > COINCIDENT)
    unrest = np.fmax(strength, MEMORY * state["unrest"])
    stays = np.logical_and(distinct, unrest > HYSTERESIS * mixture.split_above)
    splits = np.logical_and(np.logical_not(stays), strength > mixture.split_above)

    def start_components(state: State) -> State:
        weights, means, factor = split(Belief(state["mean"], lower(state["factor"])), disagreement, mixture.components)
        return state | {"weights": weights, "means": means, "factors": np.stack([factor] * mixture.components)}

    # The one Gaussian is updated in any case: it supplies the innovation and the NIS.
    state = kalman.solve(method, measurement, reading, problem, when(splits, start_components, state))
    mixed = np.logical_or(stays, splits)
    state |= {"plausible": _plausible(gate, state["nis"], reading)}
    state = when(mixed, functools.partial(_update_components, method, measurement, reading, gate), state)
    return state | {"mixed": mixed, "unrest": unrest}


def _update_components(
    method: kalman.Method, measurement: Equation, reading: kalman.Reading, gate: Any, state: State
) -> State:
    def update_one(component: State) -> State:
        problem = kalman.pose(method.rule, measurement, reading, component)
        found = kalman.solve(method, measurement, reading, problem, component) | {
            "innovation": problem.innovation,
            "spread": problem.innovation_factor(problem.center),
            "error": survey(problem).linearisation_error,
        }
        found["plausible"] = _plausible(gate, found["nis"], reading)
        return {name: found[name] for name in component}

    weights, q = state["weights"], len(reading.values)
    shapes = {"innovation": (q,), "spread": (q, q), "error": (q, q)}
    shapes |= dict.fromkeys(("log_likelihood", "backed_out", "plausible"), ())
    moved = each(update_one, _components(state, shapes), weights > 0)
    posterior = weighing.reweighted(weights, moved["innovation"], moved["spread"], moved["error"])
    state = _combined(method.mixture, measurement.states, state, moved, posterior)
    votes = {"backed_out": state["weights"] @ moved["backed_out"] > 0.5, "plausible": weights @ moved["plausible"]}
    return state | votes | {"log_likelihood": weighing.log_likelihood(weights, moved["log_likelihood"])}


def _components(state: State, findings: dict[str, tuple[int, ...]]) -> State:
    """Lay the components out for `each`, with room for what each will find."""
    blank = {name: np.zeros((len(state["weights"]), *shape)) for name, shape in (findings | {"repaired": ()}).items()}
    return {"mean": state["means"], "factor": lower(state["factors"]), **blank}


def _combined(mixture: Mixture, space: Space, state: State, moved: State, weights: Any) -> State:
    summary = weighing.matched(space, weights, moved["mean"], moved["factor"], mixture.prune_below)
    return state | summary | {"repaired": state["repaired"] + summary["weights"] @ moved["repaired"]}
