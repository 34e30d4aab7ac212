"""The worst error over ten wide priors, on P. Kollmeyer's recordings of a cell (doi:10.17632/wykht8y7tg.1)."""

import os
import sys
import warnings
from pathlib import Path

from harness import best, heading, row

import probe_estimation as pe

PIPELINES = {
    "F0 EKF": pe.Pipeline.preset("F0", "ekf"),
    "F0 CKF": pe.Pipeline.preset("F0"),
    "F4 CKF": pe.Pipeline.preset("F4"),
    "F4 CKF, damped": pe.Pipeline.preset("F4", back_out="damped"),
    "robust CKF": pe.Pipeline.preset("robust"),
}


def recorded():
    if not (folder := os.environ.get("PROBE_ESTIMATION_DATA")):
        print("\nThe recorded logs are left out: set PROBE_ESTIMATION_DATA to their folder.")
        return
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from recorded_cell import LOGS, TEN_PRIORS, cell_and_log, soc_errors

    def job(pipeline):
        model, log = cell_and_log(Path(folder), LOGS[0])
        prior = pe.Gaussian([0.705, 0], [0.3**2, 0.01**2])
        return lambda: pipeline.run(model, log.voltage_V, prior, inputs=log.current_A)

    heading("Worst RMSE of the state of charge", "Pipeline", "LA92", "US06", "HWFET", "Time, against F4")
    with warnings.catch_warnings(action="ignore", category=pe.EstimationWarning):
        times = best({label: job(pipeline) for label, pipeline in PIPELINES.items()})
    for label, pipeline in PIPELINES.items():
        with warnings.catch_warnings(action="ignore", category=pe.EstimationWarning):
            errors = [soc_errors(Path(folder), log, pipeline, TEN_PRIORS) for log in LOGS]
        row(label, *(f"{each.max():.4f}" for each in errors), times[label] / times["F4 CKF"])
