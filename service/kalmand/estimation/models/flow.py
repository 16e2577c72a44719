"""Differential equations written as expressions, integrated by Dormand and Prince's 5(4) pair."""

import math

from kalmand.estimation.algebra import add, bounded, copy, fill, identity, multiply, transform
from kalmand.estimation.expressions.evaluator import LANES
from kalmand.estimation.models.linear import compose, discretise
from kalmand.estimation.models.recurrence import evaluate
from kalmand.estimation.native import Matrix, block, kernel, row, view, zeros
from kalmand.estimation.roots import factor
from kalmand.estimation.spec import Model
from kalmand.estimation.status import EXHAUSTED, NUMERICAL, OK

TOLERANCE = 1e-9
FIRST_LOOK = 200
"""Steps before the first check on whether the motion has become linear. Later ones come more rarely."""

_TIMES = (0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_TABLEAU = (
    *(1 / 5,),
    *(3 / 40, 9 / 40),
    *(44 / 45, -56 / 15, 32 / 9),
    *(19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    *(9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    *(35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


@kernel
def slope(model: Model, y: Matrix, n: int, u: Matrix, t: float, out: Matrix) -> None:
    """y is either points as columns, or x above its Jacobian Φ above the covariance Q of the noise so far."""
    if y.rows == n:
        evaluate(model, y, u, t, out, zeros(0, 0))
        return
    J, JQ = zeros(n, n), zeros(n, n)
    evaluate(model, view(y, 0, n, 1), u, t, view(out, 0, n, 1), J)
    multiply(J, block(y, 1, 0, n, n), block(out, 1, 0, n, n))
    multiply(J, block(y, 1 + n, 0, n, n), JQ)
    for i in range(n):
        for j in range(n):
            out[1 + n + i, j] = JQ[i, j] + JQ[j, i] + model.noise[i, j]


@kernel
def excess(error: Matrix, trial: Matrix, peaks: Matrix) -> float:
    """The largest error as a share of the size that its element has had, or of a little of its row's."""
    worst = 0.0
    for i in range(trial.rows):
        floor = 1e-300
        for j in range(trial.cols):
            floor = max(floor, 1e-3 * max(peaks[i, j], abs(trial[i, j])))
        for j in range(trial.cols):
            worst = max(worst, abs(error[i, j]) / max(floor, peaks[i, j], abs(trial[i, j])))
    return worst if bounded(trial) and bounded(error) else math.inf


@kernel
def note_peaks(y: Matrix, peaks: Matrix) -> None:
    for i in range(y.rows):
        for j in range(y.cols):
            peaks[i, j] = max(peaks[i, j], abs(y[i, j]))


@kernel
def integrate(
    model: Model, y: Matrix, n: int, u: Matrix, t: float, dt: float, tolerance: float, steps: int
) -> float:
    """Take y on for dt, or as far as the steps go. Returns the time that is left, or NaN on failure."""
    rows, cols = y.rows, y.cols
    slopes, trial, error, peaks = (
        zeros(7 * rows, cols),
        zeros(rows, cols),
        zeros(rows, cols),
        zeros(rows, cols),
    )
    slope(model, y, n, u, t, block(slopes, 0, 0, rows, cols))
    done, h = 0.0, dt
    note_peaks(y, peaks)
    for _ in range(steps):
        # A long step could pass over a pulse in time without seeing it.
        h = h if model.program.timeless else min(h, dt / 16)
        last = h >= (dt - done) * (1.0 - 1e-12)
        h = dt - done if last else h
        for stage in range(1, 7):
            copy(y, trial)
            for k in range(stage):
                add(h * _TABLEAU[stage * (stage - 1) // 2 + k], block(slopes, k * rows, 0, rows, cols), trial)
            slope(
                model, trial, n, u, t + done + _TIMES[stage] * h, block(slopes, stage * rows, 0, rows, cols)
            )
        fill(0.0, error)
        for k in range(7):
            add(h * _ERROR[k], block(slopes, k * rows, 0, rows, cols), error)
        ratio = excess(error, trial, peaks) / tolerance
        if ratio * tolerance < 1e-4:
            # Even a rough step shows how large things will get, which spares care while they are small.
            note_peaks(trial, peaks)
        # An element that grows from zero as a high power of time has the same relative error at any step.
        if ratio <= 1.0 or (done + h < 1e-9 * min(dt, 1.0) and ratio < math.inf):
            copy(trial, y)
            copy(block(slopes, 6 * rows, 0, rows, cols), slopes)
            if last:
                return 0.0
            done += h
        h *= min(5.0, max(0.1, 0.9 * ratio**-0.2))
        if not done + h > done + 1e-200:
            return math.nan
    return dt - done


@kernel
def propagate(model: Model, points: Matrix, u: Matrix, t: float, dt: float, tolerance: float) -> int:
    n, steps = points.rows, max(model.budget // (8 * points.cols), 50)
    for start in range(0, points.cols, LANES):
        some = block(points, 0, start, n, min(LANES, points.cols - start))
        left = integrate(model, some, n, u, t, dt, tolerance, steps)
        if left != 0.0:
            return EXHAUSTED if left > 0.0 else NUMERICAL
    return OK


@kernel
def alike(a: Matrix, b: Matrix) -> bool:
    close = True
    for i in range(a.rows):
        size = 0.0
        for j in range(a.cols):
            size = max(size, abs(a[i, j]))
        for j in range(a.cols):
            close &= abs(a[i, j] - b[i, j]) <= 1e-9 * size
    return close


@kernel
def coast(model: Model, x: Matrix, u: Matrix, dt: float, before: Matrix, F: Matrix, N: Matrix) -> bool:
    """Solve the rest of a gap in closed form, if the Jacobian is steady now and the same at its end.

    So a system that comes to rest, or to steady motion, crosses any gap in a bounded number of steps.
    """
    n = x.cols
    rate, J, end, J_end, rate_end = zeros(1, n), zeros(n, n), zeros(1, n), zeros(n, n), zeros(1, n)
    evaluate(model, view(x, 0, n, 1), u, 0.0, view(rate, 0, n, 1), J)
    steady = alike(J, before)
    copy(J, before)
    if not (steady and model.program.timeless and bounded(J)):
        return False
    drift = zeros(1, n)
    discretise(J, model.noise, rate, dt, drift, F, N)
    copy(x, end)
    add(1.0, drift, end)
    evaluate(model, view(end, 0, n, 1), u, 0.0, view(rate_end, 0, n, 1), J_end)
    add(-1.0, rate_end, rate)
    transform(J, drift, rate)
    for i in range(n):
        size = abs(rate_end[i])
        for j in range(n):
            size += abs(J[i, j]) * (abs(x[j]) + abs(end[j]))
        steady &= abs(rate[i]) <= 1e-9 * size
    if steady and alike(J, J_end):
        copy(end, x)
        return True
    return False


@kernel
def linearise(
    model: Model, x: Matrix, u: Matrix, t: float, dt: float, mean: Matrix, F: Matrix, N: Matrix
) -> int:
    n = x.cols
    y, before, F_rest, N_rest = zeros(1 + 2 * n, n), zeros(n, n), zeros(n, n), zeros(n, n)
    copy(x, y)
    identity(block(y, 1, 0, n, n))
    fill(math.nan, before)
    left, spent, coasted = dt, 0, False
    while left > 0.0 and not coasted:
        steps = max(FIRST_LOOK, spent // 4)
        if spent > model.budget:
            return EXHAUSTED
        left, spent = integrate(model, y, n, u, t + (dt - left), left, TOLERANCE, steps), spent + steps
        fill(0.0, F_rest)
        coasted = left > 0.0 and coast(model, row(y, 0), u, left, before, F_rest, N_rest)
    copy(row(y, 0), mean)
    copy(block(y, 1, 0, n, n), F)
    factor(block(y, 1 + n, 0, n, n), N)
    if coasted:
        compose(F_rest, N_rest, F, N)
    return NUMERICAL if math.isnan(left) else OK
