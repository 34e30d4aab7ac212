"""The pipeline: a filter's parts, and the calls that run them."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import attrs
import numpy as np
import xarray as xr

from probe_estimation.config.base import FilterConfig
from probe_estimation.config.pipeline_config import PRESETS, PipelineConfig
from probe_estimation.core import checks
from probe_estimation.core.listing import Listing
from probe_estimation.data.arguments import Data, Prior, checked_log, posed
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.scan import Engine, check_engine
from probe_estimation.registry import parts
from probe_estimation.running import batch, forecast
from probe_estimation.running.live import LiveFilter


class Filter(FilterConfig):
    """The base of `Pipeline`, of `ParticleFilter`, and of any filter of your own.

    A subclass is a frozen attrs class of options, with the method `estimator`. It gets everything else from here.
    """

    __slots__ = ()

    def run(
        self,
        model: AnyModel | Sequence[AnyModel],
        measurements: Any,
        prior: Prior | Sequence[Prior],
        *,
        inputs: Any = None,
        times: Any = None,
        dt: Any = None,
        start_time: Any = None,
        noise: Any = None,
        keep: str | Iterable[str] = "covariance",
        engine: Engine = "auto",
        smooth: bool | Literal["iterated"] = False,
        components: bool = False,
        workers: int | None = None,
        horizons: Iterable[int] | None = None,
    ) -> xr.Dataset:
        """Filter one log, or a batch of them.

        The prior is step 0. Each row drives the next step: predict, then update, both with its input.
        The labelled axes of xarray objects are matched by name and label, across all arguments.

        Parameters
        ----------
        model : Model or SwitchingModel, or a list with one for each run
        measurements : array_like, shape (step,), (step, output) or (run, step, output)
            NaN marks a missing component. Columns of xarray and pandas objects are matched to the
            model's `outputs` by name. A list of logs of any lengths is a batch, and then `inputs`,
            `times`, `dt`, `start_time` and `noise` may be lists too. A dict of tables holds the
            readings of several sensors, each with its own times.
        prior : Gaussian, or a list with one for each run
            Its mean and its covariance may have a leading run axis. A function of ``p`` may stand for it.
        inputs : array_like, shape (step,), (step, input) or (run, step, input), optional
            Or a table with its own times, or a dict of such tables. By default the columns of
            `measurements` that the model names as inputs. An input may be NaN in a row that does not use it.
        times : str or array_like, shape (step,) or (run, step), optional
            Numbers, or dates or durations, which count in seconds; or the name of the column or index
            that holds them. A row at the same time as the one before only updates.
        dt : float or duration, optional
            The length of every step, in place of `times`. Without either, it is the default of the
            transition's ``dt`` if that has one, and otherwise 1.
        start_time : optional
            When the prior holds. By default the first of `times`, or 0 without them.
        noise : array_like, shape (step,), (step, output) or (step, output, output), optional
            Each row's own covariance, in place of the model's `measurement_noise`: a variance, a
            diagonal or a matrix, in squared units. A batch may put the run first.
        keep : str or list of str, optional
            Which optional variables to compute: ``covariance``, ``variance``, ``predicted_estimate``,
            ``predicted_covariance``, ``predicted_measurement``, ``innovation_covariance`` and ``gain``.
            With many states, ``"variance"`` or ``[]`` saves most of the memory.
        engine : {"auto", "compiled", "numpy"}, optional
            ``auto`` compiles unless the graph is too large for that to pay. What cannot be traced
            still runs, more slowly and with a warning.
        smooth : bool or "iterated", optional
            Add the Rauch-Tung-Striebel smoother's ``smoothed_estimate``, with ``smoothed_covariance``
            or ``smoothed_variance`` as `keep` says. ``"iterated"`` linearises again about the smoothed
            track until that settles.
        components : bool, optional
            Add the weights, means and covariances of a mixture's components.
        workers : int, optional
            The most threads for a compiled batch. By default one for each core.
        horizons : list of int, optional
            Add each reading as it was predicted so many rows before, given the inputs since: ``horizon_measurement``
            (step, horizon, output) and ``horizon_covariance``. A row costs as many predictions as the longest has rows.

        Returns
        -------
        xarray.Dataset
            ``estimate`` (step, state), ``covariance`` (step, state, state_other), ``innovation``
            (step, output), and ``nis``, ``log_likelihood``, ``backed_out``, ``gated`` and ``status``
            (step). There is one more step than rows; `to_frame` gives a table with one row for each.
            A batch adds a leading ``run``, and a switching model ``mode_probability`` (step, mode).
        """
        check_engine(engine)
        workers = None if workers is None else checks.count(workers, "workers")
        models, log = checked_log(model, prior, Data(measurements, inputs, times, dt, start_time, noise))
        options = {"engine": engine, "workers": workers, "horizons": horizons}
        return batch.run(self, models, log, keep=keep, smooth=smooth, components=bool(components), **options)

    def forecast(
        self,
        model: AnyModel | Sequence[AnyModel],
        result: xr.Dataset,
        steps: int | None = None,
        *,
        inputs: Any = None,
        times: Any = None,
        dt: Any = None,
        confidence: float = 0.95,
        engine: Engine = "auto",
    ) -> xr.Dataset:
        """Carry a result ahead from its last mean and covariance, without further readings.

        Parameters
        ----------
        model : Model or SwitchingModel, or a list with one for each run
        result : xarray.Dataset
            From `run`.
        steps : int, optional
            By default as many as there are `times` or `inputs`.
        inputs, times, dt, engine
            Of the steps ahead, as for `run`. A result with times needs `times` or `dt`.
        confidence : float, optional
            The probability that a Gaussian puts inside each band.

        Returns
        -------
        xarray.Dataset
            Step 0 is the result's last. ``estimate`` and ``covariance`` have the band from ``estimate_low``
            to ``estimate_high``. ``predicted_measurement`` and ``innovation_covariance``, which includes
            the measurement noise, have the band from ``measurement_low`` to ``measurement_high``.
        """
        models, _ = posed(model, states=np.ravel(getattr(result, "state", "x0")).tolist())
        present = forecast.end_of(result, self, models)
        if "time" in result.coords and times is None and dt is None:
            raise ValueError("dt is not given, but the result has times. Give dt, or the times of the steps ahead.")
        options = {"inputs": inputs, "times": times, "dt": dt, "confidence": confidence, "engine": engine}
        return forecast.forecast(self, models, present, steps, from_result=True, **options)

    def start(
        self, model: AnyModel, prior: Prior, *, engine: Engine = "auto", start_time: Any = 0.0, window: Any = None
    ) -> LiveFilter:
        """Begin filtering one step at a time.

        Parameters
        ----------
        model : Model or SwitchingModel
        prior : Gaussian
            With a mean of shape (n,). A function of ``p`` may stand for it.
        engine : {"auto", "compiled", "numpy"}, optional
        start_time : float or date, optional
            The ``t`` at which the prior holds. From a date, ``t`` counts in seconds.
        window : float or duration, optional
            How far back to remember, in the unit of ``dt``. Within that the filter can take a late
            reading at its own time, and smooth.

        Returns
        -------
        LiveFilter
        """
        check_engine(engine)
        return LiveFilter(self, model, prior, engine, start_time, window)


@attrs.frozen(repr=False)
class Pipeline(PipelineConfig, Filter):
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
    gating : {"row", "output"}, optional
        What the `gate` judges. With "output", each reading is judged on its own, and the rest of its row is used.
        A result then marks the readings in ``rejected``, (step, output).
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in ({"gating": "row"} | state).items():  # Old pickles lack it.
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        """Write the shortest call that makes this pipeline, from a preset if that helps."""
        own, calls = self.to_dict(), []
        for preset in (None, *PRESETS):
            usual = (Pipeline() if preset is None else Pipeline.preset(preset, self.rule)).to_dict()
            changed = [name for name in own | usual if name == "rule" or own.get(name) != usual.get(name)]
            arguments = [f"{name}={_brief(own.get(name), getattr(self, name))!r}" for name in changed]
            calls.append(f"Pipeline{f'.preset({preset!r}, ' if preset else '('}{', '.join(arguments)})")
        return min(calls, key=len)

    def _repr_html_(self) -> str:
        return Listing(repr(self), [(name, str(part)) for name, part in self.to_dict().items()]).html()


def _brief(description: Any, part: Any) -> Any:
    """Leave out of a part's description the options that are at their defaults."""
    if not isinstance(description, dict):
        return description
    try:
        usual = parts.plain(parts.arguments_of(type(part)()))
    except (TypeError, ValueError):  # The part has an option without a default.
        return description
    changed = {name: value for name, value in description.items() if name not in usual or value != usual[name]}
    return changed["name"] if changed.keys() == {"name"} else changed
