"""Bands on recorded logs: the cell of `recorded_cell`, and the robot of T. D. Barfoot's "Lost in the Woods"."""

import pandas as pd
from recorded_cell import _ocv

import probe_estimation as pe

CKF, EKF = pe.Pipeline(rule="ckf"), pe.Pipeline(rule="ekf")
CELL_PRIOR = pe.Gaussian([0.7, 0.0], std=[0.2, 0.03])
DISCHARGE = 7200.0  # s. The circuit's errors follow the charge and the temperature, so they last about a discharge.
TOLERANCES = {
    "series_resistance": pe.Uncertain(0.035, 0.01, time_constant=DISCHARGE),
    "rc_resistance": pe.Uncertain(0.052, 0.015, time_constant=DISCHARGE),
    "voltage_offset": pe.Uncertain(0.0, 0.02, time_constant=DISCHARGE),
}


def plain_cell(recorded):
    constants = {"series_resistance": 0.035, "rc_resistance": 0.052, "time_constant": 144.0, "measurement_std": 0.023}
    return pe.systems.Cell(ocv=_ocv(recorded), capacity=2.99732, **constants).model()


def entered(recorded, *cycles):
    """Return each drive cycle from its start, from a quarter of the way and from half way."""
    columns = {"voltage_V": "voltage", "current_A": "current", "soc_ref_fraction": "soc"}
    logs = [pd.read_csv(recorded / f"battery_{name}_25degC.csv").rename(columns=columns) for name in cycles]
    return [log[list(columns.values())][int(share * len(log)) :] for log in logs for share in (0, 0.25, 0.5)]


def cell_scores(model, logs):
    """Return the means over some logs of the RMSE, the coverage and the half-width of the state of charge."""
    results = (CKF.run(model, log, CELL_PRIOR, keep="variance") for log in logs)
    scores = [pe.diagnose(result, reference=log).states.loc["soc"] for result, log in zip(results, logs, strict=True)]
    return pd.DataFrame(scores).mean()


def fitted_cell(model, logs, *, floors=True):
    """Fit the three tolerances to the reference. With `floors`, the logs may widen them but not narrow them."""
    stated = {f"{name}.std": (each.std, None) for name, each in TOLERANCES.items()}
    options = {"parameters": list(stated), "bounds": stated if floors else None, "reference": logs, "max_iterations": 8}
    return pe.fit(CKF, model, logs, CELL_PRIOR, **options).model


def published_robot(recorded):
    noises = {"forward_noise": 0.021, "sideways_noise": 0.021, "heading_noise": 0.0286}
    landmarks = pd.read_csv(recorded / "robot_landmarks.csv")
    return pe.systems.Robot(
        landmarks=landmarks, sensor_offset=0.21901627, range_std=0.03, bearing_std=0.0259, **noises
    ).model()


def robot_run(recorded, number):
    """Return the arguments of a run, which starts at the true pose, and the rows of the truth that are valid."""
    names = {
        "measurements": ["time", "landmark", "range", "bearing"],
        "odometry": ["time", "speed", "turn_rate"],
        "truth": ["time", "x", "y", "heading", "valid"],
    }
    sightings, odometry, truth = (
        pd.read_csv(recorded / f"robot_run{number}_{part}.csv", header=0, names=names[part]) for part in names
    )
    prior = pe.Gaussian(truth[["x", "y", "heading"]].values[0], [1.0, 1.0, 0.1])
    return {"measurements": sightings, "prior": prior, "inputs": odometry, "times": "time"}, truth[truth.valid == 1]


def robot_scores(model, arguments, truth):
    return pe.diagnose(EKF.run(model, **arguments, keep="variance"), reference=truth).states


def fitted_robot(model, arguments, truth):
    noises = ["range_std", "bearing_std", "forward_noise", "sideways_noise", "heading_noise"]
    return pe.fit(EKF, model, **arguments, parameters=noises, reference=truth).model
