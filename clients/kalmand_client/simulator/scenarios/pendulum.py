"""A damped pendulum, released from a wide angle and jostled. The state is [theta, omega]."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array
from kalmand_client.simulator.scenario import Scenario

GRAVITY, LENGTH, DAMPING = 10, 1, 0.5
#: The longest step of the integration, in seconds.
SUBSTEP = 0.01

SENSOR_VARIANCE = 0.0025
PRIOR_MEAN = [1, 0]
PRIOR_VARIANCE = [0.04, 0.04]


class Pendulum(Scenario):
    name = "pendulum"
    unit = "rad"
    noise = (math.sqrt(SENSOR_VARIANCE),)
    rate = 10.0
    compared = ("ekf", "ukf", "particle")
    q = 0.01

    def config(self) -> dict[str, Any]:
        return {
            "model": {
                "type": "expression",
                "states": ["theta", "omega"],
                "params": {"g": GRAVITY, "L": LENGTH, "c": DAMPING},
                "dxdt": ["omega", "-g/L*sin(theta) - c/L*omega"],
                "Qc": [0, self.q],
            },
            "sensors": {"angle": {"type": "linear", "H": [[1, 0]], "R": SENSOR_VARIANCE}},
            "filter": {"type": "ekf"},
            "initial": {"t": 0, "mean": list(PRIOR_MEAN), "cov": list(PRIOR_VARIANCE)},
        }

    def start(self, tracks: int, rng: Generator) -> Array:
        return rng.normal(PRIOR_MEAN, np.sqrt(PRIOR_VARIANCE), (tracks, 2))

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        count = math.ceil(dt.max() / SUBSTEP)
        h = dt / count
        for _ in range(count):
            # Strang splitting: the kick comes in the middle of the step, which keeps the second order.
            states = _swing(states, h / 2)
            states[:, 1:] += rng.normal(0, np.sqrt(self.q * h))
            states = _swing(states, h / 2)
        return states


def _swing(states: Array, h: Array) -> Array:
    """One classical Runge-Kutta step."""
    k1 = _slope(states)
    k2 = _slope(states + h / 2 * k1)
    k3 = _slope(states + h / 2 * k2)
    k4 = _slope(states + h * k3)
    return states + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _slope(states: Array) -> Array:
    theta, omega = states.T
    return np.column_stack([omega, -(GRAVITY * np.sin(theta) + DAMPING * omega) / LENGTH])
