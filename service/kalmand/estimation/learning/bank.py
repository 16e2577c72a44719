"""A bank of small filters that compete to predict one sensor's readings.

Each member fixes the ratio of process noise to reading noise, and takes the scale of both from its
own residuals, so no unit of length or time enters. It keeps two scales, one slow and one fast. Bayes'
rule weighs the members, and weighs a calm world that the slow scale describes against a volatile
one that the fast scale does. A small chance of switching keeps every weight alive.

A bank's memory is a `Head`, then an `Axis` for each axis, then a row for each member: its weight, its
two scales, and a cell for each axis. Positions there are relative to the latest reading.
"""

import math

from kalmand.estimation.algebra import copy, fill
from kalmand.estimation.learning import members
from kalmand.estimation.learning.members import COUNT, FADING, PXX, VAGUE, X
from kalmand.estimation.native import Matrix, Struct, kernel, overlay, part, row, view, zeros

FAST_RATE, SLOW_RATE, GAP_RATE, AXIS_RATE = 0.2, 0.007, 0.05, 0.02
"""The weight of the newest value in each running mean."""
HASTE = 0.04
"""What a volatile world adds to the slow rate, so that the slow scale catches up with a change."""
SWITCH = 0.005
"""The chance at each step of a change of world, and in a volatile world of member."""
CALM_SWITCH = 0.015
"""How much rarer a change of member is in a calm world."""
VOLATILE_DOF, CALM_DOF = 3.0, 50.0
WIDENING = 3.0
"""The variance of Student's t with 3 degrees of freedom, for a scale of 1."""
LOST = 10.0
"""A member with this many times the mixture's squared residual has lost the target."""
RESOLUTION = 1e-6
"""No residual counts as less than this share of the least squared step, or a line would admit no error."""

WEIGHT, FAST, SLOW, CELLS = range(4)


class Bank(Struct):
    """Where a bank that learns noise lies in a belief, and what it is for."""

    sensor: int
    axes: int
    order: int
    start: int
    size: int
    variances: int
    """Where in a belief it puts its sensor's R, or -1."""
    leads: bool
    """Whether it gives q."""
    fades: bool
    level: bool
    """Whether its first two axes are latitude and longitude."""
    implied: bool
    """Whether it reads the position that a range and a bearing imply."""


class Head(Struct):
    t: float
    gap: float
    """The running geometric mean of the gaps, in seconds."""
    gaps: int
    evidence: int
    """Readings that said something about the scale."""
    refused: int
    """Outliers lately: each adds one, and each reading that passes takes one off."""
    volatility: float
    usual: float
    """The long-run mean of the squared residual, which the gate remembers through a lull."""
    recent: float
    stride: float
    """The running mean of the squared distance between readings."""
    stated: float
    """A low running value of the variances that readings state."""


class Axis(Struct):
    latest: float
    seen: int
    recent: float
    unit: float
    """The running mean of the squared residual, which sets this axis' scale against the others'."""
    share: float
    """That as a share of the largest."""
    quantum: float
    """The least squared step that was not zero. A repeated value is uncertain by about that."""


as_head, as_axis = overlay(Head), overlay(Axis)
HEAD_SIZE, AXIS_SIZE = Head.SIZE, Axis.SIZE


def size(axes: int, order: int) -> int:
    return HEAD_SIZE + axes * AXIS_SIZE + COUNT * (CELLS + axes * members.cell_size(order))


@kernel
def axis_of(memory: Matrix, i: int) -> Axis:
    return as_axis(part(memory, HEAD_SIZE + i * AXIS_SIZE, AXIS_SIZE))


@kernel
def table_of(bank: Bank, memory: Matrix) -> Matrix:
    return view(
        memory, HEAD_SIZE + bank.axes * AXIS_SIZE, COUNT, CELLS + bank.axes * members.mean_at(bank.order)
    )


