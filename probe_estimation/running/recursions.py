"""Setting up any estimator's recursion, and running it on the engine that suits it."""

from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from probe_estimation.core.gaussian import Belief
from probe_estimation.core.product import ProductSpace
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.driver import Scanned
from probe_estimation.engines.layout import Arrays, Step
from probe_estimation.engines.scan import scan, usable_cores
from probe_estimation.filtering.estimator import Estimator
from probe_estimation.filtering.recursion import FilterStep, initial_state

# The entries of an estimator's own state that results show, if it has them.
OWN_REPORTS = ("mode_probability", "effective_sample_size")


def recursion(
    estimator: Estimator[Any], space: ProductSpace, prior: Belief, outputs: int, wanted: Iterable[str], **flags: bool
) -> tuple[FilterStep, Arrays]:
    """Return a step and its initial state. The prior has a last axis for the run, and the flags are the step's."""
    step = FilterStep(estimator, watches_angles=traces(estimator) and bool(space.periodic.any()), **flags)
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

    An estimator that cannot be traced calls the engine itself. Its runs go one at a time on each thread, and
    their final states leave out the entries that it names as `bulky`.
    """
    if traces(estimator):
        return scan(step, equations, state, rows, record, **options)
    bulky = getattr(estimator, "bulky", ())

    def one_run(run: int) -> Scanned:
        own = [{name: each[..., [run % each.shape[-1]]] for name, each in group.items()} for group in (state, rows)]
        found = scan(step, equations, own[0], own[1], record, steps=options["steps"], runs=1, engine="numpy", workers=1)
        return found._replace(state={name: values for name, values in found.state.items() if name not in bulky})

    # The first run compiles, and gives any warning about the model from the caller's thread.
    results, workers = [one_run(0)], options.get("workers") or usable_cores()
    pool = ThreadPoolExecutor(workers)
    try:
        results += (pool.map if workers > 1 else map)(one_run, range(1, options["runs"]))
    finally:
        pool.shutdown(cancel_futures=True)
    final, history = (
        {name: np.concatenate([each[name] for each in group], axis=-1) for name in group[0]}
        for group in ([each.state for each in results], [each.history for each in results])
    )
    return Scanned(final, history, "numpy" if options["engine"] == "numpy" else "compiled")


def traces(estimator: Estimator[Any]) -> bool:
    """Tell whether an estimator's step can be traced, as it can unless the estimator says otherwise."""
    return getattr(estimator, "traces", True)
