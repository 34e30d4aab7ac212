"""How the cost grows: the whole paper, workers, runs, rows, table sizes, a plugin, and the mixture."""

import re
import tempfile
import warnings
from pathlib import Path

import attrs
import numpy as np
import peers
from harness import at_least, at_most, best, heading, isolated, row, seconds
from problems import problem

import probe_estimation as pe
from probe_estimation.paper import experiments

ROOT = Path(__file__).parents[1]


def whole_paper(workers):
    """Run the paper's four sweeps, compiling, simulating and scoring included. Return filter steps and seconds."""
    steps = []

    def work():
        for study in experiments.studies().values():
            results = study.run(keep="scores", workers=workers)
            pe.summarize(results)
            steps.append(results.rmse.size * (results.sizes["step"] - 1))

    with warnings.catch_warnings(action="ignore", category=pe.EstimationWarning):
        time = seconds(work)
    return sum(steps), time


def _filterpy_rate():
    """Return FilterPy's UKF steps a second, on the battery and the terrain in equal parts."""
    jobs = {name: peers.filterpy(problem(name), "ukf", *problem(name).log(20, 60)) for name in ("battery", "terrain")}
    return 2 * 1200 / sum(best(jobs, 2.0).values())


def paper():
    heading("The whole paper", "Workers", "Filter steps", "Seconds", "Peak MB", "Per core, times FilterPy", "Target")
    times = {}
    for workers in (1, 2):
        before = _filterpy_rate()
        (steps, times[workers]), memory = isolated(whole_paper, workers, cores=workers)
        ratio = steps / times[workers] / workers / max(before, _filterpy_rate())
        row(workers, f"{steps:,}", times[workers], memory, ratio, f"{at_least(ratio, 300)}; {at_least(ratio, 1000)}")
    row("2 against 1", "", "", "", times[1] / times[2], at_least(times[1] / times[2], 1.85))


def scaling():
    heading("Ten times the runs: terrain, F4 UKF, scores only", "Runs", "Seconds", "Ratio", "Target")
    studies = {
        runs: pe.Study("terrain", {"F4": pe.Pipeline.preset("F4", "ukf")}, runs=runs) for runs in (20_000, 200_000)
    }
    few, many = best({runs: lambda study=study: study.run(keep="scores") for runs, study in studies.items()}).values()
    row("20,000", few, "", "")
    row("200,000", many, many / few, at_most(many / few, 11))


def filter_command(arguments):
    """Run the command in this process, so that the peak memory is its own. Starting Python is left out."""
    from probe_estimation.cli import app

    pe.Pipeline, pe.read_log  # noqa: B018 (imports them)
    return seconds(lambda: app(arguments, standalone_mode=False))


def logs():
    heading("The filter command on a simulated CSV log, to netCDF", "Rows", "Seconds", "Peak MB", "Ratios", "Target")
    found = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "sensor.py").write_text(SENSOR)
        (folder / "job.toml").write_text(JOB)
        for rows in (1_000_000, 10_000_000):
            with (folder / "log.csv").open("w") as log:
                log.write("time,range\n")
                noise = np.random.default_rng(0).normal(50, 0.5, rows).tolist()
                log.writelines(f"{k / 10:.1f},{value:.4f}\n" for k, value in enumerate(noise))
            paths = [str(folder / each) for each in ("job.toml", "log.csv", "out.nc")]
            found.append(isolated(filter_command, ["filter", *paths[:2], "--out", paths[2]]))
    time, memory = np.divide(found[1], found[0])
    row("1,000,000", *found[0], "", "")
    row("10,000,000", *found[1], f"{time:.1f}, {memory:.1f}", at_most(max(time, memory), 11))


SENSOR = """
import numpy as np
import probe_estimation as pe

model = pe.Model(
    lambda x, dt: [x[0] + dt * x[1], 0.9 * x[1]], lambda x: np.hypot(x[0], 30), [1e-4, 1e-2], 0.25, outputs=["range"]
)
"""
JOB = """
model = "sensor.py:model"
prior = { mean = [40.0, 0.0], std = [5.0, 1.0] }
pipeline = { preset = "F4", back_out = "damped" }
log = { time = "time", measurements = { range = "range" } }
"""


def tables():
    heading("F4 CKF with a cubic table, microseconds a step", "Grid", "100 knots", "100,000 knots", "Ratio")
    z, prior, pipeline = np.zeros((256, 400, 1)), pe.Gaussian(0, 0.1), pe.Pipeline.preset("F4")
    for grid, warp in (("even", lambda x: x), ("uneven", np.sinh)):
        jobs = {}
        for knots in (100, 100_000):
            x = warp(np.linspace(-3, 3, knots))
            model = pe.Model(lambda x: x, pe.Table(x, np.tanh(x), method="cubic"), 1e-3, 0.01)
            jobs[knots] = lambda model=model: pipeline.run(model, z, prior)
        small, large = (1e6 * time / z.size for time in best(jobs).values())
        row(grid, small, large, large / small)


@attrs.frozen
class Turned(pe.SigmaPointRule):
    """The cubature points, turned so that no coordinate is zero."""

    def nodes(self, n):
        points, weights = pe.rules.Cubature().nodes(n)
        return points @ np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0], weights


def plugin():
    columns = ("Model", "ckf", "Tutorial", "Ratio", "Target", "Dense points", "Ratio")
    heading("F4 with a plugin's rule, 8,000 runs, microseconds a step", *columns)
    source = re.search(r"^```python [^\n]*\n(.*?)^```", (ROOT / "docs/tutorials/rule.md").read_text(), re.M | re.S)[1]
    exec(source, namespace := {"__name__": "tutorial"})
    for name in ("battery", "terrain"):
        log = problem(name).log(8000, 60)
        jobs = {rule: peers.ours(problem(name), rule, *log, "F4") for rule in ("ckf", namespace["Graded"](), Turned())}
        ckf, tutorial, dense = (1e6 * time / log[0].size for time in best(jobs).values())
        row(name, ckf, tutorial, tutorial / ckf, at_most(tutorial / ckf, 1.2), dense, dense / ckf)
