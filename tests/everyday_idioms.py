"""Models as people write them. Each takes three states, and u holds an index from 0 to 2 and then a number."""

import copy
import dataclasses
import enum
import functools
import math
import types
from math import atan2, sqrt
from typing import NamedTuple

import attrs
import idiom_helpers
import numpy as np
import scipy.linalg
import scipy.special as sp
from idiom_helpers import Axes, padded, skew
from scipy.linalg import expm, solve
from scipy.special import erf, expit

import probe_estimation as pe

A = np.array([[-2.0, 0.5, 0.0], [0.3, -1.5, -1.0], [0.0, 0.2, -3.0]])
CHAIN = np.diag([1.0, 1.0], 1)
BEACONS = np.array([[5.0, 1.0], [-3.0, 4.0], [0.5, -6.0]])
GEARS, PLACES, BY_ID = np.array([3, 5, 8]), [(5.0, 1.0), (-3.0, 4.0), (0.5, -6.0)], {0: (1, 2), 1: (3, 4), 2: (5, 7)}
CONFIG = {"F": np.eye(3), "gains": [0.5, 1.5, 2.5]}
SETTINGS = types.SimpleNamespace(F=np.eye(3))
PARAMETERS = {"table": np.arange(60.0).reshape(3, 20), "small": [2.0, 3.0, 4.0], "limit": 0.5, "passes": 2}

IDIOMS = {}


def idiom(function):
    IDIOMS[function.__name__.replace("_", " ")] = function
    return function


class Vehicle:
    base = np.eye(3)

    def __init__(self):
        self.F, self.drag = np.eye(3), 0.1

    def zeros(self, x):
        out = np.zeros(3)
        out[0], out[2] = x[1] * self.drag, np.sin(x[0])
        return out

    def eye(self, x, dt):
        F = np.eye(3)
        F[0, 1] = F[1, 2] = dt
        return F @ x

    def own_copy(self, x, dt):
        F = self.F.copy()
        F[0, 2] = dt**2 / 2
        return F.dot(x)

    def class_copy(self, x):
        F = np.array(self.base)
        F[1] *= x
        return F @ x

    def other_method(self, x, dt):
        return self.zeros(self.eye(x, dt))

    @property
    def blank(self):
        return np.zeros(2)

    @functools.cached_property
    def template(self):
        return np.ones(2)

    def properties(self, x):
        out, more = self.blank, self.template.copy()
        out[0], more[1] = x[0], x[1]
        return out + more

    def __call__(self, x):
        out = np.empty(2)
        out[:] = x[0] * x[1], self.drag
        return out


class Truck(Vehicle):
    def zeros(self, x):
        return 2 * super().zeros(x)


@dataclasses.dataclass(frozen=True)
class Radar:
    east: float

    def __call__(self, x):
        z = np.zeros(2)
        z[0], z[1] = math.hypot(x[0] - self.east, x[1]), math.atan2(x[1], x[0] - self.east)
        return z


@attrs.frozen
class Rig:
    radars: list

    def read(self, x):
        return np.concatenate([radar(x) for radar in self.radars])


class Lever(NamedTuple):
    arm: np.ndarray

    def tip(self, x):
        return x + idiom_helpers.rotation(x[2]) @ self.arm


class Pose:
    def __init__(self, x):
        self.matrix = np.eye(3)
        self.matrix[:2, 2] = x[:2]

    def __matmul__(self, point):
        return self.matrix @ np.append(point, 1)


class Mode(enum.IntEnum):
    COAST = 0
    BRAKE = 1


RIG, VEHICLE = Rig([Radar(5.0), Radar(-4.0)]), Vehicle()
IDIOMS |= {name.replace("_", " ") + " in a method": getattr(VEHICLE, name) for name in
           ("zeros", "eye", "own_copy", "class_copy", "other_method", "properties")}  # fmt: skip


