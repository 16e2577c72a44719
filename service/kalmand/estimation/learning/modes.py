"""The modes of motion, which a track switches among and leaps out of.

Each mode keeps the one past that is likeliest to lead to it: its own, or that of the mode most likely to
have been left. That is per-survivor processing (Raheli, Polydoros and Tzou, 1995). Mixing the two, as an
IMM does, would cost a smooth mode its long memory.
"""

import math

from kalmand.estimation.algebra import copy, fill
from kalmand.estimation.learning import cells
from kalmand.estimation.learning.cells import PVV, PXX, Motion, V, cov_at, mean_at
from kalmand.estimation.learning.memory import (
    SWITCHES,
    WEIGHT,
    Bank,
    as_channel,
    as_head,
    as_sight,
    cells_of,
    channels_of,
    diffuse_of,
    likeliest,
    modes_of,
    rate,
    values_of,
    variance,
)
from kalmand.estimation.learning.model import (
    ACCELERATION,
    LEAP,
    LEAP_WIDTH,
    MODES,
    PRIOR_READINGS,
    SLOWEST,
    SPEED,
    STEP_SHARE,
    SWITCH,
)
from kalmand.estimation.native import Matrix, kernel, row, zeros

TINY = 1e-290
RAREST = 0.05
"""The least share of its prior value that a chance keeps."""


@kernel
def noise_of(bank: Bank, memory: Matrix, j: int) -> tuple[float, float]:
    """A mode's q and fading. Nothing fades before there is a unit, nor an unknown velocity."""
    q, fading = bank.modes[j, 0] * as_head(memory).unit, bank.modes[j, 1]
    if fading == 0.0 or q == 0.0 or diffuse_of(bank, memory)[PVV] > 0.0:
        return q, 0.0
    return q * (1.0 + fading) ** 2, fading / as_head(memory).gap


@kernel
def over(chance: float, gaps: float) -> float:
    """The chance of an event in so many typical gaps."""
    return chance * gaps / (1.0 + chance * gaps)


@kernel
def switch_chance(bank: Bank, memory: Matrix) -> float:
    table, total = modes_of(bank, memory), 0.0
    for j in range(MODES + 1):
        total += table[j, WEIGHT] * table[j, SWITCHES]
    return max(total, SWITCH * RAREST)


@kernel
def start(bank: Bank, memory: Matrix) -> None:
    table = modes_of(bank, memory)
    for j in range(MODES):
        table[j, WEIGHT], table[j, SWITCHES] = 1.0 / MODES, SWITCH
    as_head(memory).leaps = LEAP


@kernel
def advance(bank: Bank, memory: Matrix, dt: float, table: Matrix) -> None:
    """Switch the modes of `table` and move them on."""
    head, order = as_head(memory), bank.order
    switch = over(switch_chance(bank, memory), dt / head.gap) if head.unit > 0.0 else 0.0
    source, most = MODES, table[MODES, WEIGHT]
    left, switches = most, most * table[MODES, SWITCHES]
    for j in range(MODES):
        flow = switch * table[j, WEIGHT]
        left, switches = left + flow, switches + flow * table[j, SWITCHES]
        source, most = (j, flow) if flow > most else (source, most)
    survivor, forgetting = zeros(bank.axes, mean_at(order)), rate(head.steps + PRIOR_READINGS, SLOWEST)
    copy(cells_of(bank, row(table, source)), survivor)
    for j in range(MODES):
        own, stay = cells_of(bank, row(table, j)), (1.0 - switch) * table[j, WEIGHT]
        if most / MODES > stay:
            copy(survivor, own)
        table[j, WEIGHT], past = stay + left / MODES, stay * table[j, SWITCHES] + switches / MODES
        table[j, SWITCHES] = (past + forgetting * (left / MODES - past)) / (table[j, WEIGHT] + TINY)
        q, fading = noise_of(bank, memory, j)
        motion = cells.motion_of(order, fading, dt)
        for i in range(bank.axes):
            cells.move(row(own, i), order, motion, q)
    table[MODES, WEIGHT] = 0.0


@kernel
def mix(bank: Bank, table: Matrix, trim: float, out: Matrix) -> None:
    """The moments of the modes together, as cells, with a share of the likeliest's weight taken off each."""
    total, least = 0.0, trim * table[likeliest(table, 0, table.rows), WEIGHT]
    fill(0.0, out)
    for j in range(table.rows):
        weight = table[j, WEIGHT] - least
        if weight > 0.0:
            total += weight
            for i in range(bank.axes):
                cells.merge(
                    row(cells_of(bank, row(table, j)), i), bank.order, 1.0, weight / total, row(out, i)
                )


