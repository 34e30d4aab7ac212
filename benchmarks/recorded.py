"""Wide priors on recorded logs: a cell's charge, and a car's heading. The test modules used here credit the data."""

import functools
import os
import sys
from pathlib import Path

import numpy as np
from estimators import quietly
from harness import best, heading, row

import probe_estimation as pe

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from recorded_cell import LOGS, TEN_PRIORS, cell_and_log, cell_prior, precise_cell_and_log, soc_errors
from recorded_navigation import drive, drive_error, drive_model, drive_prior

PIPELINES = {
    "F0 EKF": pe.Pipeline.preset("F0", "ekf"),
    "F0 CKF": pe.Pipeline.preset("F0"),
    "F4 CKF": pe.Pipeline.preset("F4"),
    "F4 CKF, damped": pe.Pipeline.preset("F4", back_out="damped"),
    "robust CKF": pe.Pipeline.preset("robust"),
}
UNKNOWN = 104  # degrees: the standard deviation of a heading that is equally likely to be anything


def on_recorded_data(section):
    @functools.wraps(section)
    def run():
        if folder := os.environ.get("PROBE_ESTIMATION_DATA"):
            return quietly(section, Path(folder))
        return print("\nThe recorded logs are left out: set PROBE_ESTIMATION_DATA to their folder.")

    return run


@on_recorded_data
def recorded(folder):
    columns = ("States", "Pipeline", "LA92", "US06", "HWFET")
    heading("Worst RMSE of the state of charge over ten priors (one run's time, against F4's)", *columns)
    for states, load in ((2, cell_and_log), (3, precise_cell_and_log)):
        start = cell_prior([0.705], states)
        prior, times = pe.Gaussian(start.mean[0], start.covariance), {}
        for name in LOGS:
            model, log = load(folder, name)
            data = {"inputs": log.current_A, "model": model, "measurements": log.voltage_V, "prior": prior}
            times[name] = best({key: functools.partial(each.run, **data) for key, each in PIPELINES.items()}, 0, 1)
        for label, pipeline in PIPELINES.items():
            errors = {name: soc_errors(folder, name, pipeline, TEN_PRIORS, states).max() for name in LOGS}
            ratios = {name: times[name][label] / times[name]["F4 CKF"] for name in LOGS}
            row(states, label, *(f"{errors[name]:.4f} ({ratios[name]:.1f})" for name in LOGS))


@on_recorded_data
def headings(folder):
    columns = ("Heading known", "Unknown, best of 8", "Unknown, worst of 8", "Time, known", "Time, unknown")
    heading("RMS error in the outages, in m, and time against F4's", "Drive", "Pipeline", *columns)
    model = drive_model()
    for number in (1, 2):
        log = drive(folder, number)
        known, *unknown = drive_prior(log, number), *(drive_prior(log, number, k, UNKNOWN) for k in range(0, 360, 45))
        for preset, rule in (("F0", "ekf"), ("robust", "ekf"), ("robust", "ckf")):
            error = functools.partial(drive_error, log=log, model=model)
            pipeline, f4 = (pe.Pipeline.preset(name, rule) for name in (preset, "F4"))
            errors = [error(pipeline, prior=prior) for prior in (known, *unknown)]
            jobs = {"F4": (f4, known), "known": (pipeline, known), "unknown": (pipeline, unknown[4])}
            times = best({key: functools.partial(error, each, prior=p) for key, (each, p) in jobs.items()}, 0, 1)
            ratios = (times[key] / times["F4"] for key in ("known", "unknown"))
            row(number, f"{preset} {rule.upper()}", errors[0], np.min(errors[1:]), np.max(errors[1:]), *ratios)