def filled(make):
    def model(x, dt):
        F = make()
        F[0, 1] = dt * x[2]
        return F @ x

    return model


@functools.cache
def cached_matrix():
    return np.eye(3)


def doubled(function):
    @functools.wraps(function)
    def wrapper(*args, **named):
        return 2 * function(*args, **named)

    return wrapper


IDIOMS |= {
    "callable object": VEHICLE,
    "super": Truck().zeros,
    "frozen dataclass": Radar(5.0),
    "list of objects": RIG.read,
    "named tuple": Lever(np.array([1.0, 0.5, 0])).tip,
    "global object": lambda x: VEHICLE.zeros(x) + VEHICLE(x)[0],
    "object made inside": lambda x: Pose(x) @ [1.0, 2.0],
    "dataclass made inside": lambda x: Radar(x[2] + 9)(x),
    "object by index": lambda x, u: RIG.radars[int(u[0]) % 2](x),
    "helper of a module": lambda x: idiom_helpers.skew(x) @ idiom_helpers.GRAVITY,
    "imported helper": lambda x: skew(x) @ A[0] + padded(x[1])[1],
    "helpers of helpers": lambda x: idiom_helpers.rodrigues(x) @ A[1],
    "static method": lambda x: Axes.along(1, x[0]),
    "class method": lambda x: idiom_helpers.Axes.diagonal(x[1]),
    "partial of a method": functools.partial(Vehicle.zeros, VEHICLE),
    "decorated": doubled(VEHICLE.zeros),
    "runge kutta of a method": pe.runge_kutta(VEHICLE.zeros, substeps=2),
    "copy": filled(lambda: A.copy()),
    "np.copy": filled(lambda: np.copy(A)),
    "copy.copy": filled(lambda: copy.copy(A)),
    "deepcopy": filled(lambda: copy.deepcopy(A)),
    "astype": filled(lambda: A.astype(float)),
    "copy from a dict": filled(lambda: CONFIG["F"].copy()),
    "copy from a namespace": filled(lambda: SETTINGS.F.copy()),
    "copy from a cache": filled(lambda: cached_matrix().copy()),
    "copy of a transpose": filled(lambda: A.T.copy()),
    "arithmetic on a constant": filled(lambda: np.eye(3) + 0.1 * A @ A),
    "multiple of a constant": filled(lambda: 2 * A),
    "zeros_like a constant": filled(lambda: np.zeros_like(A)),
    "identity": filled(lambda: np.identity(3)),
    "diag": filled(lambda: np.diag([1.0, 2.0, 3.0])),
    "full": filled(lambda: np.full((3, 3), 0.5)),
    "kron": filled(lambda: np.kron(np.eye(3), [[2.0]])),
    "reshaped": filled(lambda: np.arange(9.0).reshape(3, 3)),
    "typed zeros": filled(lambda: np.zeros((3, 3), dtype=float) + np.ones(3, np.float64)),
    "decomposed constant": filled(lambda: np.linalg.qr(np.eye(3) + A)[0]),
    "block_diag of constants": filled(lambda: scipy.linalg.block_diag(np.eye(2), 3.0)),
    # Branches
    "conditional expression": lambda x: x[0] if x[1] > 0 else -x[2],
    "and": lambda x: x[0] if x[0] > 0 and x[1] > 0 else x[2],
    "or": lambda x: x[0] ** 2 if x[0] > 1 or x[2] < 0 else x[1],
    "not": lambda x: 1.0 if not x[0] > 0 else x[0],
    "chained comparison": lambda x: x[1] if -1 < x[0] <= 1 else 0,
    "or as a default": lambda x, u: x * (u[0] or 5.0),
    "branch on the input": lambda x, u: x * 2 if u[1] > 0 else x / 2,
    "branch on the time": lambda x, t: x + 1 if t >= 2 else x,
    "branch on the step": lambda x, dt: x / dt if dt else x,
    "branch on a parameter": lambda x, p: x[0] if x[0] > p.limit else p.limit,
    "enumeration": lambda x, u: 0.5 * x if u[0] == Mode.BRAKE else x,
    "in a tuple": lambda x, u: -x if u[0] in (0, 2) else x,
    "for each state": lambda x: [v if v > 0 else 0.1 * v for v in x],
    "any": lambda x: x if any(v < -1 for v in x) else 2 * x,
    "np.all": lambda x: x if np.all(x > -0.5) else 2 * x,
    "array.any": lambda x: x if (x > 2).any() else x**2,
    "guarded root": lambda x: np.sqrt(x[0]) if x[0] > 0 else 0.0,
    "norm's limit": lambda x: x / np.linalg.norm(x) if np.linalg.norm(x) > 2 else x,
    "isclose": lambda x, u: x if np.isclose(u[0], 1) else -x,
    "isnan": lambda x, u: x if np.isnan(u[1]) else x + u[1],
    "max": lambda x: max(x[0], 0),
    "min of three": lambda x: min(x[0], x[1], 0.5),
    "min and max": lambda x: [max(-1.0, min(1.0, v)) for v in x],
    "max of an array": lambda x: max(x) - min(abs(v) for v in x),
    "max with a key": lambda x: max(x, key=abs),
    "sorted": lambda x: sorted(x)[1],
    "np.sort": lambda x: np.sort(x),
    "argsort": lambda x: x[x.argsort()[::-1]] + np.sort(A * x, axis=0)[0] + np.median(A * x, axis=1),
    "searchsorted": lambda x: x * GEARS[np.searchsorted([0, 1], x[0])] + np.digitize(x, [0, 0.5]),
    "skipping NaN": lambda x: [np.nansum(y := np.where(x > 0.5, x, np.nan)), *np.nanmin([y, 2 * x], axis=0)],
    "type tests": lambda x: x[0] if x[0] < 1 or (isinstance(x[1], float) and np.isscalar(x[2])) else 9,
    "type test without a branch": lambda x, t: np.where(t > 2, x[1] if np.isscalar(x[1]) else 9, 0),
    "bool": lambda x: x[1] * bool(x[0] > 0),
    "counting": lambda x: x[0] * sum(1 for v in x if v > 0),
    "nearest beacon": lambda x: BEACONS[np.argmin(np.linalg.norm(BEACONS - x[:2], axis=1))] - x[:2],
    # math, float and int
    "math.sin": lambda x: [math.sin(x[0]), math.cos(x[1]), math.tan(x[2] / 2)],
    "math.asin": lambda x: [math.asin(x[0] / 3), math.acos(x[1] / 3), math.atan(x[2])],
    "math.sinh": lambda x: [math.sinh(x[0]), math.cosh(x[1]), math.tanh(x[2]), math.asinh(x[0]), math.atanh(x[1] / 3)],
    "math.exp": lambda x, dt: [math.exp(-dt / 3) * x[0], math.expm1(x[1]), math.pow(2, x[2])],
    "math.log": lambda x: [math.log(3 + x[0]), math.log(3 + x[1], 5), math.log10(3 + x[2]), math.log1p(x[0] ** 2)],
    "math.hypot": lambda x: [math.hypot(*x), math.hypot(x[0], 3), math.dist(x[:2], PLACES[0])],
    "math.floor": lambda x: [math.floor(x[0]) * x[1], math.ceil(x[1]), math.trunc(x[2]), math.fmod(x[0], 0.33)],
    "math.copysign": lambda x: [math.copysign(x[0], x[1]), math.fabs(x[2]), math.remainder(x[0], 0.9)],
    "math.radians": lambda x: [math.radians(x[0]), math.degrees(x[1]), idiom_helpers.wrapped(3 * x[2])],
    "math.erf": lambda x: [math.erf(x[0]), math.erfc(2 * x[1])],
    "math.fsum": lambda x: [math.fsum(x), math.prod(x)],
    "math.isfinite": lambda x, u: x if math.isfinite(u[1]) and not math.isclose(u[0], 1) else -x,
    "imported from math": lambda x: [sqrt(x[0] ** 2 + x[1] ** 2), atan2(x[1], x[0])],
    "math on a parameter": lambda x, p: x * math.exp(p.limit),
    "map": lambda x: list(map(math.sin, x)),
    "float": lambda x: float(x[0]) * float(x @ x),
    "map of float": lambda x: [a * b for a, b in zip(map(float, x), (1, 2, 3), strict=True)],
    "float of a comparison": lambda x: float(x[0] > 0) * x[1] + int(x[1] > 0) + int(x[2] > 0),
    "np.float64": lambda x: np.float64(x[0]) ** 2,
    "float as a dtype": lambda x: np.array([math.sin(x[0]), x[1]], dtype=float) + x[:2].astype(float),
    "isinstance": lambda x: math.sin(x[0]) * (2 if isinstance(VEHICLE.drag, float | int) else 3),
    "item and tolist": lambda x: [math.sin(x[0].item()), *x.tolist()],
    "round": lambda x, t: x * round(t) + divmod(t, 0.7)[1],
    "range of a parameter": lambda x, p: [math.sin(k * x[0]) for k in range(p.passes)],
    # Look-ups
    "row by index": lambda x, u: BEACONS[int(u[0])] - x[:2],
    "entry by index": lambda x, u: x[0] * BEACONS[int(u[0]), 1],
    "column by index": lambda x, u: x @ A[:, int(u[0])],
    "index from the end": lambda x, u: x[:2] * BEACONS[-1 - int(u[0])],
    "rounded index": lambda x, u: x[:2] * BEACONS[round(u[0])],
    "whole numbers by index": lambda x, u: x / GEARS[int(u[0])],
    "list by index": lambda x, u: x * CONFIG["gains"][int(u[0])],
    "tuples by index": lambda x, u: math.dist(PLACES[int(u[0])], x[:2]),
    "dict by index": lambda x, u: x[:2] - BY_ID[int(u[0])],
    "local array by index": lambda x, u: x * np.array([1, 2, 4])[int(u[0])],
    "parameters by index": lambda x, u, p: x * p.table[int(u[0]), :3] * p.small[int(u[0])],
    "take": lambda x, u: x[:2] * np.take(GEARS, int(u[0])) + np.take(BEACONS, np.int64(u[0]), axis=0),
    "state by index": lambda x, u: x[int(u[0])],
    "schedule by time": lambda x, t: x * GEARS[min(int(t), 2)],
    # SciPy
    "expm": lambda x, dt: expm(A * dt) @ x,
    "expm of a chain": lambda x, dt: scipy.linalg.expm(CHAIN * dt) @ x,
    "expm of the state": lambda x: expm(skew(x)) @ A[0],
    "large expm": lambda x, dt: (
        expm(dt * np.kron(A, [[1, 4, 0, 0], [-4, 1, 0, 0], [0, 1, 2, 0], [0, 0, 1, 0]]))[:, :3] @ x
    ),
    "stiff expm": lambda x, dt: expm(np.array([[-1e4, 1.0], [0, -0.1]]) * dt) @ x[:2],
    "solve": lambda x: solve(A + np.diag(x / 3), x),
    "solve of a constant": lambda x: scipy.linalg.solve(A, x),
    "symmetric solve": lambda x: solve(np.diag(4 + x) + np.triu(A, 1), x, assume_a="pos"),
    "inv, det and norm": lambda x: scipy.linalg.inv(A * (4 + x))[0] * scipy.linalg.det(A * x) + scipy.linalg.norm(x),
    "block_diag": lambda x, dt: scipy.linalg.block_diag([[1, dt], [0, 1]], x[0]) @ x,
    "cholesky": lambda x: scipy.linalg.cholesky(np.outer(x, x) + np.eye(3))[0],
    "block": lambda x, dt: np.block([[np.eye(2), dt * np.ones((2, 1))], [x[:2], x[2]]]) @ np.block([x[:1], x[1:]]),
    "solve_triangular": lambda x: scipy.linalg.solve_triangular(A, x, lower=True),
    "logsumexp": lambda x: [sp.logsumexp(x), *sp.softmax(x)],
    "erf": lambda x: [*erf(x), sp.erf(x[0] / 2), sp.ndtr(x[1])],
    "expit": lambda x: [*expit(x), sp.expit(2000 * x[0]), sp.logit(0.5 + x[1] / 9)],
}


