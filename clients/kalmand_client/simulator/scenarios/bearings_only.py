"""A vessel heard by a circling observer, who learns only its bearing. The state is [x, y, vx, vy, time]."""

from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array
from kalmand_client.simulator.scenario import Scenario, white_acceleration

# Range is observable only because the observer turns.
CIRCLE_RADIUS = 1000.0
OBSERVER_SPEED = 10.0

PRIOR_MEAN = [-5000, 0, 0, 0]
PRIOR_SD = [1500, 1500, 2, 2]


class BearingsOnly(Scenario):
    name = "bearings-only"
    unit = "m"
    noise = (0.02,)
    rate = 0.2
    hidden = 1
    positions = 2
    compared = ("ekf", "iterated_ekf", "ukf", "particle")
    q = 0.001

    def config(self) -> dict[str, Any]:
        return {
            "model": {"type": "constant_velocity", "dims": 2, "q": self.q},
            "sensors": {"sonar": {"type": "bearing", "R": self.noise[0] ** 2}},
            "initial": {"mean": list(PRIOR_MEAN), "cov": [sd**2 for sd in PRIOR_SD]},
            "filter": {"type": "ukf"},
        }

    def start(self, tracks: int, rng: Generator) -> Array:
        return np.column_stack([rng.normal(PRIOR_MEAN, PRIOR_SD, (tracks, 4)), np.zeros(tracks)])

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        position, velocity, clock = np.hsplit(states, [2, 4])
        shift, kick = white_acceleration(self.q, dt, 2, rng)
        return np.hstack([position + velocity * dt + shift, velocity + kick, clock + dt])

    def origins(self, states: Array) -> Array:
        angle = states[:, 4] * OBSERVER_SPEED / CIRCLE_RADIUS
        return np.column_stack([CIRCLE_RADIUS * np.cos(angle), CIRCLE_RADIUS * np.sin(angle)])

    def read(self, states: Array, noise: Array) -> Array:
        x, y = np.hsplit(states[:, :2] - self.origins(states), 2)
        bearings: Array = np.angle((x + 1j * y) * np.exp(1j * noise))
        return bearings

    def raw_error(self, readings: Array, states: Array) -> None:
        return None
