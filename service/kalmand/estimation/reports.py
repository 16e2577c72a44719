"""What a track says after a reading: the kernels that write it, and the description that it is read by.

Reports lie one after another in a flat array. Each has a shape, whose bits say which parts it has.
`describe` names those parts in the order that `write_estimates` and `write_innovation` put them.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from kalmand.estimation import Array, constraints, smoothing, window
from kalmand.estimation.algebra import bounded, copy
from kalmand.estimation.estimator import Estimator
from kalmand.estimation.layout import (
    Layout,
    Track,
    as_innovation,
    as_pin,
    as_state,
    belief_of,
    innovation_cov_of,
    innovation_size,
    reported_of,
    residual_of,
    root_of,
    track_at,
)
from kalmand.estimation.native import Matrix, block, entry_point, kernel, matrix_of, part, row, zeros
from kalmand.estimation.roots import square
from kalmand.estimation.sections import Gaussian
from kalmand.estimation.spec import Spec
from kalmand.estimation.status import REJECTED, STATUSES
from kalmand.estimation.views import put

ACK, FILTERED, FULL = range(3)
"""How much a report says."""

OUTCOME = 31
_FILTERED, _PREDICTED, _SMOOTHED, _DETAIL, _INNOVATION, _PINS = 1 << 5, 1 << 6, 1 << 7, 8, 10, 18


class Shape(NamedTuple):
    outcome: int
    detail: int
    filtered: bool
    predicted: bool
    smoothed: bool
    innovation: int
    pins: int

    @classmethod
    def of(cls, bits: int) -> "Shape":
        filtered, predicted, smoothed = (bool(bits & bit) for bit in (_FILTERED, _PREDICTED, _SMOOTHED))
        sizes = bits >> _INNOVATION & 255, bits >> _PINS
        return cls(bits & OUTCOME, bits >> _DETAIL & 3, filtered, predicted, smoothed, *sizes)


class Numbers(NamedTuple):
    shape: tuple[int, ...] = ()
    whole: bool = False


class Symmetric(NamedTuple):
    """A matrix, of which a report has the lower triangle row by row."""

    size: int


Description: TypeAlias = "Numbers | Symmetric | str | dict[str, Description] | list[Description] | None"


def describe_gaussian(layout: Layout) -> dict[str, Description]:
    attached = {it.name: Numbers(it.shape, it.whole) for it in layout.belief.aux if it.attached}
    return {"t": Numbers(), "mean": Numbers((layout.shown,)), "cov": Symmetric(layout.shown), **attached}


def describe_figures(layout: Layout) -> dict[str, Description]:
    figures: dict[str, Description] = {}
    for it in layout.belief.reported:
        put(figures, it.reported, Numbers(it.shape, it.whole))
    for name, size in layout.biases.items():
        put(figures, ("bias", name), Numbers((size,)))
    return figures


def describe_estimates(layout: Layout, shape: Shape) -> dict[str, Description]:
    gaussian = describe_gaussian(layout)
    parts: dict[str, Description] = {"filtered": None}
    if shape.filtered:
        parts = {"filtered": gaussian, **describe_figures(layout)}
    if shape.detail == FULL:
        parts["predicted"] = gaussian if shape.predicted else None
        parts["smoothed"] = gaussian if shape.smoothed else None
    if shape.pins:
        parts["pinned"] = [gaussian] * shape.pins
    return parts


def describe(layout: Layout, shape: Shape) -> dict[str, Description]:
    """The fields of a Result. A rejected reading has no report."""
    if shape.outcome >= REJECTED:
        return {}
    parts: dict[str, Description] = {"t": Numbers(), "status": STATUSES[shape.outcome]}
    if shape.detail != ACK:
        m, number = shape.innovation, Numbers()
        innovation: Description = {
            "residual": Numbers((m,)),
            "cov": Symmetric(m),
            "nis": number,
            "log_likelihood": number,
        }
        parts |= describe_estimates(layout, shape) | {"innovation": innovation if m else None}
    return parts


@functools.cache
def _mirrored(size: int) -> Any:
    """For each element of a symmetric matrix, its index in the lower triangle."""
    i, j = np.maximum.outer(range(size), range(size)), np.minimum.outer(range(size), range(size))
    return i * (i + 1) // 2 + j


def positions(layout: Layout, shape: Shape) -> Any:
    """A report's description with, in place of its numbers, their indices. That of an integer is one too."""
    taken = 0

    def visit(part: Description) -> Any:
        nonlocal taken
        if isinstance(part, Numbers | Symmetric):
            indices = (
                _mirrored(part.size)
                if isinstance(part, Symmetric)
                else np.arange(math.prod(part.shape)).reshape(part.shape)
            )
            indices, taken = np.asarray(indices + taken), taken + int(indices.max(initial=-1)) + 1
            return int(indices) if isinstance(part, Numbers) and part.whole else indices
        if isinstance(part, dict):
            return {name: visit(each) for name, each in part.items()}
        return list(map(visit, part)) if isinstance(part, list) else part

    return visit(describe(layout, shape))


def read(indices: Any, report: Array) -> Any:
    """A report as plain values and arrays, given its `positions`. Of a table of reports, all are arrays."""
    if isinstance(indices, np.ndarray):
        return report.take(indices, axis=-1) if indices.ndim or report.ndim > 1 else float(report[indices])
    if isinstance(indices, int):
        return report[:, indices].astype(np.int64) if report.ndim > 1 else int(report[indices])
    if isinstance(indices, dict):
        return {name: read(each, report) for name, each in indices.items()}
    return [read(each, report) for each in indices] if isinstance(indices, list) else indices


