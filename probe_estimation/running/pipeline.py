"""The pipeline: a recipe of parts that can be run."""

from typing import Any

import attrs
import xarray as xr

from probe_estimation.config.recipe import Recipe
from probe_estimation.core import checks
from probe_estimation.core.gaussian import Gaussian
from probe_estimation.core.model import Model
from probe_estimation.engines.scan import Engine
from probe_estimation.running import batch
from probe_estimation.running.live import LiveFilter


@attrs.frozen
class Pipeline(Recipe):
    """A filter, assembled from independent parts. Every combination is valid.

    Each part is a registered name, an instance, or ``{"name": ..., <options>}``. Pipelines compare,
    hash and pickle, and `attrs.evolve` makes a changed copy. The defaults give the conventional CKF.

    Parameters
    ----------
    rule : str or moment rule, optional
        Built in: ``ekf``, ``ekf2``, ``ekf3``, ``ukf``, ``ckf``, ``gh``, ``ckf5``.
    gain : str or gain stage, optional
        Built in: ``center``, ``probe``, ``iterated``.
    recalibration : str or recalibration stage, optional
        Built in: ``none``, ``center``, ``probe``.
    back_out : str or back-out stage, optional
        Built in: ``none``, ``trace``, ``normalized_trace``, ``damped``.
    predictor : str or moment rule, optional
        The rule for the transition. By default `rule`.
    gate : float, optional
        Skip a row whose NIS exceeds the chi-square quantile of this probability, such as 0.999.
    mixture : Mixture, optional
        Run the other parts on several Gaussians while the probes disagree.
    """

    def run(
        self,
        model: Model,
        measurements: Any,
        prior: Gaussian,
        *,
        inputs: Any = None,
        times: Any = None,
        start_time: Any = None,
        engine: Engine = "auto",
        smooth: bool = False,
        components: bool = False,
        workers: int | None = None,
    ) -> xr.Dataset:
        """Filter one log, or a batch of them.

        The prior is step 0. Each row drives the next step: predict, then update, both with its input.

        Parameters
        ----------
        model : Model
        measurements : array_like, shape (step,), (step, output) or (run, step, output)
            NaN marks a missing component. Columns of xarray and pandas objects are matched to the
            model's `outputs` by name.
        prior : Gaussian
            Its mean may have a leading run axis.
        inputs : array_like, shape (step,), (step, input) or (run, step, input), optional
        times : array_like, shape (step,), optional
            Numbers, or dates or durations, which count in seconds. A row at the same time as the one
            before only updates. Without times, ``dt`` is 1.
        start_time : optional
            When the prior holds. By default the first of `times`, or 0 without them.
        engine : {"auto", "compiled", "numpy"}, optional
            ``auto`` compiles unless the graph is too large for that to pay. What cannot be traced
            still runs, more slowly and with a warning.
        smooth : bool, optional
            Add the Rauch-Tung-Striebel smoother's ``smoothed_estimate`` and ``smoothed_covariance``.
        components : bool, optional
            Add the weights, means and covariances of a mixture's components.
        workers : int, optional
            The most threads for a compiled batch. By default one for each core.

        Returns
        -------
        xarray.Dataset
            ``estimate`` (step, state), ``covariance`` (step, state, state_other), ``innovation``
            (step, output), and ``nis``, ``log_likelihood``, ``backed_out``, ``gated`` and ``status``
            (step). There is one more step than rows. A batch adds a leading ``run``.
        """
        batch.check_problem(self, model, prior, engine)
        workers = None if workers is None else checks.count(workers, "workers")
        log = batch.Log.checked(model, measurements, prior, inputs, times, start_time)
        result = batch.run(
            self, model, log, smooth=bool(smooth), components=bool(components), engine=engine, workers=workers
        )
        if isinstance(measurements, xr.DataArray | xr.Dataset) and measurements.sizes.get("run") == log.runs:
            result = result.assign_coords(run=measurements["run"].values)
        return result

    def start(self, model: Model, prior: Gaussian, *, engine: Engine = "auto", start_time: float = 0.0) -> LiveFilter:
        """Begin filtering one step at a time.

        Parameters
        ----------
        model : Model
        prior : Gaussian
            With a mean of shape (n,).
        engine : {"auto", "compiled", "numpy"}, optional
        start_time : float, optional
            The ``t`` at which the prior holds.

        Returns
        -------
        LiveFilter
        """
        batch.check_problem(self, model, prior, engine)
        return LiveFilter(self, model, prior, engine, start_time)
