"""Noise that is not Gaussian: what an update costs, and what it gains on a recorded drive."""

import numpy as np
from estimators import quietly
from harness import at_most, best, heading, row
from recorded import on_recorded_data

import probe_estimation as pe

NOISES = {
    "Gaussian": 1.0,
    "mixture": pe.noise.GaussianMixture([0.9, 0.1], [0.0, 3.0], [1.0, 25.0]),
    "Student-t": pe.noise.StudentT(1.0, 4),
}


def distributions():
    """Time updates alone, on rows at one instant, with simulated readings of which a tenth are outliers."""
    columns = (f"{name} (µs)" for name in NOISES)
    heading("An update with a distribution", "States, outputs", "Filter", *columns, "Mixture / Gaussian", "Target")
    rng, steps = np.random.default_rng(0), 100_000
    for n, q, preset, rule in ((2, 1, "F0", "ekf"), (8, 1, "F0", "ekf"), (4, 2, "F4", "ckf"), (8, 6, "F0", "ekf")):
        H, pipeline, prior = rng.normal(size=(q, n)), pe.Pipeline.preset(preset, rule), pe.Gaussian(np.zeros(n), 1.0)
        z = np.where(rng.random((steps, q)) < 0.1, rng.normal(3, 5, (steps, q)), rng.normal(size=(steps, q)))

        def job(noise, H=H, pipeline=pipeline, z=z, prior=prior):
            model = pe.Model(lambda x: x, lambda x: H @ x + 0.01 * x[0] ** 2, 0.0, noise)
            return lambda: quietly(pipeline.run, model, z, prior, times=np.zeros(steps), keep=[], engine="compiled")

        times = best({name: job(noise) for name, noise in NOISES.items()}, budget=0.1)
        ratio = times["mixture"] / times["Gaussian"]
        row(f"{n}, {q}", f"{preset} {rule}", *(1e6 * each / steps for each in times.values()), ratio, at_most(ratio, 3))


@on_recorded_data
def gnss(folder):
    import recorded_gnss as drive  # from the tests, which the module `recorded` puts on the path

    log, reference = drive.drive(folder)
    stated, gaussian = drive.car(drive.reflections, **drive.STATED), drive.car(lambda u: u[6])
    by_strength = drive.fitted(drive.car(drive.reflections_by_strength, **drive.GUESSED), drive.GUESSED, log, reference)
    cases = {
        "Gaussian": (gaussian, drive.EKF),
        "Gaussian, gated": (gaussian, pe.Pipeline("ekf", gate=0.999)),
        "Student-t": (drive.car(lambda u: pe.noise.StudentT(u[6] ** 0.5, 4)), drive.EKF),
        "stated mixture": (stated, drive.EKF),
        "fitted mixture": (drive.fitted(stated, drive.STATED, log, reference), drive.EKF),
        "fitted mixture, by signal strength": (by_strength, drive.EKF),
        "the same, with an uncertain shift": (drive.with_shift(by_strength, log, reference), drive.EKF),
    }
    columns = ("RMSE, all (m)", "RMSE, second half (m)", "Inside the 95% ellipse there", "Its radius (m)")
    heading("Satellite ranges in a street canyon. Fits saw only the first half", "Noise", *columns)
    for name, (model, pipeline) in cases.items():
        result = drive.filtered(model, log, pipeline)
        rmse, inside, radius = drive.scores(result, reference[drive.FIRST_HALF :])
        row(name, drive.scores(result, reference)[0], rmse, f"{inside:.0%}", radius)