@kernel
def cells_of(bank: Bank, table: Matrix, j: int) -> Matrix:
    return view(row(table, j), CELLS, bank.axes, members.mean_at(bank.order))


@kernel
def restart(bank: Bank, memory: Matrix) -> None:
    """Forget where the target is, and hold loosely to how noisy it is."""
    head, table = as_head(memory), table_of(bank, memory)
    head.evidence, head.refused = min(head.evidence, 3), 0
    for i in range(bank.axes):
        axis = axis_of(memory, i)
        axis.seen, axis.share = 0, axis.share or 1.0
    for j in range(COUNT):
        table[j, WEIGHT] = table[j, WEIGHT] or 1.0 / COUNT


@kernel
def advance(bank: Bank, memory: Matrix, t: float, steps: Matrix) -> bool:
    """Move the members to a reading that is `steps` from the latest. Returns whether time has passed."""
    head, table, order = as_head(memory), table_of(bank, memory), bank.order
    started = False
    for i in range(bank.axes):
        started |= axis_of(memory, i).seen > 0
    dt, head.t = (t - head.t) / 1e6 if started else 0.0, t
    if dt > 0.0:
        head.gaps += 1
        head.gap = head.gap * (dt / head.gap) ** max(1.0 / head.gaps, GAP_RATE) if head.gap else dt
    for j in range(COUNT):
        cells = cells_of(bank, table, j)
        for i in range(bank.axes):
            if axis_of(memory, i).seen == 0:
                fill(0.0, row(cells, i))
                cells[i, PXX] = VAGUE * VAGUE
            elif axis_of(memory, i).seen == 1 and dt > 0.0:
                for k in range(1, order):
                    cells[i, members.mean_at(k) + 1 + k] = VAGUE / head.gap ** (2 * k)
        if dt > 0.0:
            rate = FADING[j] / head.gap if bank.fades else 0.0
            members.predict(cells, order, members.density(j, order, bank.fades, head.gap), rate, dt)
        for i in range(bank.axes):
            cells[i, X] -= 0.0 if math.isnan(steps[i]) else steps[i]
    return dt > 0.0


@kernel
def relative_noise(stated: float, scale: float) -> float:
    """A reading's variance in a member's units. Unless it is stated, it is the unit."""
    return 1.0 if math.isnan(stated) or scale == 0.0 else max(stated / scale, 1e-30)


@kernel
def least_errors(bank: Bank, memory: Matrix, steps: Matrix, out: Matrix) -> int:
    """The least squared residual that each axis counts as, or 0 if it says nothing. Returns how many do."""
    head, stride, live = as_head(memory), 0.0, 0
    for i in range(bank.axes):
        axis, square = axis_of(memory, i), steps[i] * steps[i]
        stride += square if axis.seen > 0 and square > 0.0 else 0.0
        if bank.level and i < 2 and not math.isnan(steps[0] + steps[1]):
            # A step along a parallel has a sliver of north in it, which says nothing of the rounding.
            square = (steps[0] * steps[0] + steps[1] * steps[1]) / 2
        if axis.seen > 0 and square > 0.0:
            axis.quantum = min(axis.quantum or square, square)
        if axis.seen >= bank.order and square >= 0.0:
            out[i] = axis.quantum * (RESOLUTION if square > 0.0 else 1 / 24)
    for i in range(bank.axes):
        live += out[i] > 0.0
    stride = min(stride, 25.0 * head.stride or math.inf)
    head.stride += (stride - head.stride) * max(1.0 / max(head.gaps, 1), FAST_RATE)
    return live


