"""The Kalman filter, in square-root form, with an exact diffuse start."""

import math

from kalmand.estimation import frames, sensors
from kalmand.estimation.algebra import bounded, copy, multiply
from kalmand.estimation.layout import (
    ACCEPTED,
    NUMERICAL,
    OUTLIER,
    Spec,
    as_innovation,
    mean_of,
    residual_of,
    root_of,
    spread_of,
    z_of,
)
from kalmand.estimation.native import Matrix, block, kernel, part, view, zeros
from kalmand.estimation.roots import compress, eliminate, remainder, square, tolerances

IMPOSSIBLE = 1e200
"""The NIS of a reading that contradicts what is known exactly."""

LOG_TWO_PI = math.log(2.0 * math.pi)


@kernel
def transition(
    spec: Spec, gaussian: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> bool:
    """The model, linearised at the mean."""
    n, x = spec.n, mean_of(gaussian, spec.n)
    if not spec.geographic:
        return spec.model.linearise(spec.model, x, u, t, dt, mean, F, N)
    local = zeros(1, n)
    copy(part(x, 2, n - 2), part(local, 2, n - 2))
    sound = spec.model.linearise(spec.model, local, u, t, dt, mean, F, N)
    copy(x, local)
    c, s = frames.travel(spec, local, mean[0], mean[1])
    mean[0], mean[1] = local[0], local[1]
    frames.turn(spec, 1, c, s, view(mean, 0, n, 1))
    frames.turn(spec, 0, c, s, F)
    return sound


@kernel
def advance(spec: Spec, gaussian: Matrix, u: Matrix, t: float, dt: float) -> bool:
    n, root = spec.n, root_of(gaussian, spec.n)
    mean, F, wide = zeros(1, n), zeros(n, n), zeros(n, 2 * n)
    sound = spec.transition(spec, gaussian, u, t, dt, mean, F, block(wide, 0, n, n, n))
    multiply(F, root, block(wide, 0, 0, n, n))
    sound &= bounded(wide) and bounded(mean)
    copy(mean, mean_of(gaussian, n))
    gaussian[0] = compress(wide, int(gaussian[0]), root)
    return sound


@kernel
def unplaced(gaussian: Matrix, n: int, i: int) -> bool:
    """Whether state i can be moved by itself for free, as before its first reading."""
    diffuse, root = int(gaussian[0]), root_of(gaussian, n)
    others = zeros(n, diffuse)
    for k in range(n):
        for j in range(diffuse):
            others[k, j] = 0.0 if k == i else root[k, j]
    return eliminate(others, diffuse, zeros(1, n))[0] < diffuse


@kernel
def condition(spec: Spec, prior: Matrix, H: Matrix, N: Matrix, innovation: Matrix, posterior: Matrix) -> None:
    """Condition on the innovation's residual = H·(x - mean) + N·v, and complete the innovation.

    Components that only fix a diffuse direction have no likelihood, and add nothing.
    """
    n, m, diffuse = spec.n, H.rows, int(prior[0])
    joint, pivots = zeros(m + n, n + m), zeros(1, m)
    multiply(H, root_of(prior, n), block(joint, 0, 0, m, n))
    copy(N, block(joint, 0, n, m, m))
    copy(root_of(prior, n), block(joint, m, 0, n, n))
    square(block(joint, 0, 0, m, n + m), diffuse, spread_of(innovation))
    tolerances(N, pivots)
    next_diffuse, next_finite = eliminate(joint, diffuse, pivots)

    explained, residual = zeros(1, m + n), residual_of(innovation)
    freedom, nis, log_sd = 0, 0.0, 0.0
    for i in range(m):
        left, column = residual[i] - explained[i], int(pivots[i])
        if column < 0:
            size = abs(residual[i])
            for j in range(n):
                size += abs(H[i, j] * prior[1 + j]) + (1e3 if spec.geographic else 0.0)
            nis += IMPOSSIBLE if abs(left) > 1e-9 * size else 0.0
            continue
        white = left / joint[i, column]
        for k in range(i + 1, m + n):
            explained[k] += white * joint[k, column]
        if column >= diffuse:
            freedom += 1
            nis += white * white
            log_sd += math.log(abs(joint[i, column]))
    summary = as_innovation(innovation)
    summary.freedom, summary.nis = freedom, min(nis, IMPOSSIBLE)
    summary.log_likelihood = 0.0 - 0.5 * (summary.nis + freedom * LOG_TWO_PI) - log_sd

    root = root_of(posterior, n)
    posterior[0] = remainder(block(joint, m, 0, n, n + m), diffuse, next_diffuse, next_finite, root)
    copy(mean_of(prior, n), mean_of(posterior, n))
    frames.shift(spec, mean_of(posterior, n), part(explained, m, n), root)


@kernel
def verdict(spec: Spec, innovation: Matrix, slack: float) -> int:
    summary = as_innovation(innovation)
    if math.isnan(summary.nis):
        return NUMERICAL
    if summary.nis > slack * spec.thresholds[summary.freedom]:
        return OUTLIER
    return NUMERICAL if summary.nis >= IMPOSSIBLE else ACCEPTED


@kernel
def fuse(spec: Spec, gaussian: Matrix, entry: Matrix, innovation: Matrix, slack: float) -> int:
    n, m, x = spec.n, as_innovation(innovation).size, mean_of(gaussian, spec.n)
    if gaussian[0] > 0 and sensors.locates(spec, entry):
        # Any mean suits a diffuse state, so take the one that leaves the others at rest.
        z = z_of(spec, entry)
        for i in range(spec.model.dims):
            if not math.isnan(z[i]) and unplaced(gaussian, n, i):
                x[i] = z[i]
    H, N, posterior = zeros(m, n), zeros(m, m), zeros(1, spec.gaussian_size)
    sensors.linearise(spec, entry, x, residual_of(innovation), H)
    sensors.noise_root(spec, entry, N)
    condition(spec, gaussian, H, N, innovation, posterior)
    status = verdict(spec, innovation, slack)
    if status == ACCEPTED:
        if not bounded(posterior):
            return NUMERICAL
        copy(posterior, gaussian)
    return status
