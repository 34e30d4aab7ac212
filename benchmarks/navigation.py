"""Attitude and inertial navigation on recorded logs, against a hand-written NumPy filter and VQF."""

import functools
import os
import sys
from pathlib import Path

import numpy as np
from harness import at_least, best, heading, row
from scipy.spatial.transform import Rotation

import probe_estimation as pe

PIPELINES = {"F0 EKF": pe.Pipeline.preset("F0", "ekf"), "F4 CKF": pe.Pipeline.preset("F4", "ckf")}
TARGETS = {"F0 EKF": 10, "F4 CKF": 3}


def navigation():
    if not (folder := os.environ.get("PROBE_ESTIMATION_DATA")):
        print("\nNavigation is left out: set PROBE_ESTIMATION_DATA to the folder of recorded logs.")
        return
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    whole_drive(Path(folder))
    attitude(Path(folder))


def whole_drive(folder):
    """Time the same 15-state model both ways. Each keeps the covariance of every row."""
    from error_state_filter import error_state_filter
    from recorded_navigation import drive, drive_model, drive_prior

    log, model = drive(folder, 1), drive_model()
    prior = drive_prior(log, 1)

    def ours(pipeline):
        return pipeline.run(model, log.given, prior, inputs=log.imu, times=log.times).estimate.values[1:, :3]

    works = {
        "NumPy, by hand": lambda: error_state_filter(log.times, log.imu, log.given, prior.mean, prior.covariance)[0]
    }
    works |= {label: functools.partial(ours, pipeline) for label, pipeline in PIPELINES.items()}
    times = best(works, least=2)
    heading(f"A drive of {len(log.times):,} rows", "Filter", "Error in outages, m", "µs a row", "Speed-up", "Target")
    for label, work in works.items():
        ratio = times["NumPy, by hand"] / times[label]
        target = at_least(ratio, TARGETS[label]) if label in TARGETS else ""
        row(label, log.outage_error(work()), 1e6 * times[label] / len(log.times), ratio, target)


def attitude(folder):
    """Score both trials, and time the first. Neither side keeps covariances."""
    from probe_navigation import Attitude
    from recorded_navigation import TRIALS, trial
    from vqf import VQF

    logs, model = [trial(folder, name) for name in TRIALS], Attitude().model()

    def ours(log):
        prior = Attitude().prior(log.readings, log.gyro, log.times)
        run = functools.partial(PIPELINES["F0 EKF"].run, model, log.readings, prior, inputs=log.gyro, times=log.times)
        return lambda: run(keep=[]).estimate.values[1:, :3]

    def theirs(log):
        sensors = [np.ascontiguousarray(each) for each in (log.gyro, *np.hsplit(log.readings, 2))]
        return lambda: VQF(log.times[1] - log.times[0]).updateBatch(*sensors)["quat9D"]

    def rotvecs(found):
        return found if found.shape[1] == 3 else Rotation.from_quat(found, scalar_first=True).as_rotvec()

    contenders = {"VQF": theirs, "attitude, F0 EKF": ours}
    times = best({label: contender(logs[0]) for label, contender in contenders.items()}, least=1)
    heading("Attitude: RMS of the total error and the inclination's, in degrees", "Filter", *TRIALS, "µs a row")
    for label, contender in contenders.items():
        errors = ["{:.2f}, {:.2f}".format(*log.errors(rotvecs(contender(log)()))) for log in logs]
        row(label, *errors, 1e6 * times[label] / len(logs[0].times))
