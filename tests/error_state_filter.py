"""The 15-state error-state Kalman filter as it is written by hand, in plain NumPy. It shares no code with ours."""

import math

import numpy as np
from recorded_navigation import FIX_STD, GRAVITY, NOISE_DENSITIES

POSITION, VELOCITY, ATTITUDE, ACCEL_BIAS, GYRO_BIAS = (slice(k, k + 3) for k in range(0, 15, 3))
I3, I15 = np.eye(3), np.eye(15)


def cross_matrix(v):
    x, y, z = v.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def exp(rotvec):
    angle, cross = math.sqrt(rotvec @ rotvec), cross_matrix(rotvec)
    if angle < 1e-8:
        return I3 + cross
    return I3 + math.sin(angle) / angle * cross + (1 - math.cos(angle)) / angle**2 * (cross @ cross)


def error_state_filter(times, imu, fixes, mean, covariance):
    """Return the position and the covariance after each row."""
    p, v, rotvec, accel_bias, gyro_bias = mean.reshape(5, 3)
    R, P, F, H = exp(rotvec), covariance, np.eye(15), np.eye(3, 15)
    densities = [0.0, *(NOISE_DENSITIES[name] for name in ("accel", "gyro", "accel_bias", "gyro_bias"))]
    Q, gravity = np.diag(np.repeat(densities, 3) ** 2), np.array([0.0, 0.0, GRAVITY])
    positions, covariances = np.empty((len(times), 3)), np.empty((len(times), 15, 15))
    for k, dt in enumerate(np.diff(times, prepend=times[0]).tolist()):
        force, D = imu[k, 3:] - accel_bias, exp((imu[k, :3] - gyro_bias) * dt)
        F[POSITION, VELOCITY] = I3 * dt
        F[VELOCITY, ATTITUDE] = R @ cross_matrix(force) * -dt
        F[VELOCITY, ACCEL_BIAS] = R * -dt
        F[ATTITUDE, ATTITUDE] = D.T
        F[ATTITUDE, GYRO_BIAS] = I3 * -dt
        gained = (R @ force - gravity) * dt
        p, v, R, P = p + (v + gained / 2) * dt, v + gained, R @ D, F @ P @ F.T + Q * dt
        if not math.isnan(fixes[k, 0]):
            K = np.linalg.solve(P[POSITION, POSITION] + FIX_STD**2 * I3, P[POSITION]).T
            e, kept = K @ (fixes[k] - p), I15 - K @ H
            P = kept @ P @ kept.T + FIX_STD**2 * K @ K.T
            p, v, R = p + e[POSITION], v + e[VELOCITY], R @ exp(e[ATTITUDE])
            accel_bias, gyro_bias = accel_bias + e[ACCEL_BIAS], gyro_bias + e[GYRO_BIAS]
        positions[k], covariances[k] = p, P
    return positions, covariances