class Gaussians:
    """Several reports of one Gaussian each. `numbers` has them in the order of `describe_gaussian`."""

    def __init__(self, n: int, numbers: Array) -> None:
        self.n, self.numbers, self.source = n, numbers, np.empty(0)
        """The source of one that was asked for by itself is the Gaussian as kernels have it."""

    @classmethod
    def blank(cls, estimator: Estimator, count: int) -> Self:
        n = estimator.shown
        return cls(n, np.empty((count, 1 + n + n * (n + 1) // 2 + estimator.spec.attached)))

    @classmethod
    def one(cls, estimator: Estimator) -> Self:
        one = cls.blank(estimator, 1)
        one.source = np.zeros(estimator.spec.gaussian_size + estimator.spec.attached)
        return one

    def gaussian(self, layout: Layout) -> Gaussian:
        """The source, with any biases."""
        diffuse, mean, root = (layout.gaussian.view(self.source, name) for name in layout.gaussian.shapes)
        return Gaussian(mean, root, int(diffuse))

    def attached(self, layout: Layout) -> dict[str, Any]:
        """What follows each Gaussian, by name."""
        sections, rest = layout.belief.attached, self.numbers[:, 1 + self.n + self.n * (self.n + 1) // 2 :]
        return {it.name: it.typed(sections.view(rest, it.name)) for it in layout.belief.aux if it.attached}

    @staticmethod
    def joined(parts: Sequence["Gaussians"]) -> "Gaussians":
        return (
            parts[0]
            if len(parts) == 1
            else Gaussians(parts[0].n, np.concatenate([it.numbers for it in parts]))
        )

    def __len__(self) -> int:
        return len(self.numbers)

    def at(self, chosen: Any) -> "Gaussians":
        return Gaussians(self.n, self.numbers[chosen])

    @property
    def t(self) -> Array:
        """Seconds."""
        return self.numbers[:, 0]

    @property
    def mean(self) -> Array:
        return self.numbers[:, 1 : 1 + self.n]

    @property
    def cov(self) -> Array:
        cov: Array = self.numbers.take(1 + self.n + _mirrored(self.n), axis=1)
        return cov

    @property
    def variances(self) -> Array:
        variances: Array = self.numbers.take(1 + self.n + np.diag(_mirrored(self.n)), axis=1)
        return variances


@kernel
def write_triangle(P: Matrix, out: Matrix, at: int) -> int:
    for i in range(P.rows):
        for j in range(i + 1):
            out[at] = P[i, j]
            at += 1
    return at


@kernel
def write_gaussian(spec: Spec, t: float, gaussian: Matrix, out: Matrix, at: int) -> int:
    n = spec.reported
    x, P, out[at] = part(out, at + 1, n), zeros(n, n), t / 1e6
    copy(part(gaussian, 1, n), x)
    square(block(root_of(gaussian, spec.n), 0, 0, n, spec.n), int(gaussian[0]), P)
    if spec.bounds.cols > 0:
        constraints.project(spec, P, x)
    if spec.circular:
        x[0] = x[0] % 360.0 % 360.0  # The first may round up to 360.
    at = write_triangle(P, out, at + 1 + n)
    copy(part(gaussian, spec.gaussian_size, spec.attached), part(out, at, spec.attached))
    return at + spec.attached


@kernel
def report_size(track: Track) -> int:
    spec = track.spec
    each = spec.gaussian_size + spec.attached
    return (3 + track.pins.rows) * each + spec.at.reported_size + spec.n + innovation_size(spec)


@kernel
def write_estimates(track: Track, detail: int, out: Matrix, at: int) -> tuple[int, int]:
    """The filtered Gaussian, the filter's figures, and in full detail the predicted and smoothed ones."""
    spec, t, shape = track.spec, as_state(track.state).t, detail << _DETAIL
    if detail == ACK or math.isnan(t):
        return at, shape
    belief = belief_of(spec, track.state)
    at, shape = write_gaussian(spec, t, belief, out, at), shape | _FILTERED
    for figures in (reported_of(spec, belief), part(belief, 1 + spec.shown, spec.n - spec.shown)):
        copy(figures, part(out, at, figures.cols))
        at += figures.cols
    if detail == FULL:
        t = window.snap(spec, track.anchor, t + spec.horizon)
        gaussian = zeros(1, spec.gaussian_size + spec.attached)
        if not window.forecast(track, t, gaussian):
            at, shape = write_gaussian(spec, t, gaussian, out, at), shape | _PREDICTED
        t = smoothing.fixed_lag(track, gaussian)
        if not math.isnan(t) and bounded(gaussian):
            at, shape = write_gaussian(spec, t, gaussian, out, at), shape | _SMOOTHED
        for p in range(track.pins.rows):
            pin = row(track.pins, p)
            track.pinner.refine(track, pin, gaussian)
            if bounded(gaussian):
                at, shape = write_gaussian(spec, as_pin(pin).t, gaussian, out, at), shape + (1 << _PINS)
    return at, shape


@kernel
def write_innovation(innovation: Matrix, out: Matrix, at: int) -> tuple[int, int]:
    summary = as_innovation(innovation)
    copy(residual_of(innovation), part(out, at, summary.size))
    at = write_triangle(innovation_cov_of(innovation), out, at + summary.size)
    out[at], out[at + 1] = summary.nis, summary.log_likelihood
    return at + 2, summary.size << _INNOVATION


@entry_point
def predict_to(address: float, t: float, source: Array, out: Array) -> int:
    track, gaussian = track_at(address), matrix_of(source)
    fault = window.forecast(track, t, gaussian)
    write_gaussian(track.spec, t, gaussian, matrix_of(out), 0)
    return fault
