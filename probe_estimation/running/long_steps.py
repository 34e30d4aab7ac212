"""Looking over a finished run for fixed Runge-Kutta steps that were too long."""

from collections.abc import Iterable

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.control import Array
from probe_estimation.data.log import Log
from probe_estimation.model.equation import Context
from probe_estimation.model.runge_kutta import is_runge_kutta, step_notice
from probe_estimation.problem.problem import Problem

Step = tuple[Array, Array, Context, float]  # the mean and the standard deviations before it, its row, and its NIS


def long_steps(problem: Problem, steps: Iterable[Step]) -> dict[str, str]:
    """Return the warning, by its kind, that any of these steps calls for."""
    fixed = [bound.equation for bound in problem.equations.values() if is_runge_kutta(bound.source.function)]
    notices = (step_notice(each, *step) for step in (steps if fixed else ()) for each in fixed)
    return {"substeps": notice} if (notice := next(filter(None, notices), None)) else {}


def telling_steps(log: Log, found: Arrays) -> Iterable[Step]:
    """Yield the first run's first step, its longest, and the one that ended in its most surprising reading."""
    means, rows = found["estimate"][:-1, :, 0], log.rows
    row = lambda name, k: rows[name][k % len(rows[name]), ..., 0][()]
    lengths = np.where(np.isfinite(means).all(axis=1), rows["dt"][:, 0], 0.0)
    surprises = np.where(lengths > 0, np.nan_to_num(found["nis"][1:, 0]), 0.0)
    for k in dict.fromkeys(int(each.argmax()) for each in (lengths > 0, lengths, surprises) if each.any()):
        if "covariance" in found or "variance" in found:
            variance = found["variance"][k, :, 0] if "variance" in found else found["covariance"][k, ..., 0].diagonal()
        else:
            variance = np.square(log.start["factor"][..., 0]).sum(axis=1)
        yield means[k], np.sqrt(variance), Context(row("u", k), row("dt", k), row("t", k)), surprises[k]
