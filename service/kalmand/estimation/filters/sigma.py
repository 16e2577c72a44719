"""Sigma-point filters, as the Kalman filter on a statistical linearisation.

A function is fitted by a line through its values at the points, and what the line misses is added
to the noise. That gives the same moments as the usual weighted sums, and keeps the square root.
"""

import itertools
import math

import numpy as np

from kalmand.estimation import frames, sensors
from kalmand.estimation.algebra import add, bounded, copy, dot, fill, identity, multiply
from kalmand.estimation.filters import kalman
from kalmand.estimation.layout import (
    EXHAUSTED,
    NUMERICAL,
    SOUND,
    Spec,
    as_innovation,
    mean_of,
    residual_of,
    root_of,
)
from kalmand.estimation.models.flow import TOLERANCE
from kalmand.estimation.models.linear import compose
from kalmand.estimation.native import Array, Matrix, block, kernel, row, zeros
from kalmand.estimation.roots import SINGULAR, compress, factor, regress, square


def unscented(n: int, alpha: float, beta: float, kappa: float) -> tuple[Array, Array]:
    """Points and weights as `Method` holds them."""
    spread = alpha**2 * (n + kappa)
    weights = np.full((2, 2 * n + 1), 0.5 / spread)
    weights[:, 0] = 1 - n / spread + np.array([0, 1 - alpha**2 + beta])
    return math.sqrt(spread) * np.hstack([np.zeros((n, 1)), np.eye(n), -np.eye(n)]), weights


def cubature(n: int) -> tuple[Array, Array]:
    points, weights = unscented(n, 1.0, 0.0, 0.0)
    return points[:, 1:], weights[:, 1:]


def gauss_hermite(n: int, order: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.array(list(itertools.product(range(order), repeat=n))).T
    return nodes[grid], np.tile((weights / weights.sum())[grid].prod(axis=0), (2, 1))


@kernel
def triangulate(gaussian: Matrix, n: int) -> None:
    """Make the root Cholesky's, so that the points do not depend on how it was reached."""
    spoilt = zeros(n, n)
    copy(root_of(gaussian, n), spoilt)
    compress(spoilt, 0, root_of(gaussian, n))


@kernel
def fit(spec: Spec, values: Matrix, mean: Matrix, image: Matrix, noise: Matrix) -> None:
    """Fit values = mean + image·point, and add what that misses to the root `noise`. Spoils the values."""
    points, weights, m = spec.method.points, spec.method.weights, values.rows
    P = zeros(m, m)
    square(noise, 0, P)
    for i in range(m):
        line, first = row(values, i), values[i, 0]
        for p in range(line.cols):
            line[p] -= first
        centre = dot(row(weights, 0), line)
        mean[i] = first + centre
        for j in range(points.rows):
            total = 0.0
            for p in range(line.cols):
                total += weights[0, p] * line[p] * points[j, p]
            image[i, j] = total
        for p in range(line.cols):
            line[p] -= centre
        for j in range(points.rows):
            add(-image[i, j], row(points, j), line)
        for k in range(i + 1):
            total = 0.0
            for p in range(line.cols):
                total += weights[1, p] * line[p] * values[k, p]
            P[i, k] = P[k, i] = P[i, k] + total
    factor(P, noise)


@kernel
def one_step(spec: Spec, gaussian: Matrix, u: Matrix, t: float, dt: float, F: Matrix, N: Matrix) -> int:
    """Move a Gaussian in local axes, and give the line that was fitted to the motion."""
    n, x, root = spec.n, mean_of(gaussian, spec.n), root_of(gaussian, spec.n)
    points, joint, pivots, wide = (
        zeros(n, spec.method.points.cols),
        zeros(2 * n, n),
        zeros(1, n),
        zeros(n, 2 * n),
    )
    fill(0.0, F)
    fill(0.0, N)
    fault = spec.model.linearise(spec.model, x, u, t, dt, zeros(1, n), F, N)
    multiply(root, spec.method.points, points)
    for i in range(n):
        for p in range(points.cols):
            points[i, p] += x[i]
    fault = fault or spec.model.carry(spec.model, points, u, t, dt, TOLERANCE)
    if fault or not bounded(points):
        return fault or NUMERICAL
    fit(spec, points, x, block(wide, 0, 0, n, n), N)
    copy(root, joint)
    copy(block(wide, 0, 0, n, n), block(joint, n, 0, n, n))
    fill(SINGULAR, pivots)
    regress(joint, 0, pivots, F, root)
    copy(N, block(wide, 0, n, n, n))
    compress(wide, 0, root)
    return SOUND


@kernel
def transition(
    spec: Spec, gaussian: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    """A diffuse state has no points, and a gap may be too much work for them: those take Taylor's line."""
    n, step = spec.n, spec.model.step
    moving, F_step, N_step = zeros(1, spec.gaussian_size), zeros(n, n), zeros(n, n)
    steps = int(dt / step + 0.5) if step > 0.0 else 1
    fault = (
        EXHAUSTED if gaussian[0] > 0 or (steps - 1) * spec.method.points.cols > spec.model.budget else SOUND
    )
    copy(root_of(gaussian, n), root_of(moving, n))
    frames.localise(spec, mean_of(gaussian, n), mean_of(moving, n))
    triangulate(moving, n)
    identity(F)
    for k in range(steps):
        fault = fault or one_step(spec, moving, u, t + k * step, step or dt, F_step, N_step)
        if fault:
            break
        compose(F_step, N_step, F, N)
    if fault == EXHAUSTED:
        fill(0.0, F)
        fill(0.0, N)
        return kalman.transition(spec, gaussian, u, t, dt, mean, F, N)
    copy(mean_of(moving, n), mean)
    frames.arrive(spec, mean_of(gaussian, n), mean, F)
    return fault


@kernel
def fuse(spec: Spec, gaussian: Matrix, entry: Matrix, innovation: Matrix, slack: float) -> int:
    if gaussian[0] > 0 or not sensors.sensor_of(spec, entry).curved:
        return spec.taylor_fuse(spec, gaussian, entry, innovation, slack)
    n, m, count = spec.n, as_innovation(innovation).size, spec.method.points.cols
    offsets, misses, image, N = zeros(n, count), zeros(spec.widest, count), zeros(m, n), zeros(m, m)
    flipped, posterior = zeros(m, n), zeros(1, spec.gaussian_size)
    triangulate(gaussian, n)
    multiply(root_of(gaussian, n), spec.method.points, offsets)
    sensors.scatter(spec, entry, mean_of(gaussian, n), offsets, True, misses)
    sensors.noise_root(spec, entry, N)
    if not bounded(block(misses, 0, 0, m, count)):
        return NUMERICAL
    fit(spec, block(misses, 0, 0, m, count), residual_of(innovation), flipped, N)
    add(-1.0, flipped, image)
    sensors.rewrap(spec, entry, residual_of(innovation))
    kalman.condition(spec, gaussian, entry, image, N, innovation, posterior)
    return kalman.settle(spec, innovation, slack, posterior, gaussian)
