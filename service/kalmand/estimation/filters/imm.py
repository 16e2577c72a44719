"""Interacting multiple models (Blom and Bar-Shalom), over modes whose states may differ in size.

The figures are the modes' probabilities, their Gaussians, and whether those have been started. The
belief's own Gaussian is the mixture, in the states of the first mode. Where a mode has states that
another lacks, it fills them in from its own estimate, so mixing does not drag them toward zero.
"""

import math

from kalmand.estimation import frames
from kalmand.estimation.algebra import add, bounded, copy, fill, multiply
from kalmand.estimation.filters import kalman
from kalmand.estimation.layout import (
    ACCEPTED,
    NUMERICAL,
    OUTLIER,
    SOUND,
    Spec,
    as_innovation,
    figures_of,
    mean_of,
    residual_of,
    root_of,
    spread_of,
)
from kalmand.estimation.native import Matrix, block, element, kernel, part, row, view, zeros
from kalmand.estimation.roots import compress


@kernel
def mode_spec(spec: Spec, j: int) -> Spec:
    return element(spec.method.modes, j)


@kernel
def chances_of(spec: Spec, belief: Matrix) -> Matrix:
    return part(belief, spec.gaussian_size, spec.shown)


@kernel
def mode_of(spec: Spec, belief: Matrix, j: int) -> Matrix:
    start = spec.gaussian_size + spec.shown
    for i in range(j):
        start += mode_spec(spec, i).gaussian_size
    return part(belief, start, mode_spec(spec, j).gaussian_size)


@kernel
def embed(spec: Spec, source: Matrix, i: int, own: Matrix, j: int, out: Matrix) -> None:
    """A Gaussian of mode i in the states of mode j, with those that it lacks taken from `own`."""
    m, n, shared = mode_spec(spec, i).n, mode_spec(spec, j).n, int(spec.method.shared[i, j])
    wide, diffuse = zeros(n, m + n), int(source[0])
    copy(block(root_of(source, m), 0, 0, shared, diffuse), wide)
    copy(block(root_of(own, n), shared, 0, n - shared, n), block(wide, shared, diffuse, n - shared, n))
    copy(block(root_of(source, m), 0, diffuse, shared, m - diffuse), block(wide, 0, diffuse + n, n, m))
    copy(mean_of(own, n), mean_of(out, n))
    copy(part(source, 1, shared), mean_of(out, n))
    out[0] = compress(wide, diffuse + int(own[0]), root_of(out, n))


@kernel
def determined(spec: Spec, belief: Matrix) -> bool:
    """Start the modes if need be. Until the readings determine every one, each goes by itself."""
    figures, diffuse = figures_of(spec, belief), 0.0
    for j in range(spec.shown):
        if figures[figures.cols - 1] == 0.0:
            figures[j] = 1.0 / spec.shown
            embed(spec, belief, 0, mode_spec(spec, j).prior, j, mode_of(spec, belief, j))
        diffuse += mode_of(spec, belief, j)[0]
    figures[figures.cols - 1] = 1.0
    return diffuse == 0.0


@kernel
def mix(spec: Spec, belief: Matrix, weights: Matrix, j: int, out: Matrix) -> None:
    """The moments of a mixture of the modes, in the states of mode j."""
    target, own = mode_spec(spec, j), mode_of(spec, belief, j)
    n, count = target.n, weights.cols
    one, offsets, centre, wide = zeros(1, own.cols), zeros(count, n), zeros(1, n), zeros(n, count * (n + 1))
    for i in range(count):
        embed(spec, mode_of(spec, belief, i), i, own, j, one)
        frames.difference(target, mean_of(one, n), mean_of(own, n), root_of(one, n), row(offsets, i))
        add(weights[i], row(offsets, i), centre)
        add(math.sqrt(weights[i]), root_of(one, n), block(wide, 0, i * n, n, n))
    for i in range(count):
        for k in range(n):
            wide[k, count * n + i] = math.sqrt(weights[i]) * (offsets[i, k] - centre[k])
    out[0] = compress(wide, 0, root_of(out, n))
    copy(mean_of(own, n), mean_of(out, n))
    frames.shift(target, mean_of(out, n), centre, root_of(out, n))


@kernel
def combine(spec: Spec, belief: Matrix) -> None:
    if determined(spec, belief):
        mix(spec, belief, chances_of(spec, belief), 0, belief)
    else:
        copy(mode_of(spec, belief, 0), belief)


@kernel
def switching(spec: Spec, dt: float) -> float:
    """The chance of being in one given other mode after dt, when each is left once a sojourn on average."""
    count = spec.shown
    return -math.expm1(-count / (count - 1) * dt / spec.method.sojourn) / count


@kernel
def advance(spec: Spec, belief: Matrix, u: Matrix, t: float, dt: float) -> int:
    count, before, weights = spec.shown, zeros(1, belief.cols), zeros(1, spec.shown)
    mixing, leave = determined(spec, belief), switching(spec, dt)
    copy(belief, before)
    for j in range(count):
        if mixing:
            chances = chances_of(spec, before)
            chance = chances_of(spec, belief)[j] = leave + (1.0 - count * leave) * chances[j]
            for i in range(count):
                weights[i] = chances[i] * (1.0 - (count - 1) * leave if i == j else leave) / chance
            mix(spec, before, weights, j, mode_of(spec, belief, j))
        mode = mode_spec(spec, j)
        fault = mode.advance(mode, mode_of(spec, belief, j), u, t, dt)
        if fault:
            return fault
    combine(spec, belief)
    return SOUND


