"""Programs as a user of the second release wrote them, for what that release added to the first."""

import functools
import subprocess

import numpy as np
import pandas as pd
from release.programs import RANGES, cart, cart_prior, variables

import probe_estimation as pe

TURNS = np.array([[0.1, 0.0, 0.4], [0.0, -0.2, 0.5], [0.3, 0.1, 0.2], [0.0, 0.0, 0.1]])
GRAVITIES = np.array([[0.1, 0.2, 0.97], [0.2, 0.1, 0.96], [np.nan] * 3, [0.25, 0.3, 0.9]])
DATES = np.datetime64("2025-05-01T12:00:00") + np.array([0, 1, 3, 4], "m8[s]")
SLOPE = pe.Table([0.0, 30.0, 50.0, 90.0], [0.0, 35.0, 58.0, 95.0], method="cubic")


# Pickles refer to these functions by name, so any Python loads them.
def turn(x, u, w, dt):
    return {"attitude": x.attitude * pe.Rotation.from_rotvec((u - x.bias + w) * dt)}


def gravity(x):
    return {"up": x.attitude.inv().apply([0.0, 0.0, 1.0])}


def coast(x, dt):
    return [x[0] + dt * x[1], x[1]]


def brake(x, dt, p):
    return [x[0] + dt * x[1], p.kept * x[1]]


def swing(x):
    return [x[1], -0.01 * x[0]]


def distance(x, p):
    return p.slope(x[0])


def gyro():
    return pe.Model(turn, gravity, [1e-3] * 3, 0.01, {"attitude": "rotation", "bias": 3}, outputs={"up": 3})


def gyro_prior():
    return pe.Gaussian({"bias": [0.0] * 3, "attitude": pe.Rotation.identity()}, std={"attitude": 0.2, "bias": 0.01})


def sled(transition=coast):
    parameters = {"kept": 0.5, "slope": SLOPE}
    return pe.Model(transition, distance, [1e-4, 1e-2], 0.25, ["position", "velocity"], parameters)


def switching():
    return pe.SwitchingModel({"coast": sled(), "brake": sled(brake)}, [[0.9, 0.1], [0.2, 0.8]])


def rotations(engine):
    kept = ["covariance", "predicted_estimate", "predicted_measurement", "innovation_covariance", "gain"]
    options = {"inputs": TURNS, "dt": 0.5, "keep": kept, "smooth": True, "engine": engine}
    return variables(pe.Pipeline("ekf").run(gyro(), GRAVITIES, gyro_prior(), **options))


def modes_and_forecast():
    pipeline = pe.Pipeline("ckf")
    result = pipeline.run(switching(), RANGES, cart_prior(), times=DATES, noise=[0.2, 0.3, np.nan, 0.1])
    return variables(result) | variables(pipeline.forecast(switching(), result, 2, dt=2.0), "ahead ")


def particles():
    return variables(pe.ParticleFilter(2000, seed=3).run(cart(), RANGES, cart_prior()))


def several_logs():
    tables = [pd.DataFrame({"time": [0.0, 1.0, 2.5, 3.0][:n], "z0": RANGES[:n]}) for n in (4, 2)]
    models = [cart().with_parameters(height=height) for height in (30.0, 31.0)]
    result = pe.Pipeline("ekf").run(models, tables, cart_prior(), times="time", keep="variance", smooth="iterated")
    return variables(result)


def single_precision_export():
    source, header = pe.export_c(pe.Pipeline("ekf"), sled(), cart_prior(), "sled", precision="single")
    source.with_name("drive.c").write_text(
        f'#include <stdio.h>\n#include "{header.name}"\n'
        "int main(void) { sled_filter f; float z = 51.2f; sled_init(&f);"
        " sled_predict(&f, 1, 0); sled_update(&f, &z, 0);"
        ' printf("%.3f %.3f %d", f.mean[SLED_STATE_POSITION], f.nis, f.gated); return 0; }\n'
    )
    subprocess.run(["gcc", "-std=c99", "drive.c", source.name, "-lm", "-o", "drive"], check=True)
    return {"printed": np.array(subprocess.check_output(["./drive"], text=True).split(), float)}


def live_filters():
    """Start a live filter of each kind, and take it some way."""
    stages = pe.Pipeline.preset("F4", "ckf", gain=pe.stages.ProbeGain(geometry=pe.stages.Simplex(turn=0.5)), gate=0.999)
    started = {
        "window": stages.start(sled(), cart_prior(), start_time=DATES[0], window=10.0),
        "switching": pe.Pipeline("ekf").start(switching(), cart_prior()),
        "robust": pe.Pipeline.preset("robust", mixture=pe.Mixture(3)).start(sled(), cart_prior()),
        "particles": pe.ParticleFilter(200).start(sled(), pe.Gaussian([44.0, 0.0], [0.5, 0.2])),
        "runge_kutta": pe.Pipeline("ekf").start(sled(pe.runge_kutta(swing, substeps=2)), cart_prior()),
        "rotation": pe.Pipeline("ekf").start(gyro(), gyro_prior()),
    }
    for name, live in started.items():
        carry_on(name, live, 0)
        carry_on(name, live, 1)
    return started


def carry_on(name, live, k):
    """Take the k-th row. The filter with a window gets its last reading late."""
    if name == "rotation":
        live.predict(0.5, u=TURNS[k])
        live.update(GRAVITIES[k])
    else:
        live.predict(1.0)
        live.update(51.2 + 0.4 * k, time=DATES[1] if (name, k) == ("window", 3) else None)
    return {"mean": live.mean, "covariance": live.covariance, "time": live.time, "nis": live.nis}


def live_rows():
    found = {name: carry_on(name, live, 3) for name, live in live_filters().items() if name != "robust"}
    return {f"{name} {key}": value for name, each in found.items() for key, value in each.items()}


PROGRAMS = {
    **{each.__name__: each for each in (modes_and_forecast, particles, several_logs, live_rows)},
    **{f"rotations-{engine}": functools.partial(rotations, engine) for engine in ("numpy", "compiled")},
    "c_caller-single": single_precision_export,
}