@kernel
def balance(bank: Bank, memory: Matrix, least: Matrix) -> None:
    """Update the axes' scales against each other. North and east have the same."""
    table, largest = table_of(bank, memory), 0.0
    for i in range(bank.axes):
        axis, square = axis_of(memory, i), 0.0
        if least[i] > 0.0:
            for j in range(COUNT):
                square += table[j, WEIGHT] * max(cells_of(bank, table, j)[i, X] ** 2, least[i])
            first = 1.0 / (as_head(memory).evidence + 1) if axis.unit else 1.0
            axis.recent += (square - axis.recent) * max(first, FAST_RATE)
            axis.unit = min(axis.unit + (square - axis.unit) * max(first, AXIS_RATE), 30.0 * axis.recent)
    if bank.level:
        axis_of(memory, 0).unit = axis_of(memory, 1).unit = (
            axis_of(memory, 0).unit + axis_of(memory, 1).unit
        ) / 2
    for i in range(bank.axes):
        largest = max(largest, axis_of(memory, i).unit)
    for i in range(bank.axes):
        axis_of(memory, i).share = axis_of(memory, i).unit / largest or 1.0


@kernel
def log_student(dof: float, count: int) -> float:
    return math.lgamma((dof + count) / 2) - math.lgamma(dof / 2) - count / 2 * math.log(dof)


@kernel
def reweigh(bank: Bank, memory: Matrix, errors: Matrix, spreads: Matrix, live: int) -> None:
    """`errors` is each member's mean squared residual over its variance; `spreads` the product of those."""
    head, table, scores = as_head(memory), table_of(bank, memory), zeros(2, COUNT)
    top = -math.inf
    for world in range(2):
        dof = VOLATILE_DOF if world else min(CALM_DOF, VOLATILE_DOF + head.evidence)
        constant = log_student(dof, live)
        for j in range(COUNT):
            scale = table[j, FAST if world else SLOW]
            tail = math.log1p(errors[j] * live / (scale * dof))
            scores[world, j] = constant - (live * math.log(scale) + spreads[j] + (dof + live) * tail) / 2
            top = max(top, scores[world, j])
    switch, calm, volatile = SWITCH * (head.volatility + CALM_SWITCH), 0.0, 0.0
    for j in range(COUNT):
        prior = table[j, WEIGHT] * (1.0 - switch) + switch / COUNT
        if_calm = prior * (1.0 - head.volatility) * math.exp(scores[0, j] - top)
        if_volatile = prior * head.volatility * math.exp(scores[1, j] - top)
        table[j, WEIGHT], calm, volatile = if_calm + if_volatile, calm + if_calm, volatile + if_volatile
    for j in range(COUNT):
        table[j, WEIGHT] /= calm + volatile
    head.volatility = SWITCH + (1.0 - 2 * SWITCH) * volatile / (calm + volatile)


@kernel
def remember(bank: Bank, memory: Matrix, least: Matrix, stated: Matrix) -> None:
    """Update the running means of the mixture's squared residual, unless the reading says that it is wild."""
    head, table = as_head(memory), table_of(bank, memory)
    square = 0.0
    for i in range(bank.axes):
        for j in range(COUNT if least[i] > 0.0 and not stated[i] > 1e4 * head.recent > 0.0 else 0):
            square += (
                table[j, WEIGHT]
                * max(cells_of(bank, table, j)[i, X] ** 2, least[i])
                / axis_of(memory, i).share
            )
    head.recent += (square - head.recent) * max(FAST_RATE, 1.0 / (head.evidence + 1))
    head.usual += (square - head.usual) * max(SLOW_RATE, 1.0 / (head.evidence + 1))
    head.usual = min(head.usual, 1e4 * head.recent)


