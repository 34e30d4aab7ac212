"""Setting up any estimator's recursion, and running it on the engine that suits it."""

from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays, allocate
from probe_estimation.core.belief import Belief
from probe_estimation.estimators.protocol import Estimator
from probe_estimation.estimators.recursion import FilterStep, initial_state
from probe_estimation.model.equation import Step
from probe_estimation.problem.binding import BoundEquation
from probe_estimation.problem.driver import Job, Scanned, drive
from probe_estimation.problem.scan import prepare, scan, usable_cores
from probe_estimation.spaces.product import ProductSpace

# The entries of an estimator's own state that results show, if it has them.
OWN_REPORTS = ("mode_probability", "effective_sample_size")


def recursion(
    estimator: Estimator[Any], space: ProductSpace, prior: Belief, outputs: int, wanted: Iterable[str], **flags: bool
) -> tuple[FilterStep, Arrays]:
    """Return a step and its initial state. The prior has a last axis for the run, and the flags are the step's."""
    # A seed only sets the initial state. Left out of the step, it needs no kernel of its own.
    unseeded = attrs.evolve(estimator, seed=0) if estimator.seed else estimator  # type: ignore[misc]
    watches_angles = bool(space.periodic.any()) and not getattr(estimator, "splits_angles", False)
    step = FilterStep(unseeded, watches_angles=watches_angles, **flags)
    return step, initial_state(estimator, *prior, outputs, (*wanted, *("widest",) * step.watches_angles))


def own_reports(estimator: Estimator[Any]) -> tuple[str, ...]:
    """Name what an estimator adds to a result."""
    fields: dict[str, Any] = getattr(estimator.start(Belief(np.zeros(1), np.zeros((1, 1)))), "_asdict", dict)()
    return tuple(name for name in OWN_REPORTS if fields.get(name) is not None)


def scan_estimator(
    estimator: Estimator[Any],
    step: Step,
    equations: Mapping[str, BoundEquation],
    state: Arrays,
    rows: Arrays,
    record: Mapping[str, Any],
    **options: Any,
) -> Scanned:
    """Run a step that holds this estimator. The options are those of `scan`.

    The runs of a bulky estimator go one at a time on each thread, and their final states leave out its bulky entries.
    """
    if not (bulky := bulky_entries(estimator)):
        return scan(step, equations, state, rows, record, **options)
    steps, runs = options["steps"], options["runs"]

    def own(run: int, arrays: Arrays) -> Arrays:
        return {name: each[..., run % each.shape[-1], None] for name, each in arrays.items()}

    engine, work = options["engine"], steps * runs
    runner = prepare(step, equations, own(0, state), own(0, rows), record, engine=engine, work=work)

    def one_run(run: int) -> Scanned:
        buffers = allocate(own(run, state), own(run, rows), record, steps, width=1, lanes=1)
        drive(job := Job(runner, buffers, steps, runs=1, width=1), workers=1)
        found = job.result()
        return found._replace(state={name: values for name, values in found.state.items() if name not in bulky})

    # A step that calls Python has no cost, and stays on the caller's thread.
    workers = min(options.get("workers") or usable_cores(), runs) if runner.cost else 1
    pool = ThreadPoolExecutor(workers)
    try:
        results = list((pool.map if workers > 1 else map)(one_run, range(runs)))
    finally:
        pool.shutdown(cancel_futures=True)
    final, history = (
        {name: np.concatenate([each[name] for each in group], axis=-1) for name in group[0]}
        for group in ([each.state for each in results], [each.history for each in results])
    )
    return Scanned(final, history, runner.name)


def bulky_entries(estimator: Estimator[Any]) -> tuple[str, ...]:
    """Name the entries of an estimator's state that are too large to hold for many runs at once."""
    return getattr(estimator, "bulky", ())
