"""Every estimator on every shipped system, and `robust` against its references. All runs here are simulated."""

import functools
import math
import time
import warnings

import attrs
import numpy as np
from harness import at_most, best, heading, row

import probe_estimation as pe

BENDING = ("growth", "pendulum", "lorenz63")
# The number of runs and of particles. The last two systems have many states and many steps.
SIZES = {
    **dict.fromkeys(BENDING, (200, 10_000)),
    **dict.fromkeys(("battery", "terrain", "bearings_only", "reentry", "manoeuvring"), (200, 2_000)),
    **dict.fromkeys(("attitude", "inertial"), (8, 2_000)),
}
PIPELINES = {"F0 EKF": pe.Pipeline.preset("F0", "ekf")} | {
    name: pe.Pipeline.preset(name) for name in ("F0", "F4", "IPLF", "robust")
}


def quietly(work, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=pe.EstimationWarning), np.errstate(all="ignore"):
        return work(*arguments, **options)


@functools.cache
def studied(system, estimator):
    """Return a study of a system's default setup with seed 0, and its result."""
    study = pe.Study(system, {"only": estimator}, runs=SIZES[system][0])
    return study, quietly(study.run, workers=1)


def _microseconds(study, result):
    """Time a step, simulating and scoring included, on enough runs to hide a study's fixed cost."""
    steps = result.sizes["step"] - 1
    for work in (10_000, 200_000, 4_000_000):
        study = attrs.evolve(study, runs=max(work // steps, 1))
        seconds = min(_timed(study, keep="scores")[1] for _ in range(2))  # The first compiles.
        if seconds > 0.2:
            break
    return 1e6 * seconds / study.runs / steps


def _timed(study, **options):
    """Run a study on one thread. Return its result, and the processor time that it took."""
    start = time.process_time()
    return quietly(study.run, workers=1, **options), time.process_time() - start


def particles(system):
    return pe.ParticleFilter(SIZES[system][1])


def choosing():
    """Print the three tables of docs/choosing.md."""
    cells = {system: [_scores(system, each) for each in (*PIPELINES.values(), particles(system))] for system in SIZES}
    for place, title in enumerate(("RMS error", "ANEES", "Microseconds a step")):
        heading(title, "System", *PIPELINES, "Particles")
        for system, scores in cells.items():
            row(f"`{system}`", *(each[place] for each in scores))


def _scores(system, estimator):
    study, result = studied(system, estimator)
    summary, micro = quietly(pe.summarize, result), _short(_microseconds(study, result))
    if summary.failed_runs.item():
        return "fails", "fails", micro
    return _short(summary.rmse_rms.item(), 3), _short(summary.anees.item()), micro


def frequency():
    """Track a tone whose frequency wanders, from the cosine and the sine of its phase."""
    filters = {"CKF": PIPELINES["F0"], "F4": PIPELINES["F4"], "F4, damped": pe.Pipeline.preset("F4", back_out="damped")}
    filters["robust"] = PIPELINES["robust"]
    heading("RMS error of the frequency, in radians a step", "Case", *filters)
    cases = {"Precise readings": (0.1, 0.5, 0.1), "Noisy readings": (1.0, 0.5, 0.1), "A wide prior": (0.1, 1.0, 0.3)}
    for case, (noise, *spread) in cases.items():
        model = pe.Model(_advance, _tone, [0.0, 0.01], noise, states=["phase", "frequency"])
        prior = pe.Gaussian([0.0, 0.5], std=spread)
        study = pe.Study(pe.Scenario(model, prior, prior, 200, key_states=["frequency"]), filters, runs=500)
        errors = pe.summarize(quietly(study.run, keep="scores", workers=1)).rmse_rms
        row(case, *(_short(each) for each in errors.values.ravel()))


def _advance(x):
    return [x[0] + x[1], x[1]]


def _tone(x):
    return [np.cos(x[0]), np.sin(x[0])]


def _short(value, digits=2):
    rounded = float(f"{value:.{digits}g}")
    if rounded >= 1e6:
        return "over 1e6"
    return f"{rounded:,.0f}" if rounded >= 10 ** (digits - 1) else f"{rounded:.{digits}g}"


def bending():
    columns = ("RMSE", "Against particles", "ANEES", "Worst run's RMSE")
    heading("Over all 200 runs, steps and states", "System", "Filter", *columns)
    filters = {"F0": PIPELINES["F0"], "F4": PIPELINES["F4"], "robust": PIPELINES["robust"]}
    for system in BENDING:
        reference = math.sqrt(_mean_squares(system, particles(system)).mean())
        for label, each in (filters | {"robust, gh": pe.Pipeline.preset("robust", "gh")}).items():
            squares, anees = _mean_squares(system, each), quietly(pe.summarize, studied(system, each)[1]).anees.item()
            error = math.sqrt(squares.mean())
            row(system, label, error, error / reference, anees, math.sqrt(squares.max()))
        row(system, "particles", reference, 1, "", math.sqrt(_mean_squares(system, particles(system)).max()))


def _mean_squares(system, estimator):
    result = studied(system, estimator)[1].isel(step=slice(1, None))
    return np.square(result.estimate - result.truth).mean(["step", "state"], skipna=False).values


def robust():
    columns = ("RMS error", "Median", "95th percentile", "ANEES", "Failed runs", "Seconds")
    heading("The paper's 300 setups of 1,000 runs with EKF2: geometric means", "System", "Pipeline", *columns)
    for system in ("battery", "terrain"):
        for preset in ("F4", "robust"):
            study = pe.Study(system, {preset: pe.Pipeline.preset(preset, "ekf2")}, 300, 1000, "paper")
            result, seconds = _timed(study, keep="scores")
            summary = pe.summarize(result)
            scores = [summary[name].values for name in ("rmse_rms", "rmse_median", "rmse_p95", "anees")]
            row(
                system,
                preset,
                *(math.exp(np.log(each).mean()) for each in scores),
                summary.failed_runs.sum().item(),
                seconds,
            )


def _lorenz96_rate(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def _lorenz96_step(x):
    h, a = 0.05, _lorenz96_rate(x)
    b = _lorenz96_rate(x + h / 2 * a)
    c = _lorenz96_rate(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + _lorenz96_rate(x + h * c))


def _every(stride):
    return lambda x: x[::stride]


def lorenz96():
    """Time `robust` against the CKF on many states, with unit noise on each reading and in the prior."""
    columns = ("CKF's RMSE", "robust's RMSE", "Time over the CKF's", "Target")
    heading("Lorenz 96, one run of 500 steps of 0.05", "States", "Observed", "Process noise", *columns)
    for n, every, noise in ((40, 1, 0.0), (40, 1, 1e-4), (40, 1, 1e-2), (20, 4, 1e-4)):
        rng = np.random.default_rng(1)
        track = [8 + rng.standard_normal(n)]
        for _ in range(800):  # The first 300 steps reach the attractor.
            track.append(_lorenz96_step(track[-1]) + math.sqrt(noise) * rng.standard_normal(n))
        truth, prior = np.array(track[301:]), pe.Gaussian(track[300] + rng.standard_normal(n), 1.0)
        model = pe.Model(_lorenz96_step, _every(every), noise, 1.0)
        z = (truth + rng.standard_normal(truth.shape))[:, ::every]
        works = {name: functools.partial(quietly, PIPELINES[name].run, model, z, prior) for name in ("F0", "robust")}
        errors = [math.sqrt(np.square(work().estimate.values[1:] - truth).mean()) for work in works.values()]
        times = best(works, budget=0, least=1)
        ratio = times["robust"] / times["F0"]
        row(n, n // every, noise, *errors, ratio, at_most(ratio, 20) if every == 1 else "")
