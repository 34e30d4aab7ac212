"""The WGS 84 earth: places on it, its gravity and its turning. Vectors are east, north and up."""

from typing import Any, ClassVar

import attrs
import numpy as np

EQUATORIAL_RADIUS = 6_378_137.0  # m
FLATTENING = 1 / 298.257223563
ECCENTRICITY_SQUARED = FLATTENING * (2 - FLATTENING)
ROTATION_RATE = 7.292115e-5  # rad/s
EQUATORIAL_GRAVITY, POLAR_GRAVITY = 9.7803253359, 9.8321849378  # m/s^2
STANDARD_GRAVITY = 9.80665  # m/s^2


def radii(place: np.ndarray) -> tuple[Any, Any]:
    """Return the radii of curvature at a place, northwards and eastwards, in m."""
    latitude, _, height = place
    shrink = 1 - ECCENTRICITY_SQUARED * np.sin(np.radians(latitude)) ** 2
    eastwards = EQUATORIAL_RADIUS / np.sqrt(shrink)
    return eastwards * (1 - ECCENTRICITY_SQUARED) / shrink + height, eastwards + height


def gravity(place: np.ndarray) -> Any:
    """Return the strength of normal gravity, in m/s^2: Somigliana's formula, falling off with the square of range."""
    latitude, _, height = place
    sine_squared = np.sin(np.radians(latitude)) ** 2
    mean = EQUATORIAL_GRAVITY * (1 - sine_squared) + (1 - FLATTENING) * POLAR_GRAVITY * sine_squared
    return mean / np.sqrt(1 - ECCENTRICITY_SQUARED * sine_squared) / (1 + height / EQUATORIAL_RADIUS) ** 2


def earth_rate(place: np.ndarray) -> np.ndarray:
    """Return the earth's rotation as seen at a place, in rad/s."""
    latitude = np.radians(place[0])
    return ROTATION_RATE * np.array([0.0, np.cos(latitude), np.sin(latitude)])


def transport_rate(place: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return how fast east, north and up turn as they are carried over the curved earth, in rad/s."""
    northwards, eastwards = radii(place)
    around = velocity[0] / eastwards
    return np.array([-velocity[1] / northwards, around, around * np.tan(np.radians(place[0]))])


def north_first(vector: Any) -> np.ndarray:
    """Swap east and north. That turns a vector into a step of `Geodetic`, and such a step back into a vector."""
    return np.array([vector[1], vector[0], vector[2]])


@attrs.frozen
class Geodetic:
    """The space ``geodetic``: places on the WGS 84 earth, away from the poles.

    A mean holds the latitude and longitude in degrees, and the height above the ellipsoid in m. A covariance is
    that of a step **in metres** along those three: north, east and up. Longitudes come back in [-180, 180].
    """

    size: ClassVar[int] = 3
    labels: ClassVar[tuple[str, ...]] = ("latitude", "longitude", "height")

    def plus(self, x: np.ndarray, e: np.ndarray) -> np.ndarray:
        """Return the place that lies a step e from x, on the scale of the map at x."""
        return _wrapped(x + e / _scale(x))

    def minus(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the step from x to y, the short way round."""
        return _wrapped(y - x) * _scale(x)

    def transport(self, x: np.ndarray, e: np.ndarray) -> np.ndarray:
        """Return the change of scale between the two ends of a step."""
        return np.diag(_scale(self.plus(x, e)) / _scale(x))


def _scale(place: np.ndarray) -> np.ndarray:
    """Return the metres in one unit of each coordinate."""
    northwards, eastwards = radii(place)
    return np.array([np.radians(northwards), np.radians(eastwards) * np.cos(np.radians(place[0])), 1.0])


def _wrapped(place: np.ndarray) -> np.ndarray:
    return np.array([place[0], place[1] - 360 * np.round(place[1] / 360), place[2]])
