"""Looking over a filter's work for what its caller should be warned of."""

from collections.abc import Mapping

import numpy as np

from probe_estimation.config.recipe import Recipe
from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context
from probe_estimation.core.gaussian import Belief
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.layout import Arrays
from probe_estimation.filtering.rounding import rounding_notice
from probe_estimation.results.health import warn_of_status


def rounding_of(
    recipe: Recipe, equations: Mapping[str, BoundEquation], prior: Array, state: Arrays, context: Context
) -> str | None:
    """Return a warning's text if rounding swamps a pipeline's rules in this state. `prior` is the prior's factor."""
    measurement = next(bound.equation for name, bound in equations.items() if name.startswith("measurement"))
    rules, belief = (recipe.rule, recipe.prediction_rule), Belief(state["mean"], state["factor"])
    return rounding_notice(rules, measurement, prior, belief, context)


def warn_of_first_fault(worst_status: Array, status: Array) -> None:
    """Warn of the worst status in a history of shape (step, run), and say where it first came."""
    if worst_status.any():
        step, run = np.unravel_index(np.argmax(status == worst_status.max()), status.shape)
        warn_of_status(worst_status, f" (first at step {step}" + (f" of run {run})" if status.shape[1] > 1 else ")"))
