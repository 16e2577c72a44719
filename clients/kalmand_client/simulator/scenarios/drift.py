"""A temperature that wanders slowly under a noisy thermometer."""

from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array
from kalmand_client.simulator.scenario import Scenario


class Drift(Scenario):
    name = "drift"
    unit = "K"
    noise = (0.5,)
    q = 0.002

    def config(self) -> dict[str, Any]:
        return {
            "model": {"type": "random_walk", "dims": 1, "q": self.q},
            "sensors": {"thermometer": {"type": "position", "R": self.noise[0] ** 2}},
            "gate": 0.9999,
        }

    def start(self, tracks: int, rng: Generator) -> Array:
        return rng.normal(293.0, 3.0, (tracks, 1))

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        return states + np.sqrt(self.q * dt) * rng.standard_normal(states.shape)
