"""Attitude and inertial navigation on recorded logs, against a hand-written NumPy filter and VQF."""

import functools
import itertools
import os
import sys
from pathlib import Path

import numpy as np
from harness import at_least, at_most, best, heading, row, wanted
from scipy.spatial.transform import Rotation

import probe_estimation as pe

PIPELINES = {"F0 EKF": pe.Pipeline.preset("F0", "ekf"), "F4 CKF": pe.Pipeline.preset("F4", "ckf")}
TARGETS = {"F0 EKF": 10, "F4 CKF": 3}


def navigation():
    if not (folder := os.environ.get("PROBE_ESTIMATION_DATA")):
        print("\nNavigation is left out: set PROBE_ESTIMATION_DATA to the folder of recorded logs.")
        return
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    for table in (whole_drive, wrong_headings, attitude):
        if wanted(table.__name__):
            table(Path(folder))


def whole_drive(folder):
    """Score both drives, and time the first, with the same 15-state model. All keep the covariance of every row."""
    from error_state_filter import error_state_filter
    from recorded_navigation import drive, drive_model, drive_prior

    model = drive_model()
    drives = [(log := drive(folder, number), drive_prior(log, number)) for number in (1, 2)]

    def by_hand(log, prior):
        return error_state_filter(log.times, log.imu, log.given, prior.mean, prior.covariance)[0]

    def ours(pipeline, log, prior):
        return pipeline.run(model, log.given, prior, inputs=log.imu, times=log.times).estimate.values[1:, :3]

    works = {"NumPy, by hand": by_hand} | {label: functools.partial(ours, each) for label, each in PIPELINES.items()}
    times = best({label: functools.partial(work, *drives[0]) for label, work in works.items()}, least=2)
    heading("Two drives: error in outages, in m", "Filter", "Drive 1", "Drive 2", "µs a row", "Speed-up", "Target")
    for label, work in works.items():
        errors = [log.outage_error(work(log, prior)) for log, prior in drives]
        ratio = times["NumPy, by hand"] / times[label]
        target = at_least(ratio, TARGETS[label]) if label in TARGETS else ""
        row(label, *errors, 1e6 * times[label] / len(drives[0][0].times), ratio, target)


def wrong_headings(folder):
    """Start the EKF from a wrong heading, with a deviation of that size, on two spaces."""
    from recorded_navigation import drive, drive_error, drive_model, drive_prior, invariant_drive_model

    turns = (90, -90, 170, -170)
    heading("Error in outages, in m, by the first heading's error", "Drive", "Space", *(f"{turn:+}°" for turn in turns))
    models = {"rotation": drive_model(), "se23": invariant_drive_model()}
    for number, (space, model) in itertools.product((1, 2), models.items()):
        log = drive(folder, number)
        priors = [drive_prior(log, number, turn, abs(turn)) for turn in turns]
        row(number, space, *(drive_error(PIPELINES["F0 EKF"], log, prior, model) for prior in priors))


def attitude(folder):
    """Score and time each trial. In the timed calls, neither side keeps covariances."""
    from probe_navigation import Attitude
    from recorded_navigation import TRIALS, trial
    from vqf import VQF

    model = Attitude().model()

    def theirs(dt, sensors):
        return VQF(dt).updateBatch(*sensors)["quat9D"]

    columns = ("VQF", "attitude, F0 EKF", "Truth inside 95%", "Target", "VQF's µs a row", "Ours", "Multiple", "Target")
    heading("Attitude: RMS of the total error and the inclination's, in degrees", "Trial", *columns)
    for name in TRIALS:
        log = trial(folder, name)
        prior = Attitude().prior(log.readings, log.gyro, log.times)
        ours = functools.partial(PIPELINES["F0 EKF"].run, model, log.readings, prior, inputs=log.gyro, times=log.times)
        sensors = [np.ascontiguousarray(each) for each in (log.gyro, *np.hsplit(log.readings, 2))]
        vqf = functools.partial(theirs, log.times[1] - log.times[0], sensors)
        times = best({"VQF": vqf, "ours": functools.partial(ours, keep=[])}, budget=0.2, least=1)
        result, multiple = ours(), times["ours"] / times["VQF"]
        found = (Rotation.from_quat(vqf(), scalar_first=True).as_rotvec(), result.estimate.values[1:, :3])
        errors = ["{:.2f}, {:.2f}".format(*log.errors(each)) for each in found]
        covered, speeds = log.coverage(result), [1e6 * each / len(log.times) for each in times.values()]
        row(name, *errors, covered, at_least(covered, 0.85), *speeds, multiple, at_most(multiple, 10))
