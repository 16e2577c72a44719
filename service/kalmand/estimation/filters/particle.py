"""The particle filter.

Where particles cannot serve, the belief's Gaussian takes one step as in the unscented filter, and the
cloud is drawn from it afresh: while the state is diffuse, over a gap that is too much work, and
for a reading too far from every particle.
"""

import math

import numpy as np

from kalmand.estimation import chance, frames, sensors
from kalmand.estimation.algebra import LARGEST, add, bounded, copy, fill
from kalmand.estimation.filters import cloud, kalman
from kalmand.estimation.filters.cloud import DRAWN, ESS, log_weights_of, offsets_of, weights_of
from kalmand.estimation.layout import (
    ACCEPTED,
    EXHAUSTED,
    NUMERICAL,
    SOUND,
    Spec,
    as_innovation,
    figures_of,
    mean_of,
    residual_of,
    spread_of,
)
from kalmand.estimation.native import Matrix, block, borrow, kernel, part, release, row, vectorised, zeros
from kalmand.estimation.roots import square

STARVED = 0.05
"""A reading that leaves less than this share of the sample is taken in by stages instead."""
FAR = 25.0
"""Stages narrow a cloud well but move it badly, so they are not tried beyond this NIS."""
STAGES = 24
STAGE_BANDWIDTH = 0.6
MOST_PIECES = 32
"""A continuous nonlinear model gets its noise in pieces that are short against its own time scale."""


_SERIES = tuple(1 / math.factorial(k) for k in range(13))


@kernel
def exponential(x: float) -> float:
    """exp(x) for x ≤ 0, to 1e-13. Unlike the C library's, it runs on several particles at once."""
    twos = np.floor(max(x, -700.0) * (1.0 / math.log(2.0)) + 0.5)
    r, c = x - twos * math.log(2.0), _SERIES
    upper = c[6] + r * (c[7] + r * (c[8] + r * (c[9] + r * (c[10] + r * (c[11] + r * c[12])))))
    series = c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * (c[4] + r * (c[5] + r * upper)))))
    power = np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)
    return 0.0 if x < -700.0 else float(series * power)


@kernel
def weigh(spec: Spec, belief: Matrix, share: float, scores: Matrix) -> float:
    """Set the weights and ESS for log weights + share·scores. Returns the log of their sum."""
    logs, weights = log_weights_of(spec, belief), weights_of(spec, belief)
    top = -math.inf
    for p in range(logs.cols):
        top = max(top, logs[p] + share * scores[p])
    for p in range(logs.cols):
        weights[p] = exponential(logs[p] + share * scores[p] - top)
    total = cloud.moment(weights, weights, 0.0, weights, 0.0, 0)
    squares = cloud.moment(weights, weights, 0.0, weights, 0.0, 1)
    scale = 1.0 / total
    for p in range(logs.cols):
        weights[p] *= scale
    figures_of(spec, belief)[ESS] = total * total / squares
    return top + math.log(total)


@kernel
def keep(spec: Spec, belief: Matrix, share: float, scores: Matrix, log_sum: float) -> None:
    """Make the log weights those that `weigh` last found."""
    logs = log_weights_of(spec, belief)
    for p in range(logs.cols):
        logs[p] += share * scores[p] - log_sum


@kernel
def cull(spec: Spec, belief: Matrix, values: Matrix, scores: Matrix) -> bool:
    """Take the weight from particles whose values are undefined. False if that is most of it."""
    if bounded(values):
        return True
    fill(0.0, scores)
    for i in range(values.rows):
        for p in range(values.cols):
            if not abs(values[i, p]) <= LARGEST:
                values[i, p], scores[p] = 0.0, -math.inf
    log_sum = weigh(spec, belief, 1.0, scores)
    keep(spec, belief, 1.0, scores, log_sum)
    return log_sum > math.log(0.5)


@kernel
def pieces(spec: Spec, belief: Matrix, u: Matrix, t: float, dt: float) -> int:
    """How many moves a gap takes, or 0 if that is too much work."""
    model, n = spec.model, spec.n
    if not model.curved or model.dims > 0:
        return 1
    if model.step > 0.0:
        steps = int(dt / model.step + 0.5)
        return steps if (steps - 1) * spec.method.particles <= 16 * model.budget else 0
    # The Jacobian's rates are the geometric means of its opposite elements, which no change of units alters.
    J, given, rate = zeros(n, n), zeros(1, 1 + u.cols), 0.0
    given[0] = t
    copy(u, part(given, 1, u.cols))
    model.program.run(model.program, mean_of(belief, n), zeros(n, 1), given, zeros(n, 1), J)
    for i in range(n):
        for j in range(n):
            rate = max(rate, math.sqrt(abs(J[i, j] * J[j, i])))
    return 1 + int(min(2.0 * rate * dt, MOST_PIECES - 1))


