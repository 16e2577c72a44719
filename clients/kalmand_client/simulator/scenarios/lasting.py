"""Variants of the scenarios that neither wander off nor come to rest, however long they run.

What holds each one in place is weak beside its process noise, and its filter does not know of it.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array
from kalmand_client.simulator.scenarios.bearings_only import PRIOR_MEAN, BearingsOnly
from kalmand_client.simulator.scenarios.drift import Drift
from kalmand_client.simulator.scenarios.growth import Growth
from kalmand_client.simulator.scenarios.pendulum import Pendulum
from kalmand_client.simulator.scenarios.ships import Ships

#: Radians a second.
HELM = np.radians(0.3)
#: The seconds in which a vessel returns to its cruising speed.
THROTTLE = 200.0


def _steered(offset: Array, velocity: Array, dt: Array, reach: float, cruise: float) -> Array:
    """The velocity after dt of a vessel that turns for home while it is more than `reach` metres away."""
    home, heading = -offset @ [[1], [1j]], velocity @ [[1], [1j]]
    turn = np.clip(np.angle(home * heading.conj()), -HELM * dt, HELM * dt) * (abs(home) > reach)
    speed = cruise + (abs(heading) - cruise) * np.exp(-dt / THROTTLE)
    course = np.angle(heading) + turn
    return np.hstack([speed * np.cos(course), speed * np.sin(course)])


class Patrol(Ships):
    """Ships that keep to a few miles of the Celtic Sea."""

    home = (50.0, -8.0)

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        states = super().advance(states, dt, rng)
        offset = self.raw_error(states[:, :2], np.tile(self.home, (len(states), 1)))
        return np.hstack([states[:, :2], _steered(offset, states[:, 2:], dt, reach=2500, cruise=6)])


class Loiter(BearingsOnly):
    """A vessel that stays within hearing."""

    q = 0.01

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        states = super().advance(states, dt, rng)
        states[:, 2:4] = _steered(states[:, :2] - PRIOR_MEAN[:2], states[:, 2:4], dt, reach=1000, cruise=2)
        return states


class Room(Drift):
    """A temperature in °C, under a slow thermostat."""

    set_point = 21.0
    time_constant = 1800.0

    def config(self) -> dict[str, Any]:
        return super().config() | {
            "model": {"type": "linear", "states": ["temperature"], "A": [[0]], "Qc": self.q},
            "sensors": {"thermometer": {"type": "linear", "H": [[1]], "R": self.noise[0] ** 2}},
        }

    def start(self, tracks: int, rng: Generator) -> Array:
        return rng.normal(self.set_point, 1.5, (tracks, 1))

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        return super().advance(states + (self.set_point - states) * dt / self.time_constant, dt, rng)


class Swing(Pendulum):
    """A pendulum that is jostled hard enough to keep swinging. Its times are the clock's."""

    q = 0.5
    rate = 5.0

    def config(self) -> dict[str, Any]:
        config = super().config()
        del config["initial"]["t"]
        return config


class GrowthFrom(Growth):
    """The growth model, begun at the time `t` instead of 0."""

    def __init__(self, t: int) -> None:
        self._t = t

    def config(self) -> dict[str, Any]:
        config = super().config()
        config["initial"]["t"] = self._t
        return config

    def start(self, tracks: int, rng: Generator) -> Array:
        states = super().start(tracks, rng)
        states[:, 1] = self._t
        return states