@idiom
def imports_inside(x):
    import math

    from numpy import zeros

    out = zeros(2)
    out[0] = math.cos(x[0])
    return out


@idiom
def fill_diagonal(x):
    matrix = np.ones((3, 3))
    np.fill_diagonal(matrix, 2.0)
    matrix[0, 1] = x[0]
    np.fill_diagonal(matrix[1:, 1:], x[1])
    return matrix @ x


@idiom
def filling_in_a_loop(x, dt):
    out = np.zeros(len(x))
    for k, value in enumerate(x):
        out[k] += value * np.full(3, dt)[k]
    return out


@idiom
def early_returns(x):
    if x[0] < -1:
        return [0, 0]
    if x[0] > 1:
        return np.array([x[1], 1.0])
    return x[0], x[1] * x[2]


@idiom
def elif_chain(x, u):
    if u[0] == 0:
        rate = -x[0]
    elif u[0] == 1:
        rate = x[1] ** 2
    else:
        rate = math.sin(x[2])
    return x + rate


@idiom
def match_statement(x, u):
    match int(u[0]):
        case 0:
            return x
        case 1:
            return -x
        case _:
            return x**2


@idiom
def bounce(x):
    x[0] += x[1]
    if x[0] < 0:
        x[0], x[1] = -x[0], -0.9 * x[1]
    return x


