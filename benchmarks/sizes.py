"""Filters of real size: 8 to 300 states, and hundreds of outputs."""

import peers
from harness import at_least, at_most, best, heading, isolated, row
from problems import problem
from versus import COLUMNS, race

from probe_estimation.compiler.lowering.machine import host

STEPS = {8: 30_000, 15: 10_000, 40: 2000, 100: 500}
RUNS = 40  # in a batch, which shares the steps of the single run
RIVALS = ("dynamax", "kalman-py", "FilterPy")  # Stone Soup takes several times as long as FilterPy.


def large():
    """Time F0 EKF against the peers' EKFs, and F0 UKF and F4 CKF against their UKFs."""
    heading("One run, microseconds a step", *COLUMNS)
    for n, steps in STEPS.items():
        for case in (problem(f"ring {n}"), problem(f"dense {n}")):
            race(case, 1, steps, "ekf", {("F0", "ekf"): 2 if n <= 15 else 1.5 if has_avx512() else 1.2}, RIVALS)
            race(case, 1, steps // 2, "ukf", {("F0", "ukf"): 2.5, ("F4", "ckf"): 1.3 if n < 100 else 0.7}, RIVALS)
    for n in (20, 36):
        race(problem(f"lorenz96 {n}"), 1, 5000, "ekf", {("F0", "ekf"): 1.5}, RIVALS)


def has_avx512():
    return host().width == 8


def batches():
    filters = (("F0", "ekf"), ("F0", "ukf"), ("F4", "ckf"))
    heading(f"A step in a batch of {RUNS} runs, over a step of one run", "Model", *map(" ".join, filters), "Target")
    for n, steps in STEPS.items():
        for case in (problem(f"ring {n}"), problem(f"dense {n}")):
            ratios = [_batch_over_single(case, steps, *name) for name in filters]
            row(case.name, *ratios, at_most(max(ratios), 1))


def _batch_over_single(case, steps, preset, rule):
    z, inputs = case.log(1, steps)
    shapes = {"one": (1, steps), "batch": (RUNS, steps // RUNS)}
    jobs = {
        name: peers.ours(case, rule, z.reshape(*shape, -1), inputs[: shape[1]], preset)
        for name, shape in shapes.items()
    }
    times = best(jobs, 0.3, least=1)
    return times["batch"] / times["one"]


def first_run(name, steps):
    """Filter once, so that the process's peak memory can be read. That includes Python, the imports and compiling."""
    peers.ours(problem(name), "ekf", *problem(name).log(1, steps))()


def huge():
    heading("F0 EKF, microseconds a step", "Model", "Ours", "FilterPy", "Ratio", "Target", "Extra MB", "Target")
    for name, steps in (("ring 300", 300), ("dense 300", 300), ("dense 12 300", 300)):
        case = problem(name)
        log = case.log(1, steps)
        jobs = {"ours": peers.ours(case, "ekf", *log), "FilterPy": peers.filterpy(case, "ekf", *log)}
        ours, theirs = (1e6 * time / steps for time in best(jobs, least=1).values())
        _, memory = isolated(first_run, name, steps)
        memory -= 8e-6 * steps * len(case.Q) ** 2
        row(case.name, ours, theirs, theirs / ours, at_least(theirs / ours, 1), memory, at_most(memory, 1000))
