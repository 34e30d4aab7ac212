"""What the compiler concludes of processors that the tests do not run on."""

import llvmlite.binding as llvm
import pytest

from probe_estimation.compiler.lowering import machine


@pytest.mark.parametrize(
    ("triple", "fuses"), [("aarch64-unknown-linux-gnu", True), ("arm64-apple-darwin", True), ("x86_64-pc-linux", False)]
)
def test_arm_fuses_although_it_lists_no_feature_called_fma(triple, fuses, monkeypatch):
    monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
    monkeypatch.setattr(llvm, "get_host_cpu_features", llvm.FeatureMap)
    assert machine._host.__wrapped__("native").fuses == fuses
