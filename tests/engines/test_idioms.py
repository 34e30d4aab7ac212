"""Everyday NumPy traces, compiles to the same values, and has the right derivatives."""

import functools

import numpy as np
import pytest
from numpy import array, sin
from numpy.testing import assert_allclose

import probe_estimation as pe

A = np.array([[2.0, 0.5, 0.0], [0.3, 1.5, -1.0], [0.0, 0.2, 3.0]])
KNOTS = np.array([-3.0, -1.0, 0.1, 0.5, 2.0])
POINTS = np.array([[0.7, -0.4, 1.3], [-1.2, 0.9, 0.45], [0.2, 2.6, -0.8], [2.4, -1.7, -2.2], [-0.3, 0.15, 0.6]])


def unpacked(x):
    a, b, c = x
    return [a * b, c, 1]


def filled(x):
    y = np.zeros(2)
    y[0] = x[1]
    y[1] += np.cos(x[0])
    return y


def in_place(x):
    x[0] += x[1]
    x *= 2
    return x


def assigned(x):
    matrix = np.array([[1.0, 0.0], [0.0, 1.0]])
    matrix[0, 1] = x[2]
    y = matrix @ x[:2]
    y[y < 0] = 0
    return y


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def mixed(x):
    return np.array([x[0], 1.0])


class Sensor:
    gain = 2.0

    def read(self, x):
        return np.exp(np.array([x[0], self.gain]))


