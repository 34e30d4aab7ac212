"""The problem in tests/fixtures/live-0.1. The pickles refer to these functions by name, so any Python loads them."""

import numpy as np

import probe_estimation as pe


def move(x, u, dt):
    return [x[0] + dt * np.cos(x[1]), x[1] + dt * u[0]]


def sense(x, u, p):
    return np.hypot(x[0], p.height) + u[0]


MODEL = pe.Model(move, sense, 0.01, 0.04, ["position", "heading"], {"height": 2.0}, angles=["heading"])
PRIOR, BEFORE = pe.Gaussian([1.0, 0.2], [1.0, 0.1]), [2.6, 2.9]
PIPELINES = {name: pe.Pipeline.preset(name, gate=0.999) for name in ("F4", "robust")}