@idiom
def loop_with_break(x):
    root = 3 + x[0]
    for _ in range(6):
        step = (root**2 - 3 - x[0]) / (2 * root)
        root -= step
        if abs(step) < 1e-3:
            break
    return root


@idiom
def masked_number(x):
    y = x.copy()
    y[np.abs(y) < 0.5] = 0
    return y


@idiom
def masked_expression(x):
    y, positive = np.zeros(3), x > 0
    y[positive] = np.sqrt(x[positive])
    y[~positive] = A[0][~positive] * x[~positive]
    return y


@idiom
def masked_in_place(x):
    x[x > 0.5] *= 0.5
    return x


@idiom
def masks_of_many_entries(x):
    y, weights = np.outer(x, A).ravel(), np.arange(27.0)
    y[y < -1] *= -0.9
    large = y > 1
    y[large] = x[0] * np.sqrt(y[large]) + weights[large] / y[y > 1]
    y[~large] -= 1
    return y


@idiom
def selections_put_to_other_uses(x):
    y, picked = x.copy(), x[x > 0]
    x[0] = 7.0
    picked += np.arange(len(picked))
    picked[:1] = -1.0
    y[y > 0] = 2 * picked[::-1]
    return [
        *y,
        np.sum(picked),
        max([0, *picked]),
        picked @ picked,
        sum(v for v in y[y < 0] ** 2),
        np.append(picked, 1)[0],
    ]


@idiom
def masked_rows(x):
    matrix = A.copy()
    matrix[x < 0, :] = 0
    return matrix @ x + x[x > 0].sum()


@idiom
def constant_mask(x):
    y = np.ones(3)
    y[GEARS > 4] = x[np.arange(3.0) > 0]
    return y


@idiom
def assignment_by_index(x, u):
    x[int(u[0])] += u[1]
    return x
