"""An export is also C++, which is how Arduino compiles it."""

import shutil

import numpy as np
import pytest
from c_filter import AS_CPP, largest_gap

import probe_estimation as pe

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")


@pytest.mark.parametrize(
    ("pipeline", "n", "precision", "tolerance"),
    [(pe.Pipeline("ekf"), 15, "single", 1e-5), (pe.Pipeline.preset("robust"), 2, "double", 1e-9)],
    ids=["sparse constants", "robust"],
)
def test_it_compiles_and_agrees_with_the_live_filter(tmp_path, pipeline, n, precision, tolerance):
    model = pe.Model(lambda x: 0.9 * x + 0.1 * np.roll(x, 1), lambda x: x[0] + np.sin(x[1]), 0.1, 1.0)
    prior = pe.Gaussian(np.eye(n)[1], np.arange(1.0, n + 1))
    options = {"engine": "numpy", "command": AS_CPP, "precision": precision}
    assert largest_gap(tmp_path, pipeline, model, prior, [0.5, 1.0, -0.3], **options)[0] < tolerance
