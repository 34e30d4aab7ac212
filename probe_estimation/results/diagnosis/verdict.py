"""Putting a result to the tests, and saying in sentences what they found."""

import textwrap
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.listing import MAX_ROWS, Listing
from probe_estimation.data.labels import of_same_labels
from probe_estimation.estimators.recursion import Status
from probe_estimation.model.units import split_name
from probe_estimation.results import by_block
from probe_estimation.results.diagnosis.columns import Columns, Reader, reference_columns
from probe_estimation.results.diagnosis.innovations import Innovations, standardized
from probe_estimation.results.diagnosis.suspicions import BAND, of_output, of_shared_rows, of_state
from probe_estimation.results.frames import deviations
from probe_estimation.results.schema import by_run, check_result, listed

FALSE_ALARMS = 0.02  # The chance that a right model is given any problem. All the tests of a log share it equally.
MEASURES = ["readings", "size", "bias", "autocorrelation", "outliers", "input_correlation"]
SCORES = ["rmse", "coverage", "half_width"]


@attrs.frozen(eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for a summary, or draw it with `plots.diagnosis`.

    Attributes
    ----------
    problems : list of str
        One entry for each problem, with the name that it concerns and a cure. It is empty if nothing was found.
    outputs : pandas.DataFrame
        For each output: the number of ``readings`` that were used; the ``size`` of the innovations against that
        expected, which should be 1; their ``bias`` as a share of their size; their largest ``autocorrelation``; the
        share of ``outliers`` beyond 3.5 standard deviations; and the largest ``input_correlation``.
    states : pandas.DataFrame
        For each state of the reference: the ``rmse``, the ``coverage`` of the 95% band and its mean ``half_width``.
    series : xarray.Dataset
        The standardised ``innovation`` by step, its ``autocorrelation`` by lag, and with a reference each state's
        ``error`` and ``half_width``.
    """

    problems: list[str]
    outputs: pd.DataFrame
    states: pd.DataFrame
    series: xr.Dataset

    def __repr__(self) -> str:
        tables = [_listing(table).text() for table in (self.outputs, self.states) if len(table)]
        problems = [textwrap.fill(each, 100, initial_indent="- ", subsequent_indent="  ") for each in self.problems]
        return "\n".join([*tables, *(problems or ["No problem was found."])])


def _listing(table: pd.DataFrame) -> Listing:
    shown = table.head(MAX_ROWS).dropna(axis=1, how="all")
    rows = [
        (repr(name), *(f"{each:.3g}" if each < 1e3 else f"{each:.0f}" for each in row))
        for name, *row in shown.itertuples()
    ]
    return Listing(f"By {table.index.name}", [("", *shown.columns), *rows])


def diagnose(result: xr.Dataset, inputs: Any = None, reference: Any = None, *, times: str | None = None) -> Diagnosis:
    """Test whether a model suits its log, and say what to mend.

    If the model is right, each output's innovations have the size that the filter expected, have no bias and no heavy
    tails, and are correlated neither with each other nor with the inputs. A fault is reported if it is large enough to
    matter and too large for chance, so that a right model is given any problem in at most about 2% of its logs.

    Parameters
    ----------
    result : xarray.Dataset
        From a run, a batch, or one pipeline and setup of a study. The runs of a batch are pooled.
    inputs : table or array_like, optional
        As given to the run, or any other signal that might explain the errors, such as a temperature. Of a table that
        has the model's inputs, only those are read. Leave out a signal that was computed from the same row's reading.
    reference : table or array_like, optional
        True values, in columns named after some of the states, with NaN for gaps. For a batch, this and `inputs` may
        be lists with a table for each run.
    times : str, optional
        The tables' column of times. It is needed only if their rows are not the result's, and its name is unusual.

    Returns
    -------
    Diagnosis

    Notes
    -----
    Passing proves no band right: an error that the filter takes for a change of the state shows only against a
    reference. Gated readings are left out. If outputs are read together and their covariance keeps changing, their
    size is judged jointly, unless the run had ``keep=["covariance", "innovation_covariance"]``.
    """
    rows, inputs, reference = _rows_of(result), of_same_labels(inputs, result), of_same_labels(reference, result)
    outputs, innovations = rows["output"].values.tolist(), standardized(rows)
    drivers = {} if inputs is None else _inputs(inputs, rows, times)
    errors = {} if reference is None else _errors(reference, rows, times)
    series = xr.Dataset(errors, rows["innovation"].coords, rows.attrs)

    measures, correlations, scores, suspicions = {}, {}, {}, []
    for k, name in enumerate(outputs):
        measures[name], correlations[name], found = of_output(name, k, innovations, drivers, _is_gaussian(rows, name))
        suspicions += found
    for name in series["state"].values.tolist() if errors else ():
        scores[name], found = of_state(name, *(by_run(each.sel(state=name)) for each in errors.values()))
        suspicions += found
    jointly = of_shared_rows(innovations, outputs, all(_is_gaussian(rows, name) for name in outputs))

    level = FALSE_ALARMS / max(len(suspicions) + len(jointly), 1)
    confirmed = [each for each in suspicions if each.matters and each.chance < level]
    said = {each.kind for each in confirmed}
    confirmed += [each for each in jointly if each.matters and each.chance < level and each.kind not in said]

    series["innovation"] = xr.DataArray(innovations.values, dims=("run", "step", "output"))
    by_lag = {name: pd.Series(each, range(1, len(each) + 1)) for name, each in correlations.items()}
    series["autocorrelation"] = xr.DataArray(pd.DataFrame(by_lag), dims=("lag", "output"))
    return Diagnosis(
        [*_failures(rows, innovations), *(each.words for each in confirmed)],
        pd.DataFrame(measures.values(), pd.Index(measures, name="output"), MEASURES),
        pd.DataFrame(scores.values(), pd.Index(scores, name="state"), SCORES),
        series if "run" in rows.dims else series.isel(run=0),
    )


def _rows_of(result: Any) -> xr.Dataset:
    """Check a result, and leave out its prior."""
    check_result(result)
    if not {"innovation", "nis", "gated", "status"} <= result.keys() or not {"step", "output", "state"} <= {
        *result.dims
    }:
        raise ValueError(
            "result has no innovations by step and output. Give all that run returned, or a study that was run with "
            "keep='trajectories'."
        )
    for dim in set(result["nis"].dims) - {"run", "step"}:
        if result.sizes[dim] > 1:
            raise ValueError(f"result has {result.sizes[dim]} entries along {dim}. Pick one, as in .isel({dim}=0).")
        result = result.isel({dim: 0})
    if not result["step"].values.any():
        raise ValueError("result has no step but the prior. Select more of it.")
    result = result if "run" in result.dims else result.drop_vars("run", errors="ignore")
    return result.isel(step=slice(int(result["step"].values[0] == 0), None))


def _is_gaussian(rows: xr.Dataset, output: str) -> bool:
    """Tell whether the filter expected Gaussian readings. One of modes or of particles may expect outliers."""
    others = {"mode_probability", "effective_sample_size"} & rows.keys()
    return not others and output not in listed(rows, "noise_distributions")


def _inputs(inputs: Any, rows: xr.Dataset, times: str | None) -> Columns:
    own = listed(rows, "inputs")
    # A log also holds readings, and perhaps true states, with which even a right model's innovations are correlated.
    barred = {times, *rows["output"].values, *rows["state"].values}

    def choose(given: list[str]) -> list[str]:
        others = [name for name in given if name not in barred and split_name(name)[0].lower() not in ("t", "time")]
        return [name for name in own if name in given] or others

    unnamed = lambda count: own if len(own) == count else [f"u[{k}]" for k in range(count)]
    if not (found := Reader("inputs", choose, unnamed, times, held=True).columns(inputs, rows)):
        raise ValueError("inputs has no column of numbers besides times, outputs and states. Leave it out.")
    return found


def _errors(reference: Any, rows: xr.Dataset, times: str | None) -> dict[str, xr.DataArray]:
    """Return the estimate's error against the reference, and the half-width of its band."""
    found = reference_columns(reference, rows, rows["state"].values.tolist(), times)
    if (std := deviations(rows)) is None:
        raise ValueError("result has no band to compare with the reference. Run with keep='variance'.")
    truth = xr.DataArray(np.stack([*found.values()], axis=-1), {"state": [*found]}, ("run", "step", "state"))
    error = by_block.errors(rows[["estimate"]].sel(state=[*found]).assign(truth=truth))
    if "length" in rows.coords:
        error = error.where(rows["step"] <= rows["length"])
    return {"error": error, "half_width": BAND * std.sel(state=[*found]).broadcast_like(error)}


def _failures(rows: xr.Dataset, innovations: Innovations) -> Iterator[str]:
    if (failed := by_run(rows["status"]) == Status.NON_FINITE).any():
        yield (
            f"The estimate turned non-finite, first at step {rows['step'].values[failed.any(axis=0).argmax()]}. Check "
            "that the model is defined wherever the estimate reaches, or narrow the prior."
        )
    elif np.isnan(innovations.values).all() and not innovations.rejected.any():
        yield "No reading was used, so the estimate is only a prediction. Check the columns of the measurements."
