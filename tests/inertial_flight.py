"""A 15-state inertial model, a simulated log for it, and a textbook error-state filter written with SciPy."""

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation as Reference

import probe_estimation as pe

GRAVITY = np.array([0, 0, 9.797])
STATES = {"position": 3, "velocity": 3, "attitude": "rotation", "accel_bias": 3, "gyro_bias": 3}
DT = 0.1
STD = np.repeat([0.5, 0.3, 0.05, 0.1, 0.01], 3)


def move(x, u, w, p, dt):
    acceleration = x.attitude.apply(u[3:] - x.accel_bias + w[3:6]) - p.gravity
    return {
        "position": x.position + dt * x.velocity + dt**2 / 2 * acceleration,
        "velocity": x.velocity + dt * acceleration,
        "attitude": x.attitude * pe.Rotation.from_rotvec(dt * (u[:3] - x.gyro_bias + w[:3])),
        "accel_bias": x.accel_bias + w[6:9],
        "gyro_bias": x.gyro_bias + w[9:],
    }


def noise(dt):
    return np.repeat([0.003**2 / dt, 0.03**2 / dt, 1e-6 * dt, 1e-10 * dt], 3)


def model(gravity=GRAVITY):
    return pe.Model(move, lambda x: x.position, noise, 0.03**2, STATES, {"gravity": gravity})


def log(steps=20):
    """Return a prior's mean, the inputs and the fixes of a tumbling flight, whose attitude passes half a turn."""
    rng, mean = np.random.default_rng(0), np.r_[0, 0, 0, 1, 0, 0, 0.2, -0.1, 2.8, np.zeros(6)]
    u = np.r_[0.2, -0.1, 1.0, GRAVITY] + rng.standard_normal((steps, 6)) * np.repeat([0.3, 1], 3)
    x, fixes = model().unpack(mean + STD * rng.standard_normal(15)), []
    for row in u:
        moved = move(x, row, np.sqrt(noise(DT)) * rng.standard_normal(12), model().parameters, DT)
        x = type("State", (), moved)
        fixes.append(x.position + 0.03 * rng.standard_normal(3))
    return mean, u, np.array(fixes)


def cross(v):
    return np.cross(np.eye(3), v)


def right_jacobian(v):
    """The integral of Exp(-s v) over s from 0 to 1."""
    return expm(np.block([[-cross(v), np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]


def error_state_filter(mean, u, fixes):
    """Return the last mean and covariance of an EKF with hand-written Jacobians and a reset of the covariance."""
    p, v, rotvec, accel_bias, gyro_bias = np.split(mean, 5)
    attitude, P, eye = Reference.from_rotvec(rotvec), np.diag(STD**2), np.eye(3)
    for row, fix in zip(u, fixes, strict=True):
        R, force, turn = attitude.as_matrix(), row[3:] - accel_bias, DT * (row[:3] - gyro_bias)
        F, G = np.eye(15), np.zeros((15, 12))
        F[0:3, 3:6], F[6:9, 6:9], G[9:, 6:] = DT * eye, Reference.from_rotvec(turn).as_matrix().T, np.eye(6)
        for rows, share in ((slice(0, 3), DT**2 / 2), (slice(3, 6), DT)):
            F[rows, 6:9], F[rows, 9:12], G[rows, 3:6] = -share * R @ cross(force), -share * R, share * R
        F[6:9, 12:], G[6:9, :3] = -DT * right_jacobian(turn), DT * right_jacobian(turn)
        a = R @ force - GRAVITY
        p, v, attitude = p + DT * v + DT**2 / 2 * a, v + DT * a, attitude * Reference.from_rotvec(turn)
        P = F @ P @ F.T + G @ np.diag(noise(DT)) @ G.T

        gain = P[:, :3] @ np.linalg.inv(P[:3, :3] + 0.03**2 * eye)
        e, reset = gain @ (fix - p), np.eye(15)
        p, v, accel_bias, gyro_bias = p + e[:3], v + e[3:6], accel_bias + e[9:12], gyro_bias + e[12:]
        attitude, reset[6:9, 6:9] = attitude * Reference.from_rotvec(e[6:9]), right_jacobian(e[6:9])
        P = reset @ (P - gain @ P[:3]) @ reset.T
    return np.r_[p, v, attitude.as_rotvec(), accel_bias, gyro_bias], P
