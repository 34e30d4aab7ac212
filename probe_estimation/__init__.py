"""Nonlinear Kalman filtering with probe sets.

Names are imported on first use, so that importing the package stays quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from probe_estimation import former_modules
from probe_estimation.core import forks  # A fork may come while a thread makes the first import.

if TYPE_CHECKING:  # "name as name" is how a type checker is told that an import is public.
    from probe_estimation import estimators as estimators
    from probe_estimation import noise as noise
    from probe_estimation import plots as plots
    from probe_estimation import rules as rules
    from probe_estimation import spaces as spaces
    from probe_estimation import stages as stages
    from probe_estimation import systems as systems
    from probe_estimation import testing as testing
    from probe_estimation.core.errors import EstimationWarning as EstimationWarning
    from probe_estimation.core.moments import Moments as Moments
    from probe_estimation.core.tables import Table as Table
    from probe_estimation.estimators.mixture.filter import Mixture as Mixture
    from probe_estimation.estimators.recursion import Status as Status
    from probe_estimation.export import export_c as export_c
    from probe_estimation.fitting import Fit as Fit
    from probe_estimation.fitting import fit as fit
    from probe_estimation.fitting import log_likelihood as log_likelihood
    from probe_estimation.logs import read_log as read_log
    from probe_estimation.model.gaussian import Gaussian as Gaussian
    from probe_estimation.model.model import Model as Model
    from probe_estimation.model.runge_kutta import runge_kutta as runge_kutta
    from probe_estimation.model.scenario import Scenario as Scenario
    from probe_estimation.model.switching import SwitchingModel as SwitchingModel
    from probe_estimation.model.uncertain import Uncertain as Uncertain
    from probe_estimation.registry.plugins import hookimpl as hookimpl
    from probe_estimation.registry.plugins import register as register
    from probe_estimation.registry.plugins import unregister as unregister
    from probe_estimation.results.by_block import block as block
    from probe_estimation.results.diagnosis import Diagnosis as Diagnosis
    from probe_estimation.results.diagnosis import diagnose as diagnose
    from probe_estimation.results.files import save as save
    from probe_estimation.results.frames import to_frame as to_frame
    from probe_estimation.results.scores import paired_ratio as paired_ratio
    from probe_estimation.results.scores import score as score
    from probe_estimation.results.scores import summarize as summarize
    from probe_estimation.rules.sigma_points import SigmaPointRule as SigmaPointRule
    from probe_estimation.running.live import LiveFilter as LiveFilter
    from probe_estimation.running.particle_filter import ParticleFilter as ParticleFilter
    from probe_estimation.running.pipeline import Filter as Filter
    from probe_estimation.running.pipeline import Pipeline as Pipeline
    from probe_estimation.spaces.rotation import Rotation as Rotation
    from probe_estimation.studies.simulator import simulate as simulate
    from probe_estimation.studies.store import load as load
    from probe_estimation.studies.study import Study as Study

    __version__: str

# Each public name, and the module that defines it; None for a subpackage.
_HOMES = {
    "Diagnosis": "results.diagnosis",
    "EstimationWarning": "core.errors",
    "Filter": "running.pipeline",
    "Fit": "fitting",
    "Gaussian": "model.gaussian",
    "LiveFilter": "running.live",
    "Mixture": "estimators.mixture.filter",
    "Model": "model.model",
    "Moments": "core.moments",
    "ParticleFilter": "running.particle_filter",
    "Pipeline": "running.pipeline",
    "Rotation": "spaces.rotation",
    "Scenario": "model.scenario",
    "SigmaPointRule": "rules.sigma_points",
    "Status": "estimators.recursion",
    "Study": "studies.study",
    "SwitchingModel": "model.switching",
    "Table": "core.tables",
    "Uncertain": "model.uncertain",
    "block": "results.by_block",
    "diagnose": "results.diagnosis",
    "estimators": None,
    "fit": "fitting",
    "log_likelihood": "fitting",
    "export_c": "export",
    "hookimpl": "registry.plugins",
    "load": "studies.store",
    "noise": None,
    "paired_ratio": "results.scores",
    "plots": None,
    "read_log": "logs",
    "register": "registry.plugins",
    "rules": None,
    "runge_kutta": "model.runge_kutta",
    "save": "results.files",
    "score": "results.scores",
    "simulate": "studies.simulator",
    "spaces": None,
    "stages": None,
    "summarize": "results.scores",
    "systems": None,
    "testing": None,
    "to_frame": "results.frames",
    "unregister": "registry.plugins",
}

if not TYPE_CHECKING:  # A type checker would take __getattr__ to allow every name, misspelt ones too.
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module(f"{__name__}.registry.plugins").library_version()
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_HOMES[name] or name}")
        globals()[name] = module if _HOMES[name] is None else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__all__)
