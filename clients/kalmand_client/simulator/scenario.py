"""What a scenario must supply, and the motion that several of them share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array

#: The filters that need no more than a change to the `filter` of a config, by name.
FILTERS: dict[str, dict[str, Any]] = {
    "kalman": {"type": "kalman"},
    "alpha_beta": {"type": "alpha_beta"},
    "ekf": {"type": "ekf"},
    "iterated_ekf": {"type": "ekf", "iterations": 5},
    "ukf": {"type": "ukf"},
    "cubature": {"type": "ukf", "points": "cubature"},
    "gauss_hermite": {"type": "ukf", "points": "gauss_hermite"},
    "particle": {"type": "particle"},
}


class Scenario(ABC):
    """A true system and its sensor. Every array has a row for each track.

    The defaults suit a sensor that reads the leading states directly.
    """

    name: str
    unit: str
    #: The standard deviation of each component of a reading.
    noise: tuple[float, ...]
    #: Readings a second, unless the options give a rate.
    rate = 1.0
    #: Whether the model moves in steps of one second. The rate then only paces a run.
    discrete = False
    #: How many trailing columns of the true state, such as a clock, the filter does not estimate.
    hidden = 0
    #: The filters that are worth comparing here.
    compared: tuple[str, ...] = ("kalman", "ekf", "ukf", "particle")

    @property
    def positions(self) -> int:
        """How many leading states the RMSE covers."""
        return len(self.noise)

    @abstractmethod
    def config(self) -> dict[str, Any]:
        """The track config that matches the truth."""

    def variants(self) -> dict[str, dict[str, Any]]:
        """The track config for each filter that can be asked for by name."""
        return {name: self.config() | {"filter": dict(section)} for name, section in FILTERS.items()}

    @abstractmethod
    def start(self, tracks: int, rng: Generator) -> Array:
        """The first true states."""

    @abstractmethod
    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        """The true states `dt` seconds later; `dt` is a column."""

    def read(self, states: Array, noise: Array) -> Array:
        """The readings of the states, with the given noise."""
        return states[:, : len(self.noise)] + noise

    def origins(self, states: Array) -> Array | None:
        """Where each reading is taken from, if the sensor moves."""
        return None

    def error(self, means: Array, states: Array) -> Array:
        """Estimate minus truth, in the units of the covariance."""
        return means - states

    def raw_error(self, readings: Array, states: Array) -> Array | None:
        """The error of the position that each reading implies, or None if it implies none."""
        return readings - states[:, : len(self.noise)]


def white_acceleration(q: float, dt: Array, dims: int, rng: Generator) -> tuple[Array, Array]:
    """What white acceleration of spectral density q adds to position and to velocity over dt.

    The draw is exact: its covariance is q·[[dt³/3, dt²/2], [dt²/2, dt]].
    """
    first, second = rng.standard_normal((2, len(dt), dims)) * np.sqrt(q * dt)
    return dt * (first / 2 + second / np.sqrt(12)), first
