"""Aircraft that fly a racetrack pattern, seen by a radar. The state is [x, y, vx, vy, time into the lap]."""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from kalmand_client.replies import Array
from kalmand_client.simulator.scenario import Scenario

#: A lap, which ends where it began: seconds, turn rate in degrees a second, acceleration in m/s².
LEGS = np.array(
    [
        (60, 0, 0),
        (60, 3, 0),
        (20, 0, 0),
        (10, 0, 4),
        (10, 0, 0),
        (10, 0, -4),
        (4, 0, 0),
        (60, 3, 0),
    ],
    dtype=np.float64,
)
ENDS = np.cumsum(LEGS[:, 0])
SPEED = 400 / 3

#: An IMM smooths in the state of its first model, so that is the one that can follow every manoeuvre.
MODES: list[dict[str, Any]] = [
    {"type": "constant_acceleration", "dims": 2, "q": 0.5},
    {"type": "constant_velocity", "dims": 2, "q": 0.01},
    {"type": "coordinated_turn", "q": 0.5, "q_turn": 2e-5},
]
#: For a filter with one model, which must pass the manoeuvres off as noise. This q gives it the least RMSE.
COMPROMISE = {"type": "constant_velocity", "dims": 2, "q": 80}


class Aircraft(Scenario):
    name = "aircraft"
    unit = "m"
    noise = (50.0, 0.002)
    hidden = 1
    compared = ("imm", *(mode["type"] for mode in MODES), "ekf", "ukf")

    def config(self) -> dict[str, Any]:
        first, *others = map(dict, MODES)
        return {
            "model": first,
            "sensors": {"radar": {"type": "range_bearing", "R": [sd**2 for sd in self.noise]}},
            "filter": {"type": "imm", "models": others, "sojourn": 40},
        }

    def variants(self) -> dict[str, dict[str, Any]]:
        single = {name: config | {"model": COMPROMISE} for name, config in super().variants().items()}
        alone = {mode["type"]: single["ekf"] | {"model": mode} for mode in MODES}
        return {"imm": self.config()} | alone | single

    def start(self, tracks: int, rng: Generator) -> Array:
        bearing, heading = np.exp(2j * np.pi * rng.random((2, tracks)))
        return _states(rng.uniform(20e3, 35e3, tracks) * bearing, SPEED * heading, np.zeros(tracks))

    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        position, velocity = states[:, 0] + 1j * states[:, 1], states[:, 2] + 1j * states[:, 3]
        clock, left = states[:, 4], dt[:, 0]
        while left.any():
            leg = np.searchsorted(ENDS, clock, side="right")
            span = np.minimum(left, ENDS[leg] - clock)
            turn = np.radians(LEGS[leg, 1]) * span
            gain = LEGS[leg, 2] * span * velocity / abs(velocity)
            # The chord of the arc; no leg both turns and accelerates.
            chord = np.exp(0.5j * turn) * np.sinc(turn / (2 * np.pi))
            position = position + (velocity * chord + gain / 2) * span
            velocity = velocity * np.exp(1j * turn) + gain
            clock = np.where(span < left, ENDS[leg], clock + span) % ENDS[-1]
            left = left - span
        return _states(position, velocity, clock)

    def read(self, states: Array, noise: Array) -> Array:
        x, y = states[:, :2].T
        bearing = np.angle((x + 1j * y) * np.exp(1j * noise[:, 1]))
        return np.column_stack([np.hypot(x, y) + noise[:, 0], bearing])

    def raw_error(self, readings: Array, states: Array) -> Array:
        distance, bearing = readings.T
        errors: Array = (
            np.column_stack([distance * np.cos(bearing), distance * np.sin(bearing)]) - states[:, :2]
        )
        return errors


def _states(position: NDArray[np.complex128], velocity: NDArray[np.complex128], clock: Array) -> Array:
    return np.column_stack([position.real, position.imag, velocity.real, velocity.imag, clock])
