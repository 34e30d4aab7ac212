"""The kit passes every built-in rule, and catches rules that are wrong in one small way."""

import itertools
import subprocess
import sys

import attrs
import numpy as np
import pytest

import probe_estimation as pe


@pe.testing.parametrize(pe.rules)
def test_built_in_rules_conform(check):
    check()


class Secant:
    def moments(self, g, mean, factor):
        slope = np.column_stack([(g(mean + d) - g(mean - d)) / 2 for d in factor.T])
        return pe.Moments(mean=g(mean), slope=slope, residual=np.zeros((len(slope), 0)))


class PaperForm:
    """The CKF as the paper writes it."""

    degree = 3

    def moments(self, g, mean, factor):
        steps = np.sqrt(len(mean)) * np.vstack([factor.T, -factor.T])
        values = g.at(mean + steps)
        expected = values.mean(axis=0)
        deviations = values - expected
        return expected, steps.T @ deviations / len(steps), deviations.T @ deviations / len(steps)


class Transposed(Secant):
    def moments(self, g, mean, factor):
        return super().moments(g, mean, factor.T)


class Jittered(Secant):
    def moments(self, g, mean, factor):
        return super().moments(g, mean, factor + 1e-5 * np.eye(len(mean)))


class Inverts(PaperForm):
    def moments(self, g, mean, factor):
        return super().moments(g, mean, factor @ factor.T @ np.linalg.inv(factor.T))


class ShrunkVariance(PaperForm):
    """The library's repair would restore this one's variance on an affine map."""

    def moments(self, g, mean, factor):
        expected, cross, covariance = super().moments(g, mean, factor)
        return expected, cross, 0.9999 * covariance


class SubtractsTheShift(PaperForm):
    def moments(self, g, mean, factor):
        expected, cross, covariance = super().moments(g, mean, factor)
        return expected, cross, covariance - np.outer(expected - g(mean), expected - g(mean))


class Boasts(PaperForm):
    degree = 4


class AxesOnly(pe.SigmaPointRule):
    """It has every fourth moment of one coordinate, but not the mixed ones."""

    degree = 5

    def nodes(self, n):
        return np.sqrt(3) * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)]), np.array([1 - n / 3] + [1 / 6] * 2 * n)


class WrongAtFive(pe.SigmaPointRule):
    def nodes(self, n):
        return np.sqrt(min(n, 4)) * np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, 0.5 / n)


class Overwrites(Secant):
    def moments(self, g, mean, factor):
        answer = super().moments(g, mean, factor)
        factor *= 2
        return answer


@attrs.frozen
class Drifts(Secant):
    calls = attrs.field(factory=itertools.count)

    def moments(self, g, mean, factor):
        h = 1 + 0.1 * next(self.calls)
        answer = super().moments(g, mean, h * factor)
        return attrs.evolve(answer, slope=answer.slope / h)


class Branches(Secant):
    def moments(self, g, mean, factor):
        return super().moments(g, mean, factor if factor[0, 0] >= 0 else -factor)


class DependsOnType(Secant):
    def moments(self, g, mean, factor):
        return super().moments(g, mean, factor) if mean.dtype == float else PaperForm().moments(g, mean, factor)


class UnknownPartner(Secant):
    lower_order = "ekff"


@pytest.mark.parametrize("rule", [Secant, PaperForm(), "ckf", {"name": "ukf", "alpha": 1.0}])
def test_a_rule_may_be_a_class_an_instance_or_a_name(rule):
    assert pe.testing.check_rule(rule, dimensions=[1, 3]) is None


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [
        (Transposed, r"exact on affine maps \(n = 2, regular factor\)'.* off by \d"),
        (Jittered, r"exact on affine maps.* off by .*e-0[56]"),
        (Inverts, r"singular factor.*LinAlgError"),
        (ShrunkVariance, r"exact on affine maps.*the covariance is off by"),
        (SubtractsTheShift, r"admissible.*negative eigenvalue -1\b"),
        (pe.rules.Unscented(alpha=1.0, beta=0.0, kappa=-0.5), r"admissible on a bowl.*repaired"),
        (Boasts, r"declared degree, 4 .*degree 4 is off by"),
        (AxesOnly, r"declared degree, 5 \(n = 2"),
        (WrongAtFive, r"serves n = 5.*unit covariance \(off by 0.2\)"),
        (Overwrites, r"leaves its arguments alone.*factor is off by"),
        (Drifts, r"repeatable"),
        (Branches, r"both engines.*cannot be traced.*compiled=False"),
        (DependsOnType, r"both engines.*mean is off by"),
        (UnknownPartner, r"valid declarations.*Did you mean 'ekf'"),
    ],
)
def test_a_broken_rule_is_caught(rule, complaint):
    with pytest.raises(AssertionError, match=complaint):
        pe.testing.check_rule(rule)


def test_a_rule_may_be_meant_for_numpy_or_for_some_sizes():
    assert pe.testing.check_rule(Branches, compiled=False) is None
    assert pe.testing.check_rule(WrongAtFive, dimensions=[2, 4]) is None


@pytest.mark.parametrize("dimensions", [[], 3, [0]])
def test_dimensions_that_would_check_nothing_are_refused(dimensions):
    with pytest.raises(ValueError, match="dimensions"):
        pe.testing.check_rule("ckf", dimensions=dimensions)


def test_the_kit_fails_under_optimisation_and_needs_no_pytest():
    script = (
        "import sys; sys.modules['pytest'] = None; import probe_estimation as pe\n"
        "pe.testing.check_rule(type('Boasts', (pe.rules.Extended,), {'degree': 2}))"
    )
    ran = subprocess.run([sys.executable, "-O", "-c", script], capture_output=True, text=True, check=False)
    assert "AssertionError: Boasts fails 'exact to its declared degree" in ran.stderr


def test_parametrize_expands_names_and_skips_what_needs_options():
    cases = pe.testing.parametrize("probe", Secant, "robot").args[1]
    assert [case.id for case in cases] == ["gain-probe", "recalibration-probe", "rule-Secant", "system-robot"]
    assert [len(case.marks) for case in cases] == [0, 0, 0, 1]
    assert "landmarks" in cases[-1].marks[0].kwargs["reason"]


@pytest.mark.parametrize(("given", "complaint"), [((), "no parts"), ((3,), "no part"), (("ckff",), "Did you mean")])
def test_parametrize_refuses_what_is_no_part(given, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        pe.testing.parametrize(*given)
