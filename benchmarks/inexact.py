"""Models that are not exact: bands on recorded logs, false alarms of `diagnose`, and the cost of `Uncertain`."""

import functools

import attrs
import numpy as np
import pandas as pd
from estimators import quietly
from harness import at_least, at_most, best, heading, row
from recorded import on_recorded_data
from recorded_cell import LOGS
from recorded_inexact import (
    CELL_PRIOR,
    CKF,
    DISCHARGE,
    EKF,
    TOLERANCES,
    cell_scores,
    entered,
    fitted_cell,
    fitted_robot,
    plain_cell,
    published_robot,
    robot_run,
    robot_scores,
)

import probe_estimation as pe

SIMULATED_LOGS = 200


def inexact():
    bands()
    quietly(alarms)
    uncertain()


@on_recorded_data
def bands(folder):
    heading("The recorded cell, as means over nine entries", "Model", "Coverage", "RMSE", "Half-width", "Target")
    plain, logs = plain_cell(folder), entered(folder, *LOGS)
    stated = plain.with_parameters(**TOLERANCES)

    def show(label, scores, *, judged=True):
        row(label, scores.coverage, scores.rmse, scores.half_width, at_least(scores.coverage, 0.88) * judged)

    show("Constants taken as exact", cell_scores(plain, logs), judged=False)
    show("Stated tolerances", cell_scores(stated, logs))
    for floors, label in ((True, "widened"), (False, "fitted freely")):
        show(f"Tolerances {label} on all three cycles", cell_scores(fitted_cell(stated, logs, floors=floors), logs))
        folds = []
        for name in LOGS:
            model = fitted_cell(stated, entered(folder, *(each for each in LOGS if each != name)), floors=floors)
            folds.append(cell_scores(model, entered(folder, name)))
        each = ", ".join(f"{fold.coverage:.2f}" for fold in folds)
        show(f"Tolerances {label} on two, scored on the third ({each})", pd.DataFrame(folds).mean())

    heading("The recorded robot, on run 2", "Noises, and state", "Coverage", "RMSE", "Half-width", "Target")
    published = published_robot(folder)
    for label, model in (("Published", published), ("Fitted on run 1", fitted_robot(published, *robot_run(folder, 1)))):
        for state, scores in robot_scores(model, *robot_run(folder, 2)).iterrows():
            show(f"{label}, {state}", scores, judged=model is not published)


def _cell():
    curve = lambda soc: 3.3 + 0.9 * soc - 0.1 * soc**2
    constants = {"series_resistance": 0.035, "rc_resistance": 0.052, "time_constant": 144.0, "measurement_std": 0.023}
    return pe.systems.Cell(ocv=curve, capacity=3.0, **constants).model().with_parameters(**TOLERANCES)


def _right_models():
    """Yield a label, a pipeline and a scenario whose truth is the filter's own model."""
    rng, start = np.random.default_rng(0), pe.Gaussian([0.0, 0.0], [4.0, 1.0])
    cart = pe.Model(lambda x, u: [x[0] + 0.1 * x[1], 0.9 * x[1] + u[0]], lambda x: x, [0.01, 0.04], [0.25, 0.1])
    for rows in (30, 300, 3000):
        pushed = pe.Scenario(cart, start, start, inputs=rng.standard_normal(rows))
        yield f"A cart with two sensors, {rows:,} rows", EKF, pushed
    pushed = pe.Scenario(cart, start, start, inputs=np.sin(np.arange(300) / 20))
    yield "The cart, with a gate of 0.99", attrs.evolve(EKF, gate=0.99), pushed
    calm = cart.with_parameters(process_noise=[0.01, 0.001])
    modes = pe.SwitchingModel(
        {"calm": calm, "rough": calm.with_parameters(process_noise=1.0)}, [[0.95, 0.05], [0.3, 0.7]]
    )
    yield "The cart, switching between two noises", EKF, attrs.evolve(pushed, model=modes)
    currents = np.repeat(rng.normal(-1, 2, 100), 10)
    yield "A cell with three uncertain parameters", CKF, pe.Scenario(_cell(), CELL_PRIOR, CELL_PRIOR, inputs=currents)
    noises = dict.fromkeys(["forward_noise", "sideways_noise", "heading_noise", "range_std", "bearing_std"], 0.03)
    robot = pe.systems.Robot(landmarks=[[1, 0, 0], [2, 6, 0], [3, 0, -7]], **noises).model()
    pose, rows = pe.Gaussian([3.0, 0.0, np.pi / 2], 0.01), np.arange(300)
    inputs = np.column_stack([np.full(300, 0.6), np.full(300, 0.2), 1 + rows % 3])
    yield "A robot among three landmarks", EKF, pe.Scenario(robot, pose, pose, inputs=inputs, times=0.3 * rows)


