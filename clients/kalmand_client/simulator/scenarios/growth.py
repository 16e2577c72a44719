"""The growth model of Gordon, Salmond and Smith (1993), whose sensor hides the sign. The state is [x, t]."""

from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array
from kalmand_client.simulator.scenario import Scenario


class Growth(Scenario):
    name = "growth"
    unit = "x"
    noise = (1.0,)
    discrete = True
    hidden = 1
    compared = ("ekf", "ukf", "particle")
    q = 10
    prior_variance = 5

    def config(self) -> dict[str, Any]:
        return {
            "model": {
                "type": "expression",
                "states": ["x"],
                "step": 1,
                "f": ["0.5*x + 25*x/(1 + x**2) + 8*cos(1.2*t)"],
                "Q": self.q,
            },
            "sensors": {"square": {"type": "expression", "h": ["x**2/20"], "R": self.noise[0] ** 2}},
            "initial": {"t": 0, "mean": [0], "cov": self.prior_variance},
            "filter": {"type": "particle", "particles": 1000},
        }

    def start(self, tracks: int, rng: Generator) -> Array:
        return np.column_stack([rng.normal(0, np.sqrt(self.prior_variance), tracks), np.zeros(tracks)])

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        x, t = states.T
        moved = 0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)
        return np.column_stack([rng.normal(moved, np.sqrt(self.q)), t + 1])

    def read(self, states: Array, noise: Array) -> Array:
        return states[:, :1] ** 2 / 20 + noise

    def raw_error(self, readings: Array, states: Array) -> None:
        return None
