"""The members of a bank: small filters along one axis, in units of their own noise scale.

A member's cell holds x, Pxx; then v, Pxv, Pvv; then a, Pxa, Pva, Paa: as many as its order needs.
"""

import math

from kalmand.estimation.native import Matrix, kernel

# Each member's bandwidth in radians a typical gap, and the rate at which its velocity fades in that time.
# The first eight span steady motion from very smooth to very rough. The others suit signals that
# wander, and targets that stop and start.
BANDWIDTHS = (0.015, 0.05, 0.12, 0.25, 0.5, 1.0, 2.0, 4.5, 0.5, 1.7, 1.6, 8.0)
FADING = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 9.0, 5.0, 0.7, 2.0)
# Where nothing may fade, those four fill gaps in the range instead: for orders 1, 2 and 3 in turn.
SPARE = (0.001, 0.004, 0.028, 15.0, 0.005, 0.028, 0.08, 12.0, 0.35, 0.7, 1.4, 3.0)
COUNT = len(BANDWIDTHS)

VAGUE = 1e8
"""The variance of a derivative that has not been seen, in noise scales and typical gaps."""

X, PXX, V, PXV, PVV, A, PXA, PVA, PAA = range(9)


def cell_size(order: int) -> int:
    return order * (order + 3) // 2


@kernel
def density(j: int, order: int, fades: bool, gap: float) -> float:
    """Member j's q, for a reading's variance of 1."""
    rate = (BANDWIDTHS[j] if fades or FADING[j] == 0.0 else SPARE[4 * order + j - COUNT]) / gap
    return gap * rate * rate * (1.0 if order == 1 else rate * rate if order == 2 else (rate * rate) ** 2)


@kernel
def fading_motion(rate: float, dt: float) -> tuple[float, float, float, float, float]:
    """For dv/dt = -rate·v + unit noise: the distance for each unit of v, the share of v left, and Q."""
    a = rate * dt
    if a < 1e-3:
        reach, xx = 1.0 - a / 2 * (1.0 - a / 3), 1 / 3 - a / 4 * (1.0 - 7 * a / 15)
    else:
        lost = -math.expm1(-a)
        reach, xx = lost / a, (a - lost - lost * lost / 2) / (a * a * a)
    left = 1.0 - a * reach
    return dt * reach, left, dt * dt * dt * xx, (dt * reach) ** 2 / 2, dt * reach * (1.0 + left) / 2


@kernel
def predict(cells: Matrix, order: int, q: float, rate: float, dt: float) -> None:
    """Move one member on, along every axis: each has a row."""
    f, e, qxx, qxv, qvv = fading_motion(rate, dt)
    for i in range(cells.rows):
        if order == 1:
            cells[i, PXX] += q * dt
            continue
        xx, xv, vv = cells[i, PXX], cells[i, PXV], cells[i, PVV]
        cells[i, X], cells[i, V] = cells[i, X] + f * cells[i, V], e * cells[i, V]
        xx, xv, vv = xx + f * (2 * xv + f * vv), e * (xv + f * vv), e * e * vv
        if order == 2:
            xx, xv, vv = xx + q * qxx, xv + q * qxv, vv + q * qvv
        else:
            h, va, aa, n = dt * dt / 2, cells[i, PVA], cells[i, PAA], q * dt
            xa = cells[i, PXA] + dt * va
            cells[i, X], cells[i, V] = cells[i, X] + h * cells[i, A], cells[i, V] + dt * cells[i, A]
            xx += h * (2 * xa + h * aa + n * h / 5)
            xv += dt * xa + h * (va + dt * aa + n * dt / 4)
            vv += dt * (2 * va + dt * aa + n * dt / 3)
            cells[i, PXA], cells[i, PVA], cells[i, PAA] = (
                xa + h * (aa + n / 3),
                va + dt * (aa + n / 2),
                aa + n,
            )
        cells[i, PXX], cells[i, PXV], cells[i, PVV] = xx, xv, vv


@kernel
def correct(cell: Matrix, order: int, r: float) -> None:
    """Take in a reading of variance r, which lies at x = 0."""
    inverse = 1.0 / (cell[PXX] + r)
    pull, left = -cell[X] * inverse, r * inverse
    if order > 2:
        cell[A] += cell[PXA] * pull
        cell[PAA] = max(cell[PAA] - cell[PXA] * cell[PXA] * inverse, 0.0)
        cell[PVA] -= cell[PXV] * cell[PXA] * inverse
        cell[PXA] *= left
    if order > 1:
        cell[V] += cell[PXV] * pull
        cell[PVV] = max(cell[PVV] - cell[PXV] * cell[PXV] * inverse, 0.0)
        cell[PXV] *= left
    cell[X] *= left
    cell[PXX] *= left


@kernel
def mean_at(k: int) -> int:
    """Where derivative k is in a cell. Its covariance with derivative l ≤ k is 1 + l further on."""
    return k * (k + 3) // 2


@kernel
def rescale(cell: Matrix, order: int, factor: float) -> None:
    for k in range(order):
        for other in range(k + 1):
            cell[mean_at(k) + 1 + other] *= factor
