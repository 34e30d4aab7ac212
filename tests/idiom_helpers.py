"""A user's own module of helpers, which models in another module call."""

import math
from math import cos, sin

import numpy as np
from numpy import zeros

GRAVITY = np.array([0.0, 0.0, -9.81])


def skew(v):
    matrix = np.zeros((3, 3))
    matrix[0, 1], matrix[0, 2], matrix[1, 2] = -v[2], v[1], -v[0]
    return matrix - matrix.T


def rotation(angle):
    matrix = np.eye(3)
    matrix[:2, :2] = [[cos(angle), -sin(angle)], [sin(angle), cos(angle)]]
    return matrix


def rodrigues(v):
    angle = math.sqrt(v @ v)
    if angle < 1e-8:
        return np.eye(3) + skew(v)
    axis = skew(v / angle)
    return np.eye(3) + math.sin(angle) * axis + (1 - math.cos(angle)) * axis @ axis


def padded(value):
    out = zeros(2)
    out[1] = value
    return out


def wrapped(angle):
    return (angle + math.pi) % math.tau - math.pi


class Axes:
    @staticmethod
    def along(k, length):
        vector = np.zeros(3)
        vector[k] = length
        return vector

    @classmethod
    def diagonal(cls, length):
        return cls.along(0, length) + cls.along(1, length)
