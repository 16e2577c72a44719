"""Kalman filters along one axis, in closed form.

A cell holds x, Pxx; then v, Pxv, Pvv; then a, Pxa, Pva, Paa: as many as its order needs. A motion is the
distance for each unit of velocity, the share of the velocity that is left, and Qxx, Qxv and Qvv for q = 1.
"""

import math

from kalmand.estimation.native import Matrix, kernel

X, PXX, V, PXV, PVV, A, PXA, PVA, PAA = range(9)

Motion = tuple[float, float, float, float, float]


@kernel
def mean_at(k: int) -> int:
    """Where derivative k is in a cell, which is also the size of a cell of order k."""
    return k * (k + 3) >> 1


@kernel
def cov_at(k: int, other: int) -> int:
    return mean_at(max(k, other)) + 1 + min(k, other)


@kernel
def motion_of(order: int, fading: float, dt: float) -> Motion:
    """Only at order 2 does the velocity fade: dv/dt = -fading·v + noise."""
    if order == 1:
        return 0.0, 0.0, dt, 0.0, 0.0
    cube, a = dt * dt * dt, fading * dt
    if order == 3:
        return dt, 1.0, cube * dt * dt / 20, cube * dt / 8, cube / 3
    if a < 1e-3:
        reach, xx = 1.0 - a / 2 * (1.0 - a / 3), 1 / 3 - a / 4 * (1.0 - 7 * a / 15)
    else:
        lost = -math.expm1(-a)
        reach, xx = lost / a, (a - lost - lost * lost / 2) / (a * a * a)
    left = 1.0 - a * reach
    return dt * reach, left, cube * xx, (dt * reach) ** 2 / 2, dt * reach * (1.0 + left) / 2


@kernel
def transition(order: int, motion: Motion, F: Matrix) -> None:
    """Fill in a matrix that has zeros below its diagonal."""
    F[0, 0] = 1.0
    if order > 1:
        F[0, 1], F[1, 1] = motion[0], motion[1]
    if order > 2:
        F[0, 2], F[1, 2], F[2, 2] = motion[0] * motion[0] / 2, motion[0], 1.0


@kernel
def stir(cell: Matrix, order: int, motion: Motion, q: float) -> None:
    """Add process noise."""
    dt, _, xx, xv, vv = motion
    cell[PXX] += q * xx
    if order > 1:
        cell[PXV] += q * xv
        cell[PVV] += q * vv
    if order > 2:
        cell[PXA] += q * vv / 2
        cell[PVA] += q * dt * dt / 2
        cell[PAA] += q * dt


@kernel
def move(cell: Matrix, order: int, motion: Motion, q: float) -> None:
    if order > 1:
        f, e, xx, xv, vv = motion[0], motion[1], cell[PXX], cell[PXV], cell[PVV]
        cell[X], cell[V] = cell[X] + f * cell[V], e * cell[V]
        cell[PXX], cell[PXV], cell[PVV] = xx + f * (2 * xv + f * vv), e * (xv + f * vv), e * e * vv
        if order > 2:
            h, va, aa, xa = f * f / 2, cell[PVA], cell[PAA], cell[PXA] + f * cell[PVA]
            cell[X] += h * cell[A]
            cell[V] += f * cell[A]
            cell[PXX] += h * (2 * xa + h * aa)
            cell[PXV] += f * xa + h * (va + f * aa)
            cell[PVV] += f * (2 * va + f * aa)
            cell[PXA], cell[PVA] = xa + h * aa, va + f * aa
    stir(cell, order, motion, q)


@kernel
def correct(cell: Matrix, order: int, k: int, z: float, r: float) -> None:
    """Take in a reading of derivative k with variance r."""
    spread = cell[cov_at(k, k)] + r
    if not spread > 0.0:
        cell[mean_at(k)] = z
        return
    inverse, residual = 1.0 / spread, z - cell[mean_at(k)]
    for i in range(order):
        if i != k:
            gain = cell[cov_at(i, k)] * inverse
            cell[mean_at(i)] += gain * residual
            for j in range(i):
                if j != k:
                    cell[cov_at(i, j)] -= gain * cell[cov_at(j, k)]
            cell[cov_at(i, i)] = max(cell[cov_at(i, i)] - gain * cell[cov_at(i, k)], 0.0)
    cell[mean_at(k)] = z - residual * (r * inverse)
    for i in range(order):
        cell[cov_at(i, k)] *= r * inverse


@kernel
def gain_of(cell: Matrix, order: int, k: int, r: float, out: Matrix) -> None:
    for i in range(order):
        out[i] = cell[cov_at(i, k)] / (cell[cov_at(k, k)] + r)


@kernel
def steer(cell: Matrix, order: int, k: int, z: float, r: float, gain: Matrix) -> None:
    """The same as `correct` with any gain, in Joseph's form. What cancels comes out as an exact zero."""
    residual, spread = z - cell[mean_at(k)], cell[cov_at(k, k)] + r
    column = (cell[cov_at(0, k)], cell[cov_at(min(1, order - 1), k)], cell[cov_at(order - 1, k)])
    for i in range(order):
        cell[mean_at(i)] += gain[i] * residual
        for j in range(i + 1):
            before = cell[cov_at(i, j)]
            after = before - gain[i] * column[j] - gain[j] * column[i] + gain[i] * gain[j] * spread
            cell[cov_at(i, j)] = after if abs(after) > 1e-13 * abs(before) else 0.0


@kernel
def rescale(cell: Matrix, order: int, factor: float) -> None:
    for i in range(order):
        for j in range(i + 1):
            cell[cov_at(i, j)] *= factor


@kernel
def merge(cell: Matrix, order: int, scale: float, share: float, mixture: Matrix) -> None:
    """Make a cell, with its covariance scaled, that share of a mixture's moments."""
    for i in range(order):
        apart = (1.0 - share) * (cell[mean_at(i)] - mixture[mean_at(i)])
        for j in range(i + 1):
            at, spread = cov_at(i, j), apart * (cell[mean_at(j)] - mixture[mean_at(j)])
            mixture[at] = (1.0 - share) * mixture[at] + share * (scale * cell[at] + spread)
    for i in range(order):
        mixture[mean_at(i)] += share * (cell[mean_at(i)] - mixture[mean_at(i)])
