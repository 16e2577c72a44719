"""The error of readings and estimates against the truth, in constant memory."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmand_client.replies import Array, Result
from kalmand_client.simulator.readings import WARM_UP, Reading
from kalmand_client.simulator.scenario import Scenario


@dataclass
class Errors:
    """Running means for one kind of estimate. NEES should be near `dims` if the covariances are honest."""

    count: int = 0
    dims: int = 0
    _squares: float = 0.0
    _normalised: float = 0.0

    @property
    def rmse(self) -> float:
        """The root mean square distance from the true position."""
        return math.sqrt(self._squares / self.count) if self.count else math.nan

    @property
    def nees(self) -> float:
        """The mean of e'P⁻¹e."""
        return self._normalised / self.count if self.count else math.nan

    def add(self, position_errors: Array, normalised_squares: Array, dims: int) -> None:
        self.count += len(position_errors)
        self.dims = dims
        self._squares += float(np.sum(position_errors**2))
        self._normalised += float(np.sum(normalised_squares))


class Score:
    """`raw`, `filtered` and `smoothed` errors; `statuses` and rejection `reasons` by count."""

    def __init__(self, scenario: Scenario) -> None:
        self.raw = Errors()
        self.filtered = Errors()
        self.smoothed = Errors()
        self.statuses: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self.readings_imply_position = True
        self._scenario = scenario
        self._unsmoothed: defaultdict[int, dict[float, Reading]] = defaultdict(dict)

    def add(self, readings: list[Reading], results: list[Result]) -> None:
        """Score a batch. A step counts once as filtered, if it arrives in order, and once as smoothed."""
        filtered, smoothed = [], []
        for reading, result in zip(readings, results, strict=True):
            reply = result.raw
            self.statuses[reply["status"]] += 1
            if reply["status"] == "rejected":
                self.reasons[reply["reason"]["code"]] += 1
                continue
            waiting = self._unsmoothed[reading.track]
            if reading.step >= WARM_UP:
                waiting[reply["t"]] = reading
                if reply["filtered"]["t"] == reply["t"]:
                    filtered.append((reply["filtered"], reading))
            if (estimate := reply["smoothed"]) is not None:
                if estimate["t"] in waiting:
                    smoothed.append((estimate, waiting[estimate["t"]]))
                for t in [t for t in waiting if t <= estimate["t"]]:
                    del waiting[t]

        self._add_readings([reading for reading in readings if reading.step >= WARM_UP])
        self._add_estimates(self.filtered, filtered)
        self._add_estimates(self.smoothed, smoothed)

    def _add_readings(self, readings: list[Reading]) -> None:
        if not readings:
            return
        z = np.array([reading.z for reading in readings])
        errors = self._scenario.raw_error(z, np.array([reading.truth for reading in readings]))
        if errors is None:
            self.readings_imply_position = False
            return
        noise = np.array([reading.noise for reading in readings])
        self.raw.add(errors, noise**2, noise.shape[1])

    def _add_estimates(self, total: Errors, pairs: list[tuple[dict[str, Any], Reading]]) -> None:
        if not pairs:
            return
        truth = np.array([reading.truth for _, reading in pairs])
        # A model may have further states, such as a turn rate. Leaving them out keeps models comparable.
        size = truth.shape[1]
        means = np.array([estimate["mean"] for estimate, _ in pairs])[:, :size]
        covs = np.array([estimate["cov"] for estimate, _ in pairs])[:, :size, :size]
        errors = self._scenario.error(means, truth)
        total.add(errors[:, : self._scenario.positions], _normalised_squares(errors, covs), size)


def _normalised_squares(errors: Array, covs: Array) -> Array:
    """The terms of e'P⁻¹e. A collapsed particle cloud has a singular P, and scores as infinite."""
    variances, axes = np.linalg.eigh(covs)
    squares = np.einsum("kij,ki->kj", axes, errors) ** 2
    with np.errstate(over="ignore"):
        terms: Array = np.divide(squares, variances, out=np.full_like(squares, np.inf), where=variances > 0)
    return terms