@kernel
def learn(bank: Bank, memory: Matrix, least: Matrix, live: int, stated: Matrix) -> None:
    """Update the weights and scales from the members' residuals."""
    head, table, shares = as_head(memory), table_of(bank, memory), zeros(1, bank.axes)
    errors, spreads, known = zeros(1, COUNT), zeros(1, COUNT), not math.isnan(stated[0])
    for i in range(bank.axes):
        shares[i] = axis_of(memory, i).share
    if bank.axes > 1 + bank.level:
        balance(bank, memory, least)
    remember(bank, memory, least, stated)
    for j in range(COUNT):
        cells, spread = cells_of(bank, table, j), 1.0
        for i in range(bank.axes):
            if least[i] > 0.0:
                S = cells[i, PXX] + relative_noise(stated[i], table[j, SLOW] * shares[i])
                errors[j] += max(cells[i, X] ** 2, least[i]) / (S * axis_of(memory, i).share * live)
                spread *= S
                if spread > 1e100:
                    spreads[j], spread = spreads[j] + math.log(spread), 1.0
        spreads[j] += math.log(spread)
    if head.evidence > 0:
        reweigh(bank, memory, errors, spreads, live)
    else:
        head.volatility = 0.5
    head.evidence += 1
    for j in range(COUNT):
        before = table[j, SLOW]
        table[j, FAST] += (errors[j] - table[j, FAST]) * max(FAST_RATE, 1.0 / head.evidence)
        slow = before + (errors[j] - before) * max(SLOW_RATE + HASTE * head.volatility, 1.0 / head.evidence)
        # One wild reading, or one manoeuvre, must not set the slow scale for thousands of steps.
        table[j, SLOW] = min(slow, 30.0 * table[j, FAST])
        if known:
            # A stated variance anchors the scale, which then acts on the process noise alone.
            table[j, SLOW] = max(table[j, SLOW], min(head.stated, before))
            for i in range(bank.axes):
                ratio = before * shares[i] / (table[j, SLOW] * axis_of(memory, i).share)
                members.rescale(row(cells_of(bank, table, j), i), bank.order, ratio or 1.0)


@kernel
def revive(bank: Bank, memory: Matrix) -> None:
    """Put members that have lost the target where the best one is. A smooth one would take ages by itself."""
    table, recent, best = table_of(bank, memory), as_head(memory).recent / bank.axes, 0
    for j in range(COUNT):
        best = j if table[j, WEIGHT] > table[best, WEIGHT] else best
    for j in range(COUNT):
        if table[j, FAST] > LOST * recent > 0.0 and table[j, WEIGHT] < 1e-3:
            cells = cells_of(bank, table, j)
            copy(cells_of(bank, table, best), cells)
            for i in range(bank.axes):
                members.rescale(row(cells, i), bank.order, min(table[best, SLOW] / recent, 1.0))
            table[j, FAST] = table[j, SLOW] = recent


@kernel
def take(bank: Bank, memory: Matrix, t: float, steps: Matrix, stated: Matrix) -> None:
    """Take a reading, as its steps from the latest (NaN if missing) and its variances (NaN if not stated)."""
    head, table, least = as_head(memory), table_of(bank, memory), zeros(1, bank.axes)
    if stated[0] > 0.0:
        head.stated = min(stated[0] / axis_of(memory, 0).share, 1.1 * head.stated or math.inf)
        for j in range(COUNT):
            table[j, SLOW] = table[j, SLOW] or head.stated
    head.refused = max(head.refused - 1, 0)
    moved = advance(bank, memory, t, steps)
    live = least_errors(bank, memory, steps, least)
    if live > 0:
        learn(bank, memory, least, live, stated)
    for i in range(bank.axes):
        axis = axis_of(memory, i)
        if not math.isnan(steps[i]):
            axis.seen += moved or axis.seen == 0
            for j in range(COUNT):
                r = relative_noise(stated[i], table[j, SLOW] * axis.share)
                members.correct(row(cells_of(bank, table, j), i), bank.order, r)
    if live > 0 and math.isnan(stated[0]):
        revive(bank, memory)


@kernel
def scales(bank: Bank, memory: Matrix, out: Matrix) -> None:
    """Each member's scale, between its slow and its widened fast one as the world is calm or volatile."""
    table, volatility = table_of(bank, memory), as_head(memory).volatility
    for j in range(COUNT):
        if table[j, WEIGHT] > 1e-9:
            out[j] = table[j, SLOW] * (WIDENING * table[j, FAST] / table[j, SLOW]) ** volatility
