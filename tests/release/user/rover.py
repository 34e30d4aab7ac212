"""A user's model with inputs, parameters, angles, bounds, a table and noises that vary."""

import numpy as np

import probe_estimation as pe

DRAG = pe.Table([0.0, 1.0, 2.0, 4.0], [0.0, 0.05, 0.2, 0.7], method="cubic")


def move(x, u, dt):
    return [x[0] + dt * x[2] * np.cos(x[1]), x[1] + dt * u[0], x[2] + dt * (u[1] - DRAG(x[2]))]


def sense(x, p, t, v=0.002):
    return [np.hypot(x[0], p.height) + v * t, x[1]]


model = pe.Model(
    move,
    sense,
    process_noise=lambda dt: np.array([1e-3, 1e-3, 1e-2]) * dt,
    measurement_noise=lambda x: [0.04 + 1e-4 * x[0] ** 2, 0.01],
    states=["position", "heading", "speed"],
    inputs=["turn", "push"],
    outputs=["range", "compass"],
    parameters={"height": 3.0},
    angles=["heading", "compass"],
    bounds={"speed": (0.0, 1.6)},
)
