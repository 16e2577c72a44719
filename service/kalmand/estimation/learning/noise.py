"""What one sensor's residuals say of its pace, its scale and its R.

R follows the recursive prediction error method (Ljung and Söderström, 1983): a Kalman filter on R, whose
reading is the derivative of the log-likelihood and whose precision is the Fisher information.
"""

import math

from kalmand.estimation.learning import cells
from kalmand.estimation.learning.cells import cov_at, mean_at
from kalmand.estimation.learning.memory import (
    WEIGHT,
    Bank,
    Channel,
    as_channel,
    as_head,
    as_sight,
    cells_of,
    channels_of,
    modes_of,
    rate,
    values_of,
    variance,
)
from kalmand.estimation.learning.model import (
    DRIFT,
    FAST,
    FIRST_DOUBT,
    FIRST_R,
    FIX_CAUTION,
    FIX_DOUBT,
    FIX_VARIANCE,
    LEASH,
    LEAST_R,
    MODES,
    MOST_R,
    SLOW,
    YOUTH,
)
from kalmand.estimation.native import Matrix, kernel, row, zeros

LOG_CHI_SQUARE = (0.0, -1.2704, -0.5772)
"""The mean logarithm of the mean of one or two squared standard normals."""
RESOLUTION = 1e-6
"""No squared residual counts as less than this share of the squared step, or a line would admit no error."""
FLAT = 1e-4
"""Until a reading has changed, its variance is taken as this share of its square."""


@kernel
def pace(channel: Channel, t: float) -> None:
    """The typical gap. It gives little heed to a silence, and less to the short gaps within a burst."""
    dt, channel.t = (t - channel.t) / 1e6, t
    if channel.readings == 0:
        channel.readings = 1
    elif dt > 0.0:
        youth = YOUTH / channel.readings
        change = min(max(math.log(dt / (channel.gap or dt)), -0.6 - youth), 3.0 + 2 * youth)
        channel.gap = (channel.gap or dt) * math.exp(change * rate(channel.readings, SLOW))
        channel.readings += 1


@kernel
def least_square(bank: Bank, channel: Channel, sight: Matrix, step: float) -> float:
    """The least that a squared residual counts as, given the squared step from the reading before."""
    if step > 0.0:
        channel.quantum = min(channel.quantum or step, step)
        return RESOLUTION * channel.quantum
    return channel.quantum / 12 or (1.0 if bank.level else FLAT * as_sight(sight).level + 1e-60)


@kernel
def guess(bank: Bank, memory: Matrix, k: int) -> float:
    """The R of a sensor that has had no residual, in the units that the others have shown."""
    head = as_head(memory)
    if bank.level and k == 0:
        return FIX_VARIANCE
    return head.unit * head.gap ** (2 * (bank.order - k) - 1) or 1.0


@kernel
def start(bank: Bank, channel: Channel, square: float) -> None:
    """At a sensor's first residual."""
    channel.scale = channel.fast = math.log(square)
    channel.R, channel.doubt = FIRST_R * square, FIRST_DOUBT
    if bank.level and channel.derivative == 0:
        channel.R = min(FIX_VARIANCE, (1.0 + YOUTH) * MOST_R * square)
        channel.doubt = FIX_DOUBT * (channel.R / square) ** 2


@kernel
def follow_scale(channel: Channel, square: float, count: int) -> None:
    channel.residuals += 1
    seen, before = math.log(square) - LOG_CHI_SQUARE[count], channel.scale
    channel.fast += (seen - channel.fast) * rate(channel.residuals, FAST)
    channel.scale += (seen - channel.scale) * rate(channel.residuals, SLOW)
    channel.scale = min(max(channel.scale, channel.fast - LEASH), channel.fast + LEASH)
    channel.doubt = min(channel.doubt * math.exp(2.0 * (before - channel.scale)), 1e2)


