"""A body in free fall, buffeted at random and read by an altimeter. Gravity is the control input."""

from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array
from kalmand_client.simulator.scenario import Scenario, white_acceleration

GRAVITY = 9.80665


class FallingBody(Scenario):
    name = "falling-body"
    unit = "m"
    noise = (100.0,)
    q = 1.0

    def config(self) -> dict[str, Any]:
        return {
            "model": {
                "type": "linear",
                "states": ["height", "velocity"],
                "A": [[0, 1], [0, 0]],
                "B": [[0], [-1]],
                "u": [GRAVITY],
                "Qc": [0, self.q],
            },
            "sensors": {"altimeter": {"type": "linear", "H": [[1, 0]], "R": self.noise[0] ** 2}},
            "gate": 0.9999,
        }

    def start(self, tracks: int, rng: Generator) -> Array:
        # High enough to stay above zero for a run of the default length.
        return rng.normal([500_000.0, 0.0], [1000.0, 10.0], (tracks, 2))

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        height, velocity = states[:, :1], states[:, 1:]
        shift, kick = white_acceleration(self.q, dt, 1, rng)
        return np.hstack(
            [height + velocity * dt - GRAVITY * dt**2 / 2 + shift, velocity - GRAVITY * dt + kick]
        )