def alarms():
    heading(f"Share of {SIMULATED_LOGS} simulated logs of a right model that get a problem", "Model", "Share", "Target")
    for label, pipeline, scenario in _right_models():
        study = pe.Study(scenario, {"filter": pipeline}, runs=SIMULATED_LOGS, seed=1)
        world = study.run(workers=1, progress=False).isel(pipeline=0, setup=0)
        readings = world.measurement.values[:, 1:]
        batch = pipeline.run(scenario.model, readings, scenario.prior, inputs=scenario.inputs, times=scenario.times)
        found = [pe.diagnose(batch.isel(run=k), scenario.inputs, world.truth[k]) for k in range(SIMULATED_LOGS)]
        share = float(np.mean([bool(each.problems) for each in found]))
        row(label, share, at_most(share, 0.05))


def _cell_by_hand(p):
    center, std = (np.array([getattr(each, part) for each in TOLERANCES.values()]) for part in ("value", "std"))

    def transition(x, u, dt):
        soc, polarization, _, rc_resistance, _ = x
        settled, drifted = -np.expm1(-dt / p.time_constant), center + np.exp(-dt / DISCHARGE) * (x[2:] - center)
        moved = [soc + u[0] * dt / (3600 * p.capacity), polarization + settled * (rc_resistance * u[0] - polarization)]
        return [*moved, *drifted]

    def process_noise(dt):
        remembered = -p.time_constant / 2 * np.expm1(-2 * dt / p.time_constant)
        gained = -np.expm1(-2 * dt / DISCHARGE) * std**2
        return [p.soc_noise**2 * dt, p.polarization_noise**2 * remembered, *gained]

    voltage = lambda x, u: p.ocv(x[0]) + x[1] + x[2] * u[0] + x[4]
    prior = pe.Gaussian([*CELL_PRIOR.mean, *center], std=[*CELL_PRIOR.std, *std])
    return pe.Model(transition, voltage, process_noise, p.measurement_std**2), prior


def uncertain():
    heading("Time with uncertain parameters, against the same states by hand", "Work", "Ratio", "Largest difference")
    declared, rng = _cell(), np.random.default_rng(0)
    contenders = {"declared": (declared, CELL_PRIOR), "by hand": _cell_by_hand(declared.parameters)}
    current = rng.standard_normal(50_000)
    voltage = 3.9 + 0.035 * current + 0.02 * rng.standard_normal(len(current))

    def batch(model, prior, rows):
        return CKF.run(model, voltage[:rows], prior, inputs=current[:rows], keep="variance").estimate.values[-1]

    started = functools.cache(CKF.start)

    def live(model, prior):
        running = started(model, prior)
        running.reset(prior)
        for z, u in zip(voltage[:10_000].tolist(), current.tolist(), strict=False):
            running.predict(1.0, u)
            running.update(z)
        return running.mean

    works = {f"A log of {rows:,} rows": functools.partial(batch, rows=rows) for rows in (50_000, 500)}
    for label, work in (works | {"10,000 live steps": live}).items():
        jobs = {name: functools.partial(work, *each) for name, each in contenders.items()}
        times = best(jobs, 0.3)
        row(label, times["declared"] / times["by hand"], float(np.abs(jobs["declared"]() - jobs["by hand"]()).max()))