@kernel
def add_outlook(bank: Bank, memory: Matrix, dt: float, out: Matrix) -> None:
    """Far ahead, a track may do whatever it has done before, and a vehicle may drive off."""
    head, order = as_head(memory), bank.order
    changes = (switch_chance(bank, memory) + head.leaps) * max(dt / head.gap - 2.0, 0.0)
    scale = math.exp(as_channel(channels_of(bank, memory)).scale)
    share, q = changes * changes / (1.0 + changes * changes), ACCELERATION**2
    for i in range(bank.axes if share > 0.0 else 0):
        cells.stir(row(out, i), order, cells.motion_of(order, 0.0, dt), share * head.steady)
        out[i, PXX] += share * head.drift * dt
        if bank.level and order == 2:
            motion = cells.motion_of(2, q / (2.0 * SPEED**2), dt)
            cells.stir(row(out, i), 2, motion, share * q)
            # No mode knows that a vehicle's speed has a limit.
            farthest = (SPEED**2 + 4.0 * out[i, V] ** 2) * dt * dt
            if dt > SPEED / ACCELERATION and out[i, PXX] > farthest + 100.0 * scale:
                cells.rescale(row(out, i), 2, (farthest + 100.0 * scale) / out[i, PXX])


@kernel
def reach(bank: Bank, k: int, dt: float) -> float:
    """How far an ordinary manoeuvre takes a vehicle off its course, in derivative k."""
    return ACCELERATION * (dt * dt / 2 if k == 0 else dt if k == 1 else 1.0) if bank.level else 0.0


@kernel
def leap_width(bank: Bank, k: int, dt: float, spread: float, predicted: Matrix) -> float:
    """The squared scale of a leap, in a reading of derivative k that has this predicted variance.

    However exact the readings were, a turn or a stop is a miss of about half a step.
    """
    width = LEAP_WIDTH * spread + reach(bank, k, dt) ** 2
    for i in range(bank.axes):
        width += predicted[i, mean_at(k)] ** 2 / 4
    return width


@kernel
def log_cauchy(square: float, width: float, count: int) -> float:
    """The log density in one or two dimensions, at a squared distance and for a squared scale."""
    if count == 1:
        return -math.log(math.pi * math.sqrt(width) * (1.0 + square / width))
    return -math.log(2.0 * math.pi * width) - 1.5 * math.log1p(square / width)


@kernel
def leap(bank: Bank, table: Matrix, k: int, dt: float, size: float, predicted: Matrix) -> None:
    """Give the leap's cells, which start from the prediction, this much more variance in derivative k."""
    own, order = cells_of(bank, row(table, MODES)), bank.order
    motion: Motion = cells.motion_of(order, 0.0, dt)
    spread = motion[2] if k == 0 else motion[4] if k == 1 else dt
    copy(predicted, own)
    for i in range(bank.axes):
        own[i, cov_at(k, k)] += size * STEP_SHARE
        if spread > 0.0:
            cells.stir(row(own, i), order, motion, size * (1.0 - STEP_SHARE) / spread)


@kernel
def weigh(bank: Bank, memory: Matrix, sight: Matrix, R: float, log_leap: float, chance: float) -> float:
    """Bayes' rule, given the leap's prior chance and log density. Returns the reading's log density."""
    table, z = modes_of(bank, memory), values_of(bank, sight)
    k, exponents, top, count = as_sight(sight).derivative, zeros(1, MODES), log_leap, 0
    unit = as_sight(sight).spread
    for i in range(bank.axes):
        count += not math.isnan(z[i])
    constant = -0.5 * count * math.log(2.0 * math.pi * unit)
    for j in range(MODES):
        own, nis, spreads = cells_of(bank, row(table, j)), 0.0, 1.0
        for i in range(bank.axes):
            if not math.isnan(z[i]):
                spread = max(own[i, cov_at(k, k)] + variance(bank, sight, i, R), 1e-30 * unit)
                nis, spreads = nis + (z[i] - own[i, mean_at(k)]) ** 2 / spread, spreads * (spread / unit)
        table[j, WEIGHT] *= (1.0 - chance) / math.sqrt(spreads)
        exponents[j] = constant - 0.5 * nis
        top = max(top, exponents[j])
    total = table[MODES, WEIGHT] = chance * math.exp(log_leap - top) + TINY
    for j in range(MODES):
        table[j, WEIGHT] *= math.exp(exponents[j] - top) if exponents[j] - top > -50.0 else 0.0
        total += table[j, WEIGHT]
    for j in range(MODES + 1):
        table[j, WEIGHT] /= total
    return top + math.log(total)


@kernel
def remember(bank: Bank, memory: Matrix, square: float) -> None:
    """Update the long-run means from the modes' weights, given the squared size of a leap."""
    head, table = as_head(memory), modes_of(bank, memory)
    head.steps, leapt, steady, drift = head.steps + 1, table[MODES, WEIGHT], 0.0, 0.0
    for j in range(MODES):
        share = table[j, WEIGHT] * bank.modes[j, 0] * head.unit
        steady, drift = (steady, drift + share) if bank.modes[j, 1] > 0.0 else (steady + share, drift)
    newest = rate(head.steps, SLOWEST)
    head.steady += newest * (steady - head.steady)
    head.drift += newest * (drift * head.gap**2 + leapt * square / head.gap - head.drift)
    head.leaps += (leapt - head.leaps) * rate(head.steps + PRIOR_READINGS, SLOWEST)
    head.leaps = max(head.leaps, LEAP * RAREST)


@kernel
def correct(bank: Bank, table: Matrix, sight: Matrix, i: int, R: float) -> None:
    k, z, r = as_sight(sight).derivative, values_of(bank, sight)[i], variance(bank, sight, i, R)
    for j in range(table.rows):
        cells.correct(row(cells_of(bank, row(table, j)), i), bank.order, k, z, r)
