"""The configuration half of a pipeline: which parts it has, and the presets. Running it belongs to a later layer."""

import functools
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import attrs

from probe_estimation.config.base import FilterConfig
from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import State
from probe_estimation.core.moments import MomentRule
from probe_estimation.estimators.gating import GatedByOutput
from probe_estimation.estimators.imm import InteractingModels
from probe_estimation.estimators.kalman import Kalman
from probe_estimation.estimators.mixture.filter import Mixture
from probe_estimation.estimators.protocol import Estimator
from probe_estimation.estimators.rule_limits import aliasing_notice, rounding_notice
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.registry import parts

PRESETS: dict[str, dict[str, Any]] = {
    "F0": {"gain": "center", "recalibration": "none", "back_out": "none"},
    "F1": {"gain": "center", "recalibration": "center", "back_out": "trace"},
    "F2": {"gain": "center", "recalibration": "probe", "back_out": "normalized_trace"},
    "F3": {"gain": "probe", "recalibration": "center", "back_out": "normalized_trace"},
    "F4": {"gain": "probe", "recalibration": "probe", "back_out": "normalized_trace"},
    "IPLF": {"gain": "iterated", "recalibration": "none", "back_out": "none"},
    "control": {"gain": "center", "recalibration": "center", "back_out": "normalized_trace"},
    "robust": {"gain": "probe", "recalibration": "probe", "back_out": "normalized_trace", "mixture": {}},
}

# These predict with the lower-order rule that their measurement rule names.
PAIRED_PREDICTOR = frozenset({"control"})


KIND_OF_FIELD = {
    "rule": "rule",
    "predictor": "rule",
    "gain": "gain",
    "recalibration": "recalibration",
    "back_out": "back_out",
}


def _part(kind: str, default: str) -> Any:
    return attrs.field(default=default, converter=functools.partial(parts.build, kind))


def _predictor(spec: Any) -> Any:
    return None if spec is None else parts.build("rule", spec, "predictor")


def _gate(value: Any) -> float | None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"gate is {value!r}. Give the share of good measurements to keep, such as 0.999, or None.")
    return None if value is None else float(value)


def _mixture(value: Any) -> Mixture | None:
    if isinstance(value, Mapping):
        return parts.option_from(Mixture, value, "mixture")
    if value is not None and not isinstance(value, Mixture):
        raise TypeError(f"mixture is {value!r}. Give pe.Mixture(...), a dict of its options, or None.")
    return value


@attrs.frozen
class PipelineConfig(FilterConfig):
    """The parts of a pipeline. `Pipeline` documents them."""

    rule: Any = _part("rule", "ckf")
    gain: Any = _part("gain", "center")
    recalibration: Any = _part("recalibration", "none")
    back_out: Any = _part("back_out", "none")
    predictor: Any = attrs.field(default=None, converter=_predictor, kw_only=True)
    gate: float | None = attrs.field(default=None, converter=_gate, kw_only=True)
    mixture: Mixture | None = attrs.field(default=None, converter=_mixture, kw_only=True)
    gating: str = checks.field(checks.choice, "row", known=("row", "output"), kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.predictor == self.rule:
            object.__setattr__(self, "predictor", None)

    @property
    def prediction_rule(self) -> MomentRule:
        """The rule that predicts: `predictor`, or else `rule`."""
        return self.rule if self.predictor is None else self.predictor

    @classmethod
    def preset(cls, name: str, rule: Any = "ckf", **changes: Any) -> Self:
        """Build a named pipeline.

        Parameters
        ----------
        name : {"F0", "F1", "F2", "F3", "F4", "IPLF", "control", "robust"}
        rule : str or moment rule, optional
        **changes
            Any other argument of `Pipeline`, in place of the preset's.
        """
        checks.choice(name, "preset", PRESETS)
        rule = parts.build("rule", rule)
        if name in PAIRED_PREDICTOR:
            changes.setdefault("predictor", getattr(rule, "lower_order", None))
        return cls.from_dict({"rule": rule, **PRESETS[name], **changes})

    @classmethod
    def _of_options(cls, options: dict[str, Any]) -> Self:
        if "preset" in options:
            return cls.preset(options.pop("preset"), **options)
        return parts.instantiate(cls, options, "pipeline")

    def to_dict(self) -> dict[str, Any]:
        """Describe the pipeline in plain data that JSON and TOML can hold."""
        data = {name: parts.describe(kind, part) for name, kind, part in self._parts()}
        extras = {"gate": self.gate, "mixture": parts.plain(self.mixture)}
        extras |= {"gating": None if self.gating == "row" else self.gating}
        return data | {name: value for name, value in extras.items() if value is not None}

    def _parts(self) -> list[tuple[str, str, Any]]:
        found = [(name, kind, getattr(self, name)) for name, kind in KIND_OF_FIELD.items()]
        return [each for each in found if each[2] is not None]

    def estimator(self, model: AnyModel) -> Estimator[Any]:
        """Return the Kalman filter of these parts, inside any mixture, for each mode of the model."""
        if self.gating == "output" and self.gate is not None:
            return GatedByOutput(attrs.evolve(self, gating="row").estimator(model))
        if isinstance(model, SwitchingModel):
            each_mode = attrs.evolve(self, gate=None).estimator(model.modes[model.mode_names[0]])
            return InteractingModels(each_mode, model.switching, model.initial, self.gate)
        return kalman_of(self) if self.mixture is None else self.mixture._estimator(kalman_of(self))

    @property
    def _watches_angles(self) -> bool:
        """A mixture splits a wide angle into narrow ones, so only a single Gaussian can have one too wide."""
        return self.mixture is None

    def doubts(self, equations: Mapping[str, Equation], prior: Belief, state: State, context: Context) -> State:
        """Warn where rounding swamps a rule, or where its points reach past half a turn."""
        rules, notices = {"transition": self.prediction_rule, "measurement": self.rule}, {}
        if measurement := next((each for name, each in equations.items() if name.startswith("measurement")), None):
            present = Belief(state["mean"], state["factor"])
            notices["rounding"] = rounding_notice(rules.values(), measurement, prior.factor, present, context)
        if "widest" in state:
            notices["aliasing"] = aliasing_notice(rules, equations, state["widest"], prior.mean, context)
        return notices


def kalman_of(config: PipelineConfig) -> Kalman:
    """Assemble the filter of a single Gaussian."""
    return Kalman(config.rule, config.prediction_rule, config.gain, config.recalibration, config.back_out, config.gate)
