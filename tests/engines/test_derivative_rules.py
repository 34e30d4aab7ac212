"""The table of derivative rules."""

import pytest

from probe_estimation.compiler.derivatives import gradients, is_step
from probe_estimation.compiler.graph.nodes import PRIMITIVES, Op
from probe_estimation.compiler.tracing.recorder import Recorder


def test_every_primitive_has_a_rule_and_only_the_steps_have_zero():
    steps = "sign floor ceil rint trunc less less_equal equal not_equal logical_and logical_or logical_not"
    assert [op for op in PRIMITIVES if is_step(op)] == steps.split()


def test_an_operation_without_a_rule_raises():
    recorder = Recorder()
    with recorder.recording(), pytest.raises(NotImplementedError, match="'call' has no derivative rule"):
        gradients([recorder.graph.node(Op.CALL, x := recorder.graph.unique(Op.ARGUMENT))], {x: 0})