@kernel
def move(spec: Spec, belief: Matrix, u: Matrix, t: float, dt: float, work: Matrix) -> int:
    n, x, offsets, model = spec.n, mean_of(belief, spec.n), offsets_of(spec, belief), spec.model
    local, mean, F, N = zeros(1, n), zeros(1, n), zeros(n, n), zeros(n, n)
    frames.localise(spec, x, local)
    fault, moved = model.linearise(model, local, u, t, dt, mean, F, N), block(work, 1, 0, n, work.cols)
    for i in range(n):
        fill(local[i] if model.curved else 0.0, row(moved, i))
        for j in range(n):
            weight = 1.0 * (i == j) if model.curved else F[i, j]
            if weight != 0.0:
                add(weight, row(offsets, j), row(moved, i))
    if model.curved:
        fault = fault or model.carry(model, moved, u, t, dt, 1e-7)
    for i in range(n):
        fill(-mean[i] if model.curved else 0.0, row(offsets, i))
    add(1.0, moved, offsets)
    if fault or not cull(spec, belief, offsets, row(work, 0)):
        return fault or NUMERICAL
    cloud.shake(spec, belief, 1.0, N, row(work, 0), offsets)
    frames.arrive(spec, x, mean, offsets)
    copy(mean, x)
    cloud.recentre(spec, belief)
    return SOUND if bounded(part(belief, 0, spec.gaussian_size)) else NUMERICAL


@kernel
def give_up(spec: Spec, gaussian: Matrix, belief: Matrix) -> None:
    copy(gaussian, belief)
    figures_of(spec, belief)[DRAWN], figures_of(spec, belief)[ESS] = 0.0, spec.method.particles


@vectorised
@kernel
def predict(spec: Spec, belief: Matrix, u: Matrix, t: float, dt: float) -> int:
    work, before = borrow(1 + spec.n, spec.method.particles), zeros(1, spec.gaussian_size)
    copy(part(belief, 0, before.cols), before)
    count = pieces(spec, belief, u, t, dt) if belief[0] == 0 and work.rows else 0
    fault = EXHAUSTED if count == 0 else SOUND
    for k in range(count):
        if not fault:
            cloud.refresh(spec, belief, work)
            fault = move(spec, belief, u, t + k * dt / count, dt / count, work)
    release(work)
    if not fault:
        return SOUND
    give_up(spec, before, belief)
    return spec.advance(spec, belief, u, t, dt)


@kernel
def score(N: Matrix, dof: float, misses: Matrix, out: Matrix) -> float:
    """Each particle's log likelihood less the greatest possible, which is returned. Spoils the misses."""
    m, peak = N.rows, 0.0
    fill(0.0, out)
    for i in range(m):
        white, scale = row(misses, i), 1.0 / N[i, i]
        for j in range(i):
            add(-N[i, j], row(misses, j), white)
        for p in range(out.cols):
            white[p] *= scale
            out[p] -= 0.5 * white[p] * white[p]
        peak -= math.log(abs(N[i, i]))
    if dof == 0.0:
        return peak - m / 2 * kalman.LOG_TWO_PI
    for p in range(out.cols):
        out[p] = -(dof + m) / 2 * math.log1p(-2.0 * out[p] / dof)
    return peak + math.lgamma((dof + m) / 2) - math.lgamma(dof / 2) - m / 2 * math.log(dof * math.pi)


@kernel
def rescore(spec: Spec, belief: Matrix, entry: Matrix, offsets: Matrix, N: Matrix, work: Matrix) -> float:
    """Score particles into the first row of the work. One whose reading is undefined is impossible."""
    scores, misses = row(work, 0), block(work, 1, 0, spec.widest, work.cols)
    sensors.scatter(spec, entry, mean_of(belief, spec.n), offsets, False, misses)
    peak = score(N, sensors.sensor_of(spec, entry).dof, misses, scores)
    for p in range(scores.cols):
        scores[p] = scores[p] if scores[p] <= 0.0 else -math.inf
    return peak


@kernel
def reject(spec: Spec, belief: Matrix, entry: Matrix, N: Matrix, work: Matrix) -> bool:
    """Accept proposals with their likelihood as the chance, until the cloud is whole or the tries run out."""
    n, count, found = spec.n, spec.method.particles, 0
    dice, scores = row(work, work.rows - 1), row(work, 0)
    proposed, accepted = (
        block(work, work.rows - 1 - n, 0, n, count),
        block(work, work.rows - 1 - 2 * n, 0, n, count),
    )
    for _ in range(spec.method.tries):
        cloud.sample(spec, belief, spec.method.bandwidth, dice, proposed)
        rescore(spec, belief, entry, proposed, N, work)
        chance.uniforms(spec.method.seed, cloud.counter_of(spec, belief), dice)
        for p in range(count):
            if dice[p] <= math.exp(scores[p]):
                copy(block(proposed, 0, p, n, 1), block(accepted, 0, found, n, 1))
                found += 1
                if found == count:
                    copy(accepted, offsets_of(spec, belief))
                    cloud.level(spec, belief)
                    return True
    return False


