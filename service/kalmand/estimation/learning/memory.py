"""Where the numbers of a bank lie. A bank follows one axis, or north and east together.

Its memory is a `Head` and four tables. Each row of a table has some numbers and then a cell for each axis.
Positions in cells are relative to the latest position that was read.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from kalmand.estimation.learning.cells import mean_at
from kalmand.estimation.learning.model import MODES, RIVALS
from kalmand.estimation.native import Matrix, Struct, kernel, overlay, part, view

WHITE, EXACT, WANDER, AFRESH = range(4)
"""The accounts of a reading's error."""


class Bank(Struct):
    axes: int
    order: int
    channels: int
    """The sensors that it hears."""
    level: bool
    """Whether its axes are north and east."""
    modes: Matrix
    rivals: Matrix
    contested: bool
    """Whether its error may be other than white."""
    first: int
    """Its first axis, among those of all banks."""
    start: int
    size: int
    """Of its memory, in a belief."""
    take: Callable[[Bank, Matrix, Matrix], None]
    foresee: Callable[[Bank, Matrix, float, Matrix, Matrix], None]


class Head(Struct):
    t: float
    placed: int
    """A bit for each axis that has had a position."""
    steps: int
    """Readings that were weighed."""
    unit: float
    """The process noise that the modes' are multiples of. Zero until a residual has shown the scale."""
    gap: float
    leaps: float
    """Their chance. Zero before the first reading."""
    steady: float
    drift: float
    """Long-run means of the process noise on the highest derivative, and of that on the position itself."""
    exact: float
    wander: float
    afresh: float
    """The evidence for each rival account."""
    account: int
    trust: float
    """How far the estimate goes from the reading toward the modes'."""
    spread: float
    """The running mean of the variance of wandering error."""
    doubt: float
    """The latest squared residual, and then the variance that an open verdict adds to the position."""


class Channel(Struct):
    """What is known of one sensor. Its cells are the derivatives of the likeliest mode's by R."""

    t: float
    gap: float
    """The typical one, in seconds."""
    readings: int
    residuals: int
    derivative: int
    scale: float
    fast: float
    """Running means of the logarithm of the squared residual."""
    quantum: float
    """The least squared step that was not zero. A repeated value is uncertain by about that."""
    R: float
    doubt: float
    """R's variance, in squared scales."""


class Sight(Struct):
    """One reading as a bank sees it. Then come its values and its stated variances, with NaN for none."""

    t: float
    channel: int
    derivative: int
    level: float
    """The squared size of the reading itself."""
    log_true: float
    log_wild: float
    """Its log density in either case, which the bank fills in."""
    nis: float
    """NaN if the bank cannot judge it yet."""
    count: int
    """Of its values."""
    spread: float
    """Its predicted variance along an axis."""
    reachable: bool
    """Whether it is a fix that a vehicle could well have got to."""
    wandering: float
    """Its evidence that error wanders."""


as_head, as_channel, as_sight = overlay(Head), overlay(Channel), overlay(Sight)
HEAD, CHANNEL, SIGHT = Head.SIZE, Channel.SIZE, Sight.SIZE

# A mode's row: its probability, and the running mean of the switches on the way to it.
WEIGHT, SWITCHES, MODE = range(3)
# A rival's: its probability in its account, and the variance that its cells are in units of.
SCALE, RIVAL = 1, 2


def size(axes: int, order: int, channels: int) -> int:
    rows = 1 + (MODES + 1) + RIVALS + channels
    return HEAD + (MODES + 1) * MODE + RIVALS * RIVAL + channels * CHANNEL + rows * axes * mean_at(order)


@kernel
def width(bank: Bank) -> int:
    return bank.axes * mean_at(bank.order)


@kernel
def diffuse_of(bank: Bank, memory: Matrix) -> Matrix:
    """The infinite part of every mode's covariance."""
    return part(memory, HEAD, width(bank))


@kernel
def modes_of(bank: Bank, memory: Matrix) -> Matrix:
    """The last row is the leap's."""
    return view(memory, HEAD + width(bank), MODES + 1, MODE + width(bank))


@kernel
def rivals_of(bank: Bank, memory: Matrix) -> Matrix:
    return view(memory, HEAD + (MODES + 1) * MODE + (MODES + 2) * width(bank), RIVALS, RIVAL + width(bank))


@kernel
def channels_of(bank: Bank, memory: Matrix) -> Matrix:
    cols = CHANNEL + width(bank)
    return view(memory, memory.cols - bank.channels * cols, bank.channels, cols)


@kernel
def cells_of(bank: Bank, line: Matrix) -> Matrix:
    """Those that end a row, one for each axis."""
    return view(line, line.cols - width(bank), bank.axes, mean_at(bank.order))


@kernel
def values_of(bank: Bank, sight: Matrix) -> Matrix:
    return part(sight, SIGHT, bank.axes)


@kernel
def stated_of(bank: Bank, sight: Matrix) -> Matrix:
    return part(sight, SIGHT + bank.axes, bank.axes)


@kernel
def variance(bank: Bank, sight: Matrix, i: int, learned: float) -> float:
    stated = stated_of(bank, sight)[i]
    return learned if math.isnan(stated) else stated


@kernel
def likeliest(table: Matrix, start: int, stop: int) -> int:
    best = start
    for j in range(start, stop):
        best = j if table[j, WEIGHT] > table[best, WEIGHT] else best
    return best


@kernel
def rate(count: float, least: float) -> float:
    """The weight of the newest of so many values in a running mean."""
    return max(1.0 / count, least)
