"""The paper's simulations as ordinary studies, and the same runs for the ``robust`` preset, which is ours."""

from typing import NamedTuple

import attrs
import numpy as np

from probe_estimation.running.pipeline import Pipeline
from probe_estimation.studies.study import Study


class Application(NamedTuple):
    """How the paper uses one of its two systems."""

    title: str
    error_unit: str
    noise_unit: str
    noise_range: tuple[float, float]
    timed_noise: float
    gauss_hermite_order: int


class Size(NamedTuple):
    """How much is simulated."""

    levels: int
    runs_per_level: int
    setups: int
    runs_per_setup: int
    timed_runs: int


APPLICATIONS = {
    "battery": Application("Battery", "", "V", (1e-6, 1e-2), 1e-4, 3),
    "terrain": Application("Terrain", "km", "m", (1.0, 1e3), 1.0, 4),
}
FULL, QUICK = Size(9, 10_000, 300, 1000, 4000), Size(5, 200, 6, 100, 1000)
FRAMEWORKS = ("F0", "F1", "F2", "F3", "F4", "IPLF")
# Each filter, and the higher-order rule that is its control.
CONTROLS = {"EKF": "EKF2", "EKF2": "EKF3", "UKF": "GH", "CKF": "CKF-5"}
ROBUST_FILTER = "EKF2"
OURS = "robust (ours)"
ROBUST = f"{ROBUST_FILTER} {OURS}"
SCORE_TITLES = {"rmse_rms": "RMS", "rmse_median": "Median", "rmse_p95": "95th percentile", "anees": "ANEES"}
QUICK_NOTICE = "Quick version: far fewer setups and runs than the paper's, so the figures are not comparable with it."


def pipelines(system: str, *, controls: bool) -> dict[str, Pipeline]:
    """Return the paper's methods for a system, labelled like ``"UKF F4"`` and ``"GH control"``."""
    found = {f"{rule} {name}": Pipeline.preset(name, rule.lower()) for rule in CONTROLS for name in FRAMEWORKS}
    specs = {"GH": {"name": "gh", "order": APPLICATIONS[system].gauss_hermite_order}, "CKF-5": "ckf5"}
    for rule in CONTROLS.values() if controls else ():
        found[f"{rule} control"] = Pipeline.preset("control", specs.get(rule, rule.lower()))
    return found


def studies(quick: bool = False) -> dict[str, Study]:
    """Return the paper's four studies, with its methods and its random numbers.

    Parameters
    ----------
    quick : bool, optional
        The same methods on far fewer setups and runs. Those figures are not the paper's.

    Returns
    -------
    dict of str to Study
        ``battery_noise``, ``battery_setups``, ``terrain_noise`` and ``terrain_setups``.
    """
    size, found = QUICK if quick else FULL, {}
    for system, application in APPLICATIONS.items():
        levels = [{"measurement_std": float(std)} for std in np.geomspace(*application.noise_range, size.levels)]
        found[f"{system}_noise"] = Study(
            system, pipelines(system, controls=False), levels, size.runs_per_level, "paper"
        )
        found[f"{system}_setups"] = Study(
            system, pipelines(system, controls=True), size.setups, size.runs_per_setup, "paper"
        )
    return found


def with_robust(study: Study) -> Study:
    """Return the study of ``robust`` alone on the same setups and runs."""
    return attrs.evolve(study, pipelines={ROBUST: Pipeline.preset("robust", ROBUST_FILTER.lower())})