@kernel
def temper(spec: Spec, belief: Matrix, entry: Matrix, N: Matrix, work: Matrix) -> float:
    """Take the likelihood in as a product of gentler ones, resampling between them (progressive correction).

    The work holds the scores. Returns the log of the mean likelihood, or NaN if the stages run out.
    """
    scores, figures, left, share, total = row(work, 0), figures_of(spec, belief), 1.0, 1.0, 0.0
    for _ in range(STAGES):
        share = min(left, 16.0 * share)
        log_sum = weigh(spec, belief, share, scores)
        while not figures[ESS] >= spec.method.particles / 4:
            share /= 2.0 if share > 1e-6 else 4.0
            if share < 1e-40:
                return math.nan
            log_sum = weigh(spec, belief, share, scores)
        keep(spec, belief, share, scores, log_sum)
        left, total = left - share, total + log_sum
        if left <= 0.0:
            return total
        cloud.recentre(spec, belief)
        cloud.resample(spec, belief, STAGE_BANDWIDTH, work)
        rescore(spec, belief, entry, offsets_of(spec, belief), N, work)
    return math.nan


@kernel
def expect(spec: Spec, belief: Matrix, entry: Matrix, N: Matrix, innovation: Matrix, work: Matrix) -> bool:
    """The innovation from the cloud's moments. False if the reading is undefined for most of the cloud."""
    m, misses, R = N.rows, block(work, 1, 0, spec.widest, work.cols), zeros(N.rows, N.rows)
    sensors.scatter(spec, entry, mean_of(belief, spec.n), offsets_of(spec, belief), True, misses)
    misses = block(misses, 0, 0, m, work.cols)
    defined = cull(spec, belief, misses, row(work, 0))
    cloud.covariance(weights_of(spec, belief), misses, residual_of(innovation), spread_of(innovation))
    square(N, 0, R)
    add(1.0, R, spread_of(innovation))
    sensors.rewrap(spec, entry, residual_of(innovation))
    kalman.appraise(innovation)
    for i in range(m):
        defined &= N[i, i] != 0.0
    return defined


@kernel
def correct(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, slack: float, work: Matrix) -> int:
    m, count, summary = as_innovation(innovation).size, spec.method.particles, as_innovation(innovation)
    N, before, sensor = zeros(m, m), zeros(1, spec.gaussian_size), sensors.sensor_of(spec, entry)
    copy(part(belief, 0, before.cols), before)
    cloud.refresh(spec, belief, work)
    sensors.noise_root(spec, entry, N)
    if not expect(spec, belief, entry, N, innovation, work):
        return NUMERICAL
    status, scores, ess = kalman.verdict(spec, innovation, slack), row(work, 0), figures_of(spec, belief)[ESS]
    if sensor.wraps:
        peak = rescore(spec, belief, entry, offsets_of(spec, belief), N, work)
    else:
        peak = score(N, sensor.dof, block(work, 1, 0, m, count), scores)
    log_sum = weigh(spec, belief, 1.0, scores)
    summary.log_likelihood = peak + log_sum if log_sum > -kalman.IMPOSSIBLE else -kalman.IMPOSSIBLE
    rejecting = spec.method.tries * math.exp(log_sum) > 1.0
    if status != ACCEPTED or rejecting:
        logs, figures_of(spec, belief)[ESS] = log_weights_of(spec, belief), ess
        for p in range(count):
            weights_of(spec, belief)[p] = exponential(logs[p])
        if status != ACCEPTED:
            return status
        if reject(spec, belief, entry, N, work):
            cloud.recentre(spec, belief)
            return ACCEPTED
        rescore(spec, belief, entry, offsets_of(spec, belief), N, work)
        weigh(spec, belief, 1.0, scores)
    if figures_of(spec, belief)[ESS] >= min(count / 4, max(STARVED * count, 2.0 * spec.n + 2.0)):
        keep(spec, belief, 1.0, scores, log_sum)
    else:
        far = summary.nis > FAR + m and sensor.dof == 0.0
        log_sum = math.nan if far else temper(spec, belief, entry, N, work)
        if math.isnan(log_sum):
            give_up(spec, before, belief)
            return spec.fuse(spec, belief, entry, innovation, math.inf)
        summary.log_likelihood = peak + log_sum
    cloud.recentre(spec, belief)
    return ACCEPTED


@vectorised
@kernel
def update(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, slack: float) -> int:
    if belief[0] > 0:
        return spec.fuse(spec, belief, entry, innovation, slack)
    rows = 1 + max(spec.n, spec.widest) + (2 * spec.n + 1 if spec.method.tries else 0)
    work = borrow(rows, spec.method.particles)
    status = correct(spec, belief, entry, innovation, slack, work) if work.rows else EXHAUSTED
    release(work)
    return status
