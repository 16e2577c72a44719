"""The likelihood of a track's readings under other configs, within a budget."""

import math
import threading
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from kalmand.estimation import batch
from kalmand.estimation.layout import ENTRY_HEAD, OUTLIER, OWN_R, REJECTED, RESTARTED, Entry
from kalmand.estimation.native import Array
from kalmand.fitting.parameters import REACH, Document, Space
from kalmand.tracks.config import Config, parse
from kalmand.tracks.design import Design, design_of
from kalmand.tracks.entries import estimate_at
from kalmand.tracks.history import History
from kalmand.tracks.problems import Problem
from kalmand.tracks.rework import Recorded

Mask = NDArray[np.bool_]

WIDE_GATE = 0.9999
"""Readings are judged again by a gate at least this wide: a narrow one would trim the noise itself."""
GROSS = 1e-8
"""A reading that the track accepted is left out after all if its NIS is less likely than this."""


class Exhausted(Exception):  # noqa: N818
    """The budget is spent."""


class Budget:
    def __init__(
        self, seconds: float, evaluations: int, abandoned: threading.Event, give_way: Callable[[], None]
    ) -> None:
        self._deadline, self._most, self._abandoned = time.monotonic() + seconds, evaluations, abandoned
        self.evaluations, self._give_way = 0, give_way

    def check(self) -> None:
        self._give_way()
        if self.evaluations >= self._most or time.monotonic() > self._deadline or self._abandoned.is_set():
            raise Exhausted


def design(document: Document, gate: float | None = None) -> Design:
    return design_of(parse(Config, document | {"gate": gate, "lag": 0, "window": 0}))


def is_valid(document: Document) -> bool:
    try:
        design(document)
    except Problem:
        return False
    return True


class Readings:
    """The readings of a fit, and which of them it leaves out."""

    def __init__(self, past: History, entries: Array, before: Array | None) -> None:
        spec = past.design.spec
        self.past, self.entries, self._z = past, entries, slice(ENTRY_HEAD, ENTRY_HEAD + spec.widest)
        self.linear = not spec.model.curved and not any(it.curved for it in past.design.readers)
        if before is not None and self.linear:
            # The estimate before these readings came from the noise in doubt, so start diffuse.
            before, n = before.copy(), spec.n
            at = estimate_at(spec)
            before[at : at + spec.gaussian_size] = np.concatenate([[n], np.zeros(n), np.eye(n).ravel()])
        self.before, self.z = before, entries[:, self._z]
        self.present: Mask = np.isfinite(self.z).sum(axis=1) > 0
        self._refused: Mask = entries[:, Entry.OFFSETS["status"]] == OUTLIER
        self.restarts = 0
        # A gate that refused most readings says more about the old noise than about them.
        self.leave_out(self._refused & (2 * self._refused.sum() < self.present.sum()))

    def leave_out(self, outliers: Mask) -> None:
        entries = self.entries.copy()
        entries[outliers, self._z] = math.nan
        self.outliers, self.used = outliers, self.present & ~outliers
        self._recorded = Recorded.of(self.past, entries, self.before)

    def count(self, sensor: int) -> int:
        """How many of the readings depend on this sensor's R."""
        own = self.entries[:, Entry.OFFSETS["flags"]].astype(int) & OWN_R
        return int((self.used & (self.entries[:, Entry.OFFSETS["sensor"]] == sensor) & (own == 0)).sum())

    def log_likelihood(self, candidate: Design, budget: Budget) -> float:
        recorded = self._recorded
        numbers = recorded.start(candidate)
        for piece in _pieces(recorded, candidate):
            budget.check()
            if (piece.feed(numbers).shapes & batch.OUTCOME >= REJECTED).any():
                return -math.inf
        return numbers.state("log_likelihood")

    def judge(self, document: Document, budget: Budget) -> Mask:
        """The outliers as a fitted config sees them."""
        gated = design(document, max(document["gate"], WIDE_GATE))
        recorded = Recorded.of(self.past, self.entries, self.before)
        numbers, heads = recorded.start(gated), []
        for piece in _pieces(recorded, gated):
            budget.check()
            for _, width, data in piece.feed(numbers).archived:
                heads.append(np.frombuffer(data, "<f8").reshape(-1, width)[:, :ENTRY_HEAD])
        head = np.concatenate([*heads, numbers.entries[:, :ENTRY_HEAD]])
        if len(head) != len(self.entries):
            return self.outliers
        status, nis = head[:, Entry.OFFSETS["status"]], head[:, Entry.OFFSETS["nis"]]
        self.restarts = int((status == RESTARTED).sum())
        # The readings that lead up to a restart show a real move.
        moved = np.zeros(len(head), bool)
        for end in np.flatnonzero(status == RESTARTED):
            moved[max(end - 4, 0) : end] = True
        gross = nis > chdtri(np.isfinite(self.z).sum(axis=1).clip(1), GROSS)
        outliers: Mask = (status == OUTLIER) & ~moved & (self._refused | gross)
        return outliers


def _pieces(recorded: Recorded, candidate: Design) -> list[Recorded]:
    """Short runs, so that neither the interpreter lock nor the deadline waits long."""
    size = 100 if candidate.heavy else 2000
    starts = recorded.starts
    return [recorded._replace(starts=starts[i : i + size + 1]) for i in range(0, len(starts) - 1, size)]


class Likelihood:
    """The log-likelihood at given coordinates, or -∞ where the config is invalid. It remembers the best."""

    def __init__(self, space: Space, readings: Readings, budget: Budget, start: Array) -> None:
        self.space, self.readings, self._budget = space, readings, budget
        self.best, self.highest = start, -math.inf

    def __call__(self, x: Array) -> float:
        self._budget.check()
        if not (np.abs(x) <= REACH).all():
            return -math.inf
        try:
            value = self.readings.log_likelihood(design(self.space.filled(x)), self._budget)
        except Problem:
            value = -math.inf
        self._budget.evaluations += 1
        if value > self.highest:
            self.best, self.highest = x.copy(), value
        return value if math.isfinite(value) else -math.inf
