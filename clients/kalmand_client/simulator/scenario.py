"""What a scenario must supply, and the motion that several of them share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator

from kalmand_client.replies import Array


class Scenario(ABC):
    """A true system and its sensor. Every array has a row for each track.

    The defaults suit a sensor that reads the leading states directly.
    """

    name: str
    unit: str
    #: The standard deviation of each component of a reading.
    noise: tuple[float, ...]

    @abstractmethod
    def config(self) -> dict[str, Any]:
        """The track config that matches the truth."""

    @abstractmethod
    def start(self, tracks: int, rng: Generator) -> Array:
        """The first true states."""

    @abstractmethod
    def advance(self, states: Array, dt: Array, rng: Generator) -> Array:
        """The true states `dt` seconds later; `dt` is a column."""

    def read(self, states: Array, noise: Array) -> Array:
        """The readings of the states, with the given noise."""
        return states[:, : len(self.noise)] + noise

    def error(self, means: Array, states: Array) -> Array:
        """Estimate minus truth, in the units of the covariance."""
        return means - states

    def raw_error(self, readings: Array, states: Array) -> Array:
        """The error of the position that each reading implies. RMSE covers as many states as this does."""
        return readings - states[:, : len(self.noise)]


def white_acceleration(q: float, dt: Array, dims: int, rng: Generator) -> tuple[Array, Array]:
    """What white acceleration of spectral density q adds to position and to velocity over dt.

    The draw is exact: its covariance is q·[[dt³/3, dt²/2], [dt²/2, dt]].
    """
    first, second = rng.standard_normal((2, len(dt), dims)) * np.sqrt(q * dt)
    return dt * (first / 2 + second / np.sqrt(12)), first