@kernel
def pool(chances: Matrix, innovations: Matrix, out: Matrix) -> None:
    """The moments of the modes' innovations together."""
    residual, spread = residual_of(out), spread_of(out)
    fill(0.0, residual)
    fill(0.0, spread)
    for j in range(chances.cols):
        add(chances[j], residual_of(row(innovations, j)), residual)
        add(chances[j], spread_of(row(innovations, j)), spread)
    for j in range(chances.cols):
        own = residual_of(row(innovations, j))
        for i in range(own.cols):
            for k in range(own.cols):
                spread[i, k] += chances[j] * ((own[i] - residual[i]) * (own[k] - residual[k]))
    kalman.appraise(out)


@kernel
def fuse(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, slack: float) -> int:
    """A reading is an outlier only if it is one for every mode."""
    mixing, count = determined(spec, belief), spec.shown
    after, innovations, status, best = (
        zeros(1, belief.cols),
        zeros(count, innovation.cols),
        OUTLIER,
        -math.inf,
    )
    copy(belief, after)
    chances = chances_of(spec, after)
    for j in range(count):
        mode, own = mode_spec(spec, j), row(innovations, j)
        as_innovation(own).size = as_innovation(innovation).size
        fault = mode.fuse(mode, mode_of(spec, after, j), entry, own, math.inf)
        if fault:
            return fault
        if (mixing or j == 0) and kalman.verdict(spec, own, slack) == ACCEPTED:
            status = ACCEPTED
        best = max(best, as_innovation(own).log_likelihood + math.log(chances[j]))
    copy(row(innovations, 0), innovation)
    if mixing:
        pool(chances, innovations, innovation)
        total = 0.0
        for j in range(count):
            chances[j] = math.exp(
                as_innovation(row(innovations, j)).log_likelihood + math.log(chances[j]) - best
            )
            total += chances[j]
        for j in range(count):
            chances[j] /= total
        as_innovation(innovation).log_likelihood = best + math.log(total)
    if status == ACCEPTED:
        combine(spec, after)
        if not bounded(after):
            return NUMERICAL
        copy(after, belief)
    return status


@kernel
def motion_of(
    spec: Spec, belief: Matrix, j: int, u: Matrix, t: float, dt: float, line: Matrix, noise: Matrix
) -> int:
    """Overwrite the rows that mode j shares with its motion from the mixture: the mean above F, and noise."""
    mode, n = mode_spec(spec, j), spec.n
    m, shared = mode.n, int(spec.method.shared[0, j])
    start, mean, F, N = zeros(1, mode.gaussian_size), zeros(1, m), zeros(m, m), zeros(m, m)
    embed(spec, belief, 0, mode_of(spec, belief, j), j, start)
    fault = mode.transition(mode, start, u, t, dt, mean, F, N)
    copy(part(mean, 0, shared), line)
    fill(0.0, block(line, 1, 0, shared, n))
    copy(block(F, 0, 0, shared, shared), block(line, 1, 0, n, n))
    fill(0.0, block(noise, 0, 0, shared, noise.cols))
    copy(block(N, 0, 0, shared, m), block(noise, 0, n * (j > 0), n, m))
    extra = block(root_of(start, m), shared, 0, m - shared, m)
    multiply(block(F, 0, shared, shared, m - shared), extra, block(noise, 0, n + m, shared, m))
    return fault


@kernel
def transition(
    spec: Spec, belief: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    """For smoothing: the modes' motions averaged, with their disagreement added to the noise."""
    n, count, first = spec.n, spec.shown, mode_spec(spec, 0)
    start = zeros(1, spec.gaussian_size + spec.figures)
    copy(part(belief, 0, start.cols), start)
    if not determined(spec, start):
        return first.transition(first, belief, u, t, dt, mean, F, N)
    width = n + 2 * spec.method.largest
    lines, noise, wide = zeros(count * (n + 1), n), zeros(n, width), zeros(n, count * (width + n + 1))
    weights, centre, offset, leave = zeros(1, count), zeros(n + 1, n), zeros(1, n), switching(spec, dt)
    first_line, first_noise = zeros(n + 1, n), zeros(n, width)
    fault = motion_of(spec, start, 0, u, t, dt, first_line, first_noise)
    for j in range(count):
        line, weights[j] = (
            block(lines, j * (n + 1), 0, n + 1, n),
            leave + (1.0 - count * leave) * start[spec.gaussian_size + j],
        )
        copy(first_line, line)
        copy(first_noise, noise)
        if j > 0:
            fault = fault or motion_of(spec, start, j, u, t, dt, line, noise)
        frames.difference(spec, row(line, 0), row(first_line, 0), block(line, 1, 0, n, n), offset)
        copy(offset, line)
        add(weights[j], line, centre)
        add(math.sqrt(weights[j]), noise, block(wide, 0, j * width, n, width))
    for j in range(count):
        line, columns = (
            block(lines, j * (n + 1), 0, n + 1, n),
            block(wide, 0, count * width + j * (n + 1), n, n + 1),
        )
        add(-1.0, centre, line)
        multiply(block(line, 1, 0, n, n), root_of(start, n), block(noise, 0, 1, n, n))
        copy(view(line, 0, n, 1), noise)
        add(math.sqrt(weights[j]), block(noise, 0, 0, n, n + 1), columns)
    compress(wide, 0, N)
    copy(block(centre, 1, 0, n, n), F)
    copy(row(first_line, 0), mean)
    frames.shift(spec, mean, row(centre, 0), F)
    return fault
