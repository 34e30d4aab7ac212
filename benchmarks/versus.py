"""Side by side with the peers: the answers, then the time of the public calls on one core."""

import math
import warnings

import attrs
import numpy as np
import peers
from harness import at_least, best, cpu_seconds, heading, isolated, row, wanted
from peers import PEERS
from problems import problem

import probe_estimation as pe

SMALL, RULES = ["battery", "terrain", "ring 6", "ring 15"], ["ekf", "ukf"]


def agreement():
    heading("Largest difference from our F0 estimate, in standard deviations", "Model", "Rule", *PEERS)
    for name in [*SMALL, "lorenz96 20", "dense 40"]:
        case = problem(name)
        for rule in (rule for rule in RULES if wanted(case.name, rule)):
            z, inputs = case.log(4, 60)
            ours = pe.Pipeline(rule).run(case.model, z, case.prior, inputs=inputs).isel(step=slice(1, None))
            deviations = np.sqrt(np.diagonal(ours.covariance.values, axis1=2, axis2=3))
            found = [np.asarray(adapter(case, rule, z, inputs)()) for adapter in PEERS.values()]
            gaps = [np.max(np.abs(means - ours.estimate.values) / deviations) for means in found]
            row(case.name, rule, *(f"{gap:.0e}" for gap in gaps))
            if np.nanmin(gaps) > 1e-3:
                raise SystemExit("No peer gives our answer, so the timings would not compare like with like.")


COLUMNS = ("Model", "Filter", "Ours", *PEERS, "Ratio", "Target")


def race(case, runs, steps, rule, targets, rivals=tuple(PEERS)):
    """Print a row for each of our filters, against the fastest of the peers' conventional ones with this rule.

    `targets` maps our (preset, rule) to the ratio that it should reach. Peers that loop in Python get a slice of
    the work, and are scaled.
    """
    if not (targets := {name: target for name, target in targets.items() if wanted(case.name, *name)}):
        return
    z, inputs = case.log(runs, steps)
    few = max(min(480, 60_000 // len(case.Q) ** 2), 8)
    shares = {"FilterPy": z[:8, : 4 * few if rule == "ekf" else few], "Stone Soup": z[:2, : few // 4]}
    logs = dict.fromkeys([*rivals, *targets], z) | shares | ({"kalman-py": z[:100]} if rule == "ukf" else {})
    jobs = {name: PEERS[name](case, rule, logs[name], inputs[: logs[name].shape[1]]) for name in rivals}
    jobs |= {(preset, own): peers.ours(case, own, z, inputs, preset) for preset, own in targets}
    per_step = lambda name, time: 1e6 * time / math.prod(logs[name].shape[:2])
    times = {name: per_step(name, time) for name, time in best(jobs, 0.5, least=1).items()}
    for name, target in targets.items():
        ratio, theirs = min(map(times.get, rivals)) / times[name], (times.get(peer, "") for peer in PEERS)
        row(case.name, " ".join(name).upper(), times[name], *theirs, ratio, at_least(ratio, target))


def batch(names=SMALL):
    heading("Batch of 8,000 runs of 60 steps, microseconds a step", *COLUMNS)
    for name in names:
        for rule in RULES:
            probed = {("F4", "ukf"): 8} if rule == "ukf" and name in ("battery", "terrain") else {}
            race(problem(name), 8000, 60, rule, {("F0", rule): 5} | probed)
    race(problem("typed_battery"), 8000, 60, "ukf", {("F4", "ukf"): 10})


def long(names=SMALL):
    heading("One run of 100,000 steps, microseconds a step", *COLUMNS)
    for name in names:
        for rule in RULES:
            race(problem(name), 1, 100_000, rule, {("F0", rule): 2})


def _live(case, preset, rule):
    live = pe.Pipeline.preset(preset, rule=rule).start(case.model, case.prior)
    if case.scenario.inputs is None:
        return lambda z, u: (live.predict(), live.update(z))
    return lambda z, u: (live.predict(u=u), live.update(z, u=u))


def _stream(step, z, inputs):
    rows = list(zip(z[0], inputs, strict=True))
    step(*rows[0])  # A filter that takes inputs compiles at its first step.
    return lambda: [step(reading, u) for reading, u in rows[1:]]


def live():
    heading("Live predict and update, microseconds", "Model", "Filter", "Ours", "FilterPy", "Ratio", "Target")
    for name, preset, rule, target in [("battery", "F4", "ukf", 30), *((name, "F0", "ekf", 12) for name in SMALL)]:
        case = problem(name)
        log, times = case.log(1, 1201), {"ours": [], "FilterPy": []}
        for _ in range(9):
            times["ours"].append(cpu_seconds(_stream(_live(case, preset, rule), *log)))
            times["FilterPy"].append(cpu_seconds(_stream(peers.filterpy_stepper(case, rule), *log)))
        ours, theirs = (min(each) / 1200 * 1e6 for each in times.values())
        row(case.name, f"{preset} {rule.upper()}", ours, theirs, theirs / ours, at_least(theirs / ours, target))


def _opaque(case):
    """Put the peers' own functions behind a conversion to floats that no trace can pass."""
    f, h = case.f, case.h
    return attrs.evolve(
        case.model,
        transition=lambda x, u: f(np, np.frombuffer(x), u),
        measurement=lambda x, u: h(np, np.frombuffer(x), u),
    )


def untraceable():
    heading("F0 UKF on an untraceable model, microseconds a step", "Model", "Ours", "FilterPy", "Ratio", "Target")
    for name in ("battery", "terrain", "ring 6"):
        case = problem(name)
        log = case.log(1, 1200)
        jobs = {
            "ours": peers.ours(case, "ukf", *log, model=_opaque(case)),
            "FilterPy": peers.filterpy(case, "ukf", *log),
        }
        with warnings.catch_warnings(action="ignore", category=pe.EstimationWarning):
            ours, theirs = (time / 1200 * 1e6 for time in best(jobs).values())
        row(case.name, ours, theirs, theirs / ours, at_least(theirs / ours, 1))


def first_call(name, library, runs):
    """Time the first call in a new process. Each library has been imported, and nothing has been compiled."""
    case = problem(name)
    z = case.h(np, case.prior.mean, [0, 0]) + np.zeros((runs, 60, 1))
    if library == "dynamax":
        return cpu_seconds(peers.dynamax(case, "ukf", z, np.zeros((60, 2))))
    return cpu_seconds(peers.ours(case, "ukf", z, np.zeros((60, 2)), "F4"))


def first(names=("battery", "terrain", "ring 6", "ring 9", "ring 15", "dense 24", "ring 40", "dense 40")):
    heading("First result in a new process, seconds", "Model", "Runs", "Our F4 UKF", "dynamax's UKF", "Ratio", "Target")
    for name in names:
        for runs in (1, 8000) if len(problem(name).Q) < 15 else (1,):
            ours, theirs = (isolated(first_call, name, library, runs)[0] for library in ("ours", "dynamax"))
            row(problem(name).name, f"{runs:,}", ours, theirs, theirs / ours, at_least(theirs / ours, 1))
