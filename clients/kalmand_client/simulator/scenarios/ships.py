"""A fleet in the Celtic Sea, reporting GPS fixes. The state is [lat, lon, v_north, v_east]."""

from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array
from kalmand_client.simulator.scenario import Scenario, white_acceleration

# The WGS 84 ellipsoid.
SEMI_MAJOR_AXIS = 6378137.0
FLATTENING = 1 / 298.257223563
ECCENTRICITY_SQUARED = FLATTENING * (2 - FLATTENING)


class Ships(Scenario):
    name = "ships"
    unit = "m"
    noise = (10.0, 10.0)
    q = 0.01
    compared = ("kalman", "alpha_beta", "alpha_beta_gamma", "ekf", "ukf", "particle")

    def config(self) -> dict[str, Any]:
        return {
            "frame": "wgs84",
            "model": {"type": "constant_velocity", "dims": 2, "q": self.q},
            "sensors": {"gps": {"type": "position", "R": self.noise[0] ** 2}},
            "gate": 0.9999,
        }

    def variants(self) -> dict[str, dict[str, Any]]:
        accelerating = {
            "model": {"type": "constant_acceleration", "dims": 2, "q": 1e-4},
            "filter": {"type": "alpha_beta_gamma"},
        }
        return super().variants() | {"alpha_beta_gamma": self.config() | accelerating}

    def start(self, tracks: int, rng: Generator) -> Array:
        lat, lon, speed, course = rng.uniform(
            [49.98, -8.03, 2, 0], [50.02, -7.97, 10, 2 * np.pi], (tracks, 4)
        ).T
        return np.column_stack([lat, lon, speed * np.cos(course), speed * np.sin(course)])

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        position, velocity = states[:, :2], states[:, 2:]
        shift, kick = white_acceleration(self.q, dt, 2, rng)
        moved = _move(position, velocity * dt + shift)
        # North and east turn under a ship that holds a straight course.
        turn = _axes(moved)[:, :2] @ _axes(position)[:, :2].transpose(0, 2, 1)
        return np.hstack([moved, np.einsum("kij,kj->ki", turn, velocity + kick)])

    def read(self, states: Array, noise: Array) -> Array:
        return _move(states[:, :2], noise)

    def error(self, means: Array, states: Array) -> Array:
        return np.hstack([self.raw_error(means[:, :2], states), means[:, 2:] - states[:, 2:]])

    def raw_error(self, readings: Array, states: Array) -> Array:
        position = states[:, :2]
        angles: Array = np.einsum("kij,kj->ki", _axes(position)[:, :2], _axes(readings)[:, 2])
        return angles * _radii(position)


def _axes(position: Array) -> Array:
    """The unit vectors north, east and up at each [lat, lon], as the rows of a matrix."""
    lat, lon = np.radians(position).T
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    east = [-np.sin(lon), np.cos(lon), np.zeros_like(lon)]
    up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.array([north, east, up]).transpose(2, 0, 1)


def _radii(position: Array) -> Array:
    """The ellipsoid's radii of curvature towards north and east."""
    w = 1 - ECCENTRICITY_SQUARED * np.sin(np.radians(position[:, 0])) ** 2
    east = SEMI_MAJOR_AXIS / np.sqrt(w)
    return np.column_stack([east * (1 - ECCENTRICITY_SQUARED) / w, east])


def _move(position: Array, metres: Array) -> Array:
    """Go a short way north and east by tilting the vertical, which is sound at the poles and at ±180°."""
    axes = _axes(position)
    x, y, z = (axes[:, 2] + np.einsum("ki,kij->kj", metres / _radii(position), axes[:, :2])).T
    return np.column_stack([np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))])