IDIOMS = {
    "matrix products": lambda x: np.concatenate([A @ x, x @ A, [x @ A @ x, np.dot(x, x), A[0].dot(x)]]),
    "unpacking": unpacked,
    "filling zeros": filled,
    "in place": in_place,
    "helper": lambda x: rotation(x[2]) @ x[:2],
    "array of parts": lambda x: np.sin(np.array([x[0], 1.0])),
    "list of parts": lambda x: np.cos([x[0], 1.0]),
    "parts in a helper": lambda x: np.tanh(mixed(x)),
    "imported names": lambda x: sin(array([x[0], 1.0])),
    "method": Sensor().read,
    "partial": functools.partial(lambda x, scale: scale * np.exp(mixed(x)), scale=2),
    "asarray": lambda x: np.asarray(x, dtype=float) ** 2,
    "joining": lambda x: np.hstack([x[0], np.append(x, 1), np.r_[x[1], 2.0], np.stack([x, x]).T.ravel()]),
    "ragged list": lambda x: [x[0] + np.ones(1), x[1]],
    "column": lambda x: A @ x.reshape(3, 1),
    "trigonometry": lambda x: [np.tan(x[0]), np.arctan2(x[0], x[1]), np.arcsin(x[2] / 3), np.arccos(x[2] / 3)],
    "hyperbolic": lambda x: [
        np.sinh(x[0]),
        np.cosh(x[1]),
        np.arcsinh(x[2]),
        np.arctanh(x[0] / 3),
        np.arccosh(4 + x[0]),
    ],
    "powers": lambda x: [x[0] ** 3, 2 ** x[1], abs(x[2]) ** 1.5, np.sqrt(x @ x), np.cbrt(x[0]), x[1] ** -2],
    "logarithms": lambda x: [np.log(3 + x[0]), np.log10(3 + x[1]), np.log1p(x[2] ** 2), np.expm1(x[0]), np.exp2(x[1])],
    "rounding": lambda x: [
        np.floor(x[0]),
        np.ceil(x[1]),
        np.round(x[2]),
        x[0] % 0.33,
        x[1] // 0.37,
        np.fmod(x[2], 0.7),
    ],
    "signs": lambda x: [np.sign(x[0]), np.copysign(x[1], x[2]), np.heaviside(x[0], 0.5), np.trunc(x[1])],
    "degrees": lambda x: [
        np.deg2rad(x[0]),
        np.degrees(x[1]),
        np.hypot(x[0], 2),
        np.logaddexp(x[0], x[1]),
        np.sinc(x[2]),
    ],
    "where": lambda x: np.where((x > 0) & ~(x > 2), np.sqrt(x), -x),
    "where on scalars": lambda x: np.array([np.where(x[0] < x[1], x[2], 1.0), (x[0] > 0) * x[1]]),
    "where on parts": lambda x: np.where(np.array([x[0], x[1]]) > 0, 1.0, x[2]),
    "select": lambda x: np.select([x < 0, x < 1], [x**2, 2 * x], 7.0),
    "clip": lambda x: [*np.clip(x, -1, 1), np.clip(x[0], 0, None), *x.clip(max=0.5), np.clip(0.3, x[0] - 1, x[0] + 1)],
    "extremes": lambda x: [*np.maximum(x, 0.1), np.minimum(x[0], x[1]), x.max(), np.min(x), np.fmax(x[0], 0)],
    "interp": lambda x: np.interp(x, KNOTS, np.cos(KNOTS)),
    "interp with ends": lambda x: np.interp(x[0], [-1, 0.5, 2], [1, 4, 2], left=0, right=9),
    "interp of states": lambda x: np.interp(x[0], [-1, 0.5, 2], x),
    "polyval": lambda x: [
        np.polyval([1, -2, 3], x[0]),
        np.polyval(x, 0.5),
        np.polynomial.polynomial.polyval(x[1], [1, 2]),
    ],
    "norm": lambda x: [
        np.linalg.norm(x),
        np.linalg.norm(x - 1, 1),
        np.linalg.norm([x[0], 2]),
        np.linalg.norm(x, np.inf),
    ],
    "norm by axis": lambda x: np.linalg.norm(A - x, axis=1),
    "solve": lambda x: np.linalg.solve(A + np.diag(x**2), x) + np.linalg.solve(A, x),
    "solve with pivoting": lambda x: np.linalg.solve(np.array([[0, x[0]], [x[1], 1]]), np.array([1.0, 2.0])),
    "inv and det": lambda x: [*np.linalg.inv(A + np.outer(x, x))[0], np.linalg.det(A * x)],
    "reductions": lambda x: [x.sum(), np.mean(x), np.prod(x), *np.cumsum(x), *np.diff(x), sum(x), np.trace(A * x)],
    "products": lambda x: [*np.cross(x, A[0]), *np.einsum("ij,j->i", A, x), *np.kron(x[:2], x[1:]), *np.roll(x, 1)],
    "assignments": assigned,
    "scalar methods": lambda x: [(x[0] > 0).astype(float), x[1].clip(0, 1), *x[2].reshape(1)],
    "nan_to_num": lambda x: np.nan_to_num(np.sqrt(np.abs(x)) + np.array([0, np.nan, 0]), nan=2.0),
    "like": lambda x: np.zeros_like(x) + np.ones_like(x) * x[::-1] + x[[0, 0, 2]],
}


@pytest.mark.parametrize("name", IDIOMS)
def test_idiom(name):
    """With P = I and a huge R, the EKF's innovation gives h, and its correction gives H' times the innovation."""
    function = IDIOMS[name]
    with np.errstate(invalid="ignore"):
        plain = lambda x: np.hstack([np.ravel(part) for part in np.atleast_1d(np.array(function(x.copy()), object))])
        values = np.array([plain(x) for x in POINTS], float)
        slopes = np.array([[(plain(x + d) - plain(x - d)) / 2e-6 for d in 1e-6 * np.eye(3)] for x in POINTS], float)
    surprise = np.cos(np.arange(values.shape[1]))
    model = pe.Model(lambda x: x, function, 0, 1e14)
    result = pe.Pipeline("ekf").run(model, (values + 1e14 * surprise)[:, None], pe.Gaussian(POINTS, 1))
    assert result.attrs["engine"] == "compiled"
    assert_allclose(result.estimate[:, 1] - POINTS, slopes @ surprise, rtol=1e-6, atol=1e-6)
    result = pe.Pipeline("ekf").run(model, np.zeros_like(values)[:, None], pe.Gaussian(POINTS, 1))
    assert_allclose(-result.innovation[:, 1], values, rtol=1e-12, atol=1e-14)
