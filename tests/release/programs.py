"""Programs as a user of the release wrote them. Each runs in a copy of ``user/`` and returns its numbers by name."""

import contextlib
import functools
import importlib.util
import json
import pickle
import subprocess

import attrs
import numpy as np
import pandas as pd
from typer.testing import CliRunner

import probe_estimation as pe
from probe_estimation.cli import app

TIMES = [0.0, 0.5, 0.5, 1.5, 2.0, 2.5, 3.0]
READINGS = np.array([[9.8, 3.05], [9.1, 3.12], [np.nan, 3.1], [7.6, -3.08], [np.nan] * 2, [30, -3.05], [5.6, -3.09]])
INPUTS = np.array([[0.1, 0.3], [0.1, 0.3], [0.1, 0.3], [0.1, 0.4], [0.0, 0.4], [0.0, 0.1], [-0.1, 0.0]])
RANGES = [51.2, 52.0, np.nan, 54.4]


def module(name):
    spec = importlib.util.spec_from_file_location(f"users_{name}", f"{name}.py")
    loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded


@contextlib.contextmanager
def plugin():
    pe.register(hooks := module("plugin"))
    try:
        yield
    finally:
        pe.unregister(hooks)


def command(line):
    done = CliRunner().invoke(app, line, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def cart():
    move, sense = (lambda x, dt: [x[0] + dt * x[1], x[1]]), (lambda x, p: np.hypot(x[0], p.height))
    return pe.Model(move, sense, [1e-4, 1e-2], 0.25, states=["position", "velocity"], parameters={"height": 30.0})


def cart_prior():
    return pe.Gaussian([40.0, 0.0], [100.0, 4.0])


def rover_prior():
    return pe.Gaussian([10.0, 3.0, 1.5], [1.0, 0.04, 0.09])


def variables(result, prefix=""):
    """Take every variable and coordinate, with its dimensions in its name."""
    return {f"{prefix}{name}({', '.join(each.dims)})": each.values for name, each in result.variables.items()}


def beliefs(pipelines, engine):
    runs = {name: each.run(cart(), RANGES, cart_prior(), engine=engine) for name, each in pipelines.items()}
    return {f"{name} {key}": run[key].values[-1] for name, run in runs.items() for key in ("estimate", "covariance")}


def presets_and_rules():
    pipelines = {name: pe.Pipeline.preset(name, rule="ckf") for name in ("F0", "F1", "F2", "F3", "F4", "IPLF")}
    pipelines |= {rule: pe.Pipeline.preset("F4", rule) for rule in ("ekf", "ekf2", "ekf3", "gh", "ckf5")}
    turned = pe.stages.ProbeGain(geometry=pe.stages.Simplex(turn=0.5))
    square = pe.stages.ProbeRecalibration(geometry=[[1, 1], [1, -1], [-1, 1], [-1, -1]])
    pipelines["control"] = pe.Pipeline.preset("control", rule="ckf5")
    pipelines["custom"] = pe.Pipeline(pe.rules.Unscented(alpha=1.0), turned, square, "damped", predictor="ekf")
    pipelines["evolved"] = attrs.evolve(pe.Pipeline.from_dict(pipelines["custom"].to_dict()), rule="ckf")
    return beliefs(pipelines, "numpy")


def smoothed_log(engine):
    pipeline = pe.Pipeline.preset("F4", rule="ckf", gate=0.999)
    frame = pd.DataFrame(np.hstack([INPUTS, READINGS]), columns=["turn", "push", "range", "compass"]).iloc[:, ::-1]
    options = {"inputs": frame, "times": TIMES, "start_time": -0.5, "smooth": True, "engine": engine}
    return variables(pipeline.run(module("rover").model, frame, rover_prior(), **options))


def batch():
    prior = pe.Gaussian([[40.0, 0.0], [45.0, 1.0]], [[100.0, 1.0], [1.0, 4.0]])
    readings = np.array([RANGES, RANGES[::-1]])[..., None]
    return variables(pe.Pipeline(rule="ekf").run(cart().with_parameters(height=31.0), readings, prior, workers=1))


def live_filter():
    live = pe.Pipeline.preset("F1", rule="ekf", gate=0.999).start(module("rover").model, rover_prior(), start_time=2.0)
    fields = ("mean", "covariance", "time", "status", "innovation", "nis", "log_likelihood", "backed_out", "gated")
    history = []
    for dt, u, z in zip(np.diff(TIMES, prepend=-0.5), INPUTS, READINGS, strict=True):
        live.predict(dt, u=u)
        live.update(z)
        history.append([getattr(live, field) for field in fields])
    resumed = pickle.loads(pickle.dumps(live))
    resumed.update(READINGS[-1], u=INPUTS[0])
    return dict(zip(fields, zip(*history, strict=True), strict=True)) | {"resumed": resumed.mean}


def plugin_parts(engine):
    with plugin():
        clipped = {"name": "users_clipped", "limit": 0.5}
        pipelines = {
            "nodes": pe.Pipeline("users_graded", clipped, "users_both_ends", "users_volume"),
            "covariances": pe.Pipeline("users_tangent", "users_relinearized", back_out="users_inflated"),
            "factors": pe.Pipeline.preset("F4", rule="users_secant"),
        }
        return beliefs(pipelines, engine)


def plugin_system():
    with plugin():
        pe.testing.check_rule("users_graded", dimensions=[2])
        pe.testing.check_system("users_swing", compiled=False)
        assert "users_clipped" in command("plugins")
        return variables(pe.Study("users_swing", {"ekf": pe.Pipeline(rule="ekf")}, setups=2, runs=3, seed=4).run())


def paper_study(system):
    pipelines = {name: pe.Pipeline.preset(name, rule="ekf") for name in ("F0", "F1")}
    results = pe.Study(system, pipelines, setups=1, runs=8, seed="paper").run(keep="scores")
    ratio = pe.paired_ratio(results, "F1", "F0", resamples=20)
    return variables(results) | variables(pe.summarize(results), "summary ") | variables(ratio, "ratio ")


def cart_study():
    scenario = pe.Scenario(cart(), true_start=[40.0, 1.0], prior=[25.0, 1.0], steps=4, key_states=["position"])
    pipelines = {name: pe.Pipeline.preset(name, rule="ekf") for name in ("F0", "F1")}
    setups = [{"true_height": height, "process_noise": [1e-4, 1e-2]} for height in (30.0, 32.0)]
    return pe.Study(scenario, pipelines, setups, runs=3, seed=1)


def own_study():
    results = cart_study().run()
    for plot in (pe.plots.trajectory, pe.plots.nis, pe.plots.nees, pe.plots.tail):
        axis = plot(results, "position") if plot is pe.plots.trajectory else plot(results)
        assert axis.lines
    assert pe.plots.sweep(results, "true_height", "anees", ax=axis) is axis
    return variables(results)


def ready_systems():
    ground = pe.Table(([0, 50, 100], [0, 100]), [[5, 6], [17, 19], [18, 38]], beyond="hold")
    terrain = pe.systems.TerrainMap(elevation=ground, measurement_std=0.5, position_noise=1.0).model()
    noises = {"forward_noise": 0.02, "sideways_noise": 0.02, "heading_noise": 0.03}
    robot = pe.systems.Robot(landmarks=[[7, 4.0, 1.0]], range_std=0.03, bearing_std=0.03, **noises).model()
    run = functools.partial(pe.Pipeline(rule="ckf").run, engine="numpy")
    flight = run(terrain, [12.0, 13.5], pe.Gaussian([20.0, 40.0], 25.0), inputs=[[5.0, 1.0]] * 2)
    drive = run(robot, [[3.6, 0.2], [3.2, 0.1]], pe.Gaussian([0.0, 0.0, 0.0], 0.1), inputs=[[0.5, 0.1, 7]] * 2)
    return variables(flight, "terrain ") | variables(drive, "robot ")


def fitting():
    readings = np.cumsum(np.sin(np.arange(150.0) ** 2)) * 0.3 + np.cos(np.arange(150.0) ** 3)
    guess = pe.Model(lambda x, p: p.decay * x, lambda x: x, 1.0, 1.0, parameters={"decay": 0.5})
    names = ["decay", "process_noise", "measurement_noise"]
    found = pe.fit(pe.Pipeline(rule="ekf"), guess, readings, pe.Gaussian([0.0], 1.0), parameters=names)
    numbers = {"log_likelihood": found.log_likelihood, "converged": found.converged, "gated": found.gated}
    return numbers | found.values | {f"error of {name}": error for name, error in found.standard_errors.items()}


def reading_a_log():
    log = pe.read_log("rover.csv", ["range (mm)", "#3"], time="time", decimal=",", missing=["OVLD"])
    return variables(log) | {name: log.attrs[name] for name in ("delimiter", "header_row", "skipped_rows")}


def job(name):
    command(f"filter {name}.toml {name}.csv --out result.nc")
    command(f"filter {name}.toml {name}.csv --out result.csv --plot result.svg")
    table = pd.read_csv("result.csv")
    columns = {f"column {column}": table[column].to_numpy() for column in table}
    return variables(pe.load("result.nc")) | columns


def c_caller():
    command("export cell.toml --out cell")
    subprocess.run(["gcc", "-std=c99", "-Wall", "-Werror", "main.c", "cell.c", "-lm", "-o", "main"], check=True)
    return {"printed": np.loadtxt(subprocess.check_output(["./main"], text=True).splitlines())}


PROGRAMS = {
    **{each.__name__: each for each in (presets_and_rules, batch, live_filter, plugin_system, own_study)},
    **{each.__name__: each for each in (ready_systems, fitting, reading_a_log, c_caller)},
    **{f"smoothed_log-{engine}": functools.partial(smoothed_log, engine) for engine in ("numpy", "compiled")},
    **{f"plugin_parts-{engine}": functools.partial(plugin_parts, engine) for engine in ("numpy", "compiled")},
    **{f"paper_study-{system}": functools.partial(paper_study, system) for system in ("battery", "terrain")},
    **{f"job-{name}": functools.partial(job, name) for name in ("rover", "cell")},
}


def plain(value):
    """Turn an array into what JSON holds exactly. Dates and durations become their text."""
    array = np.asarray(value)
    return (array.astype(str) if array.dtype.kind in "mMOU" else array).tolist()


def contents(result):
    """Spell out all that a result holds, without the help of any file format."""
    parts = {
        name: [each.dims, each.dtype.kind.replace("O", "U"), name in result.coords, plain(each.values), each.attrs]
        for name, each in result.variables.items()
    }
    return json.loads(json.dumps({"variables": parts, "attributes": result.attrs}, default=plain))
