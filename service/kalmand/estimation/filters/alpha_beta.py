"""α-β and α-β-γ filters, with the true covariances of the gains that they use.

After the figures, the belief holds the seconds since each axis was last read.
"""

import math

from kalmand.estimation import frames, sensors, smoothing
from kalmand.estimation.algebra import add, bounded, copy, fill, identity, multiply, transform
from kalmand.estimation.layout import (
    ACCEPTED,
    NUMERICAL,
    OUTLIER,
    Spec,
    as_entry,
    as_innovation,
    estimate_of,
    innovation_size,
    input_of,
    mean_of,
    residual_of,
    root_of,
    z_of,
)
from kalmand.estimation.native import Matrix, block, kernel, part, row, view, zeros
from kalmand.estimation.roots import SINGULAR, compress, length, regress


@kernel
def companions(order: int, held: bool, beta: float) -> tuple[float, float]:
    """The α and γ that go with β in a steady-state Kalman filter.

    They come from equating the spectrum of the innovations form with that of the readings.
    """
    if order == 2:
        return math.sqrt(2 * beta + (0.0 if held else beta * beta / 12)) - beta / 2, 0.0
    gamma = alpha = 0.0
    for _ in range(1 if held else 10):
        alpha = math.sqrt(2 * beta + gamma * gamma / 120) - beta / 2
        gamma = beta * beta / (2 * alpha)
    return alpha, gamma


@kernel
def steady_gains(spec: Spec, dt: float, variance: float) -> tuple[float, float, float]:
    """Bisect for the β at which the last gain is λ·√(1 - α), where λ is the tracking index."""
    order, held = spec.model.order, spec.model.held
    motion = spec.model.q * dt ** (4 if held else 2 * order - 1)
    low, high, alpha, gamma = 1e-60, 2.0, 0.0, 0.0
    for _ in range(62):
        beta = math.sqrt(low * high)
        alpha, gamma = companions(order, held, beta)
        if (beta if order == 2 else gamma) ** 2 * variance < (1.0 - alpha) * motion:
            low = beta
        else:
            high = beta
    return alpha, high, gamma


@kernel
def elapsed_of(spec: Spec, belief: Matrix) -> Matrix:
    return part(belief, spec.gaussian_size, spec.model.dims)


@kernel
def predict(spec: Spec, belief: Matrix, u: Matrix, t: float, dt: float) -> int:
    for axis in range(spec.model.dims):
        elapsed_of(spec, belief)[axis] += dt
    return spec.advance(spec, belief, u, t, dt)


@kernel
def update(spec: Spec, belief: Matrix, entry: Matrix, innovation: Matrix, slack: float) -> int:
    """The fixed gains need a state and a gap. Without either, the Kalman gain stands in."""
    n, m, dims, z = spec.n, as_innovation(innovation).size, spec.model.dims, z_of(spec, entry)
    posterior, elapsed, fixed = zeros(1, spec.gaussian_size), elapsed_of(spec, belief), belief[0] == 0
    copy(part(belief, 0, posterior.cols), posterior)
    status = spec.fuse(spec, posterior, entry, innovation, slack)
    if status != ACCEPTED:
        return status
    K, N, image, change, wide = zeros(n, m), zeros(m, m), zeros(m, n), zeros(1, n), zeros(n, n + m)
    sensors.noise_root(spec, entry, N)
    k = 0
    for axis in range(dims):
        if not math.isnan(z[axis]):
            dt, given, elapsed[axis] = elapsed[axis], spec.method.gains, 0.0
            fixed &= dt > 0.0
            gains = (
                (given[0], given[1], given[2])
                if given.cols
                else steady_gains(spec, dt, length(N, k, 0, m) ** 2)
            )
            for derivative in range(spec.model.order):
                K[derivative * dims + axis, k] = gains[derivative] / dt**derivative
            add(-1.0, row(root_of(belief, n), axis), row(image, k))
            k += 1
    if fixed:
        # Joseph's form holds for any gain: the error is (I - K·H)·e + K·v.
        multiply(K, image, block(wide, 0, 0, n, n))
        add(1.0, root_of(belief, n), wide)
        multiply(K, N, block(wide, 0, n, n, m))
        compress(wide, 0, root_of(posterior, n))
        transform(K, residual_of(innovation), change)
        copy(mean_of(belief, n), mean_of(posterior, n))
        frames.shift(spec, mean_of(posterior, n), change, root_of(posterior, n))
    copy(posterior, belief)
    return ACCEPTED if bounded(posterior) else NUMERICAL


@kernel
def retreat(spec: Spec, earlier: Matrix, later: Matrix, hindsight: Matrix, link: Matrix, known: bool) -> None:
    """Here hindsight is a Kalman filter run backward from nothing, so it holds the later readings alone."""
    n, innovation = spec.n, zeros(1, innovation_size(spec))
    if hindsight[0] == smoothing.NOTHING:
        hindsight[0] = n
        copy(mean_of(estimate_of(spec, later), n), mean_of(hindsight, n))
        identity(root_of(hindsight, n))
    as_innovation(innovation).size = sensors.present(spec, later)
    if as_innovation(innovation).size > 0 and as_entry(later).status != OUTLIER:
        spec.fuse(spec, hindsight, later, innovation, math.inf)
    t, dt = as_entry(later).t / 1e6, (as_entry(earlier).t - as_entry(later).t) / 1e6
    if dt < 0.0 and spec.advance(spec, hindsight, input_of(spec, earlier), t, dt):
        hindsight[0] = smoothing.NOTHING


@kernel
def conclude(spec: Spec, entry: Matrix, hindsight: Matrix, out: Matrix) -> None:
    """Combine the estimate with hindsight. Their errors are independent, so the covariance is true."""
    n, own = spec.n, part(estimate_of(spec, entry), 0, spec.gaussian_size)
    copy(own, out)
    if hindsight[0] < 0:
        return
    ours, theirs = int(own[0]), int(hindsight[0])
    joint, pivots, link = zeros(2 * n, 2 * n), zeros(1, n), zeros(1, smoothing.link_size(spec))
    for top in (0, n):
        copy(block(root_of(own, n), 0, 0, n, ours), block(joint, top, 0, n, ours))
        copy(block(root_of(own, n), 0, ours, n, n - ours), block(joint, top, ours + n, n, n - ours))
    copy(root_of(hindsight, n), block(joint, 0, ours, n, n))
    frames.difference(spec, mean_of(hindsight, n), mean_of(own, n), block(joint, 0, ours, n, n), zeros(1, n))
    fill(SINGULAR, pivots)
    rest = part(link, n + n * n, spec.gaussian_size)
    rest[0] = regress(joint, ours + theirs, pivots, view(link, n, n, n), root_of(rest, n))
    copy(mean_of(own, n), link)
    copy(mean_of(own, n), mean_of(rest, n))
    fill(0.0, out)
    copy(mean_of(hindsight, n), mean_of(out, n))
    smoothing.follow_link(spec, link, out)
