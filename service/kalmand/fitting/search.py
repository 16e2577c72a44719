"""Climbing the likelihood."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from kalmand.estimation import Array
from kalmand.fitting.likelihood import Likelihood

DECADE = math.log(10)
NEGLIGIBLE = 1e-4
"""A difference of log-likelihoods."""
ROUNDS = 8
_WIDEST = 3.0

Climb = Callable[[Likelihood, Array], None]
"""(likelihood, widths): improve on the likelihood's best point."""


def _walk(f: Likelihood, direction: Array) -> None:
    """Try whole decades. A variance that is far too small has no slope, so going up crosses level ground."""
    origin = f.best
    for sign in (1, -1):
        for decades in range(1, 100):
            before, value = f.highest, f(origin + sign * decades * DECADE * direction)
            if value < before + (NEGLIGIBLE / 100 if sign < 0 else -1 - 1e-9 * abs(before)):
                break
        if f.best is not origin and f(origin) < f.highest - NEGLIGIBLE:
            return


def survey(f: Likelihood) -> None:
    """Find the order of magnitude of the variances: all together, then one by one."""
    logarithmic = f.space.logarithmic
    if logarithmic.sum() > 1:
        _walk(f, logarithmic.astype(float))
    for direction in np.eye(len(logarithmic))[logarithmic]:
        _walk(f, direction)


def scan(f: Likelihood) -> None:
    """Try each other number at a quarter to four times its value: a frequency has many local maxima."""
    for i in np.flatnonzero(~f.space.logarithmic & (f.best != 0)):
        x = f.best.copy()
        for value in np.sinh(x[i]) * np.geomspace(1 / 4, 4, 32):
            x[i] = np.arcsinh(value)
            f(x)


def widths(f: Likelihood) -> Array:
    """Roughly how far each coordinate can move alone before the log-likelihood falls by a half."""
    x, centre, found = f.best, f.highest, []
    for direction in np.eye(len(x)):
        step = 0.03
        for _ in range(12):
            bend = abs(2 * centre - f(x + step * direction) - f(x - step * direction))
            if bend < 1 + 1e-6 * abs(centre):
                break
            step /= 10
        found.append(min(step / math.sqrt(bend + 1e-300), _WIDEST) if math.isfinite(bend) else 1e-6)
    return np.array(found)


def slope(f: Likelihood, x: Array, centre: float, steps: Array) -> Array:
    """Central differences, or one-sided ones at the edge of what is valid."""
    result = np.zeros(len(x))
    for i, move in enumerate(np.diag(steps)):
        sides = [it for it in (f(x + move) - centre, centre - f(x - move)) if math.isfinite(it)]
        result[i] = sum(sides) / max(len(sides), 1) / steps[i]
    return result


def quasi_newton(f: Likelihood, scale: Array) -> None:
    origin, level = f.best, f.highest

    def loss(y: Array) -> tuple[float, Array]:
        x = origin + scale * y
        if not math.isfinite(value := f(x)):
            return 10.0, np.zeros(len(y))
        return level - value, -scale * slope(f, x, value, 1e-3 * scale)

    minimize(
        loss,
        np.zeros(len(origin)),
        jac=True,
        method="L-BFGS-B",
        options={"gtol": 1e-4, "ftol": 1e-9, "maxiter": 60, "maxcor": 30},
    )


def maximise(f: Likelihood, climb: Climb) -> None:
    """Climb until a fresh start from the top, with fresh scales, gains nothing."""
    f(f.best)
    for done in range(ROUNDS):
        before = f.highest
        survey(f)
        if not done:
            scan(f)
        if not math.isfinite(f.highest):
            return
        climb(f, widths(f))
        if f.highest - before < NEGLIGIBLE:
            return
