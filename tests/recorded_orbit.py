"""A filter for the satellite W3B in transfer orbit, seen from five ground stations.

The readings are copyright 2011 Telespazio, licensed to CS GROUP under Apache 2.0, and come with Orekit's tests.
"""

import json

import numpy as np

import probe_estimation as pe

EARTH, J2, RADIUS, MOON, SUN = 3.986004415e14, 1.0826267e-3, 6378137.0, 4.9028e12, 1.3271244e20
SPIN, LIGHT, TRANSPONDER = 7.292115e-5, 299792458.0, 5969.0
DENSITY, NOISE = np.repeat([0, 1e-6, 0], [3, 3, 15]), np.square([10, np.radians(0.012), np.radians(0.012)])


def orbit(folder):
    """Return the rate, the measurement, the prior, and the log's times, readings and stations."""
    known = {name: np.array(value) for name, value in json.loads((folder / "orbit/constants.json").read_text()).items()}
    times, station, *z = np.genfromtxt(folder / "orbit/readings.csv", delimiter=",", skip_header=1).T
    latitude, longitude = np.radians(known["LATLON"].T)
    east = np.transpose([-np.sin(longitude), np.cos(longitude), 0 * longitude])
    up = np.transpose([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    north = np.cross(up, east)

    def rate(x, t):
        r, days = x[:3], t / 86400
        squared = r @ r
        flattening = 1.5 * J2 * RADIUS**2 / squared * (np.array([1, 1, 3]) - 5 * r[2] ** 2 / squared)
        pull = -EARTH * r / squared**1.5 * (1 + flattening)
        for mass, path in ((MOON, known["MOON"]), (SUN, known["SUN"])):
            pull = pull + mass * tide(days ** np.arange(len(path))[::-1] @ path, r)
        return np.concatenate([x[3:6], pull, np.zeros(15)])

    def measurement(x, u, t):
        lag = np.sqrt(x[:3] @ x[:3]) / LIGHT
        (a, b, c), angle = x[:3] - lag * x[3:6], known["ERA0"] + SPIN * (t - lag)
        fixed = np.array([np.cos(angle) * a + np.sin(angle) * b, np.cos(angle) * b - np.sin(angle) * a, c])
        e, n, h = ((u @ axis) @ (fixed - u @ known["SITE"]) for axis in (east, north, up))
        elevation = np.arctan2(h, np.hypot(e, n))
        refraction = 2.9e-4 / np.tan(elevation + 0.0022 / (elevation + 0.077))
        seen = [np.sqrt(e * e + n * n + h * h) + TRANSPONDER, np.arctan2(e, n), elevation + refraction]
        return np.array(seen) + u @ x[6:].reshape(5, 3)

    biases = np.column_stack([known["BIAS0"], np.zeros((5, 2))]).ravel()
    spread = [*[1e5] * 3, *[10] * 3, *[300, np.radians(0.1), np.radians(0.1)] * 5]
    prior = pe.Gaussian(np.concatenate([known["X0"], biases]), np.square(spread))
    readings = np.column_stack([z[0], *np.radians(z[1:])])
    return rate, measurement, prior, times, readings, np.eye(5)[station.astype(int)]


def tide(body, r):
    """The pull of a body of unit mass on the satellite, less that on the earth."""
    apart = body - r
    return apart / (apart @ apart) ** 1.5 - body / (body @ body) ** 1.5


def orbit_model(rate, measurement, **options):
    outputs = ["range", "azimuth", "elevation"]
    return pe.Model.continuous(rate, measurement, DENSITY, NOISE, outputs=outputs, angles=["azimuth"], **options)