@kernel
def lead(bank: Bank, memory: Matrix) -> None:
    """The modes' unit comes from the most precise sensor of the lowest derivative."""
    table, best = channels_of(bank, memory), as_channel(channels_of(bank, memory))
    for c in range(1, table.rows):
        other = as_channel(row(table, c))
        ahead = other.derivative < best.derivative or (
            other.derivative == best.derivative and other.scale < best.scale
        )
        best = other if other.residuals > 0 and (ahead or best.residuals == 0) else best
    head = as_head(memory)
    head.gap = best.gap or 1.0
    head.unit = max(math.exp(best.scale) / head.gap ** (2 * (bank.order - best.derivative) - 1), 1e-250)


@kernel
def learn(bank: Bank, memory: Matrix, sight: Matrix) -> float:
    """The next R, from modes that have been weighed and not yet corrected."""
    line, table = row(channels_of(bank, memory), as_sight(sight).channel), modes_of(bank, memory)
    channel, slopes, z = as_channel(line), cells_of(bank, line), values_of(bank, sight)
    k, scale, score, information = channel.derivative, math.exp(channel.scale), 0.0, 0.0
    for j in range(MODES):
        own = cells_of(bank, row(table, j))
        for i in range(bank.axes if table[j, WEIGHT] > 1e-4 else 0):
            if not math.isnan(z[i]):
                spread, residual = own[i, cov_at(k, k)] + channel.R, z[i] - own[i, mean_at(k)]
                growth = 1.0 + min(slopes[i, cov_at(k, k)], own[i, cov_at(k, k)] / channel.R)
                growth, pull = growth * scale / spread, slopes[i, mean_at(k)] * scale / spread
                # The size of a residual speaks of R only for R's share in it, as q would adjust to the rest.
                growth *= growth * channel.R / scale
                score += table[j, WEIGHT] * (
                    (residual * residual / spread - 1.0) * growth / 2 + residual * pull
                )
                information += table[j, WEIGHT] * (growth * growth / 2 + pull * pull * spread)
    # A fix's error is its own, whatever the size of the moves between fixes.
    channel.doubt += DRIFT * (min(channel.R / scale, 1.0) ** 2 if bank.level else 1.0)
    channel.doubt /= 1.0 + channel.doubt * information
    # R comes down from above, as rough modes would cover for one that is too small.
    least = scale * max(LEAST_R, FIRST_R / (1.0 + (channel.residuals / YOUTH) ** 2))
    R = max(channel.R + scale * channel.doubt * score, min(least, channel.R / 2) if bank.level else least)
    return min(max(R, 1e-9 * scale), MOST_R * scale * (1.0 + YOUTH / channel.residuals))


@kernel
def trust(bank: Bank, channel: Channel) -> float:
    """How far R is proven. A fix's starts from a prior, which proves nothing."""
    doubt = channel.doubt * (math.exp(channel.scale) / channel.R) ** 2 * (FIX_CAUTION if bank.level else 1.0)
    return 1.0 / (1.0 + doubt * doubt)


@kernel
def differentiate(bank: Bank, memory: Matrix, sight: Matrix, i: int, R: float, cell: Matrix) -> None:
    """Take every channel's derivatives along an axis through the correction of a mode's cell."""
    table, order, k, gain = channels_of(bank, memory), bank.order, as_sight(sight).derivative, zeros(1, 3)
    r = variance(bank, sight, i, R)
    spread = cell[cov_at(k, k)] + r
    if not spread > 0.0:
        return
    cells.gain_of(cell, order, k, r, gain)
    change, pull = zeros(1, 3), (values_of(bank, sight)[i] - cell[mean_at(k)]) / spread
    for c in range(table.rows):
        slope = row(cells_of(bank, row(table, c)), i)
        own = 1.0 if c == as_sight(sight).channel and r == R else 0.0
        for d in range(order):
            change[d] = (slope[cov_at(d, k)] - gain[d] * (slope[cov_at(k, k)] + own)) * pull
        cells.steer(slope, order, k, 0.0, own, gain)
        for d in range(order):
            slope[mean_at(d)] += change[d]
