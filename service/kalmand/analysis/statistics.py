"""Tests of one sensor's innovations (Bar-Shalom, Li and Kirubarajan 2001, section 5.4).

Medians and clipped residuals keep a few wild readings from deciding any of them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtrc, chdtri, ndtr

from kalmand.analysis.innovations import Series
from kalmand.estimation import Array

CLIP = 4.0
LAGS = 10
RUNS = (3, 6, 12, 24)
"""The lengths, in readings, over which a manoeuvre is sought."""
WILD = 1e-3
NORMAL_MEDIAN = 0.6745
"""Of the size of a standard normal."""


class Component(NamedTuple):
    """Each p is the chance of so large a figure under a right model."""

    mean: float
    shift: float
    """The mean in standard deviations."""
    shift_p: float
    spread: float
    """About the median, in standard deviations."""
    lag1: float
    white_p: float
    run_p: float
    run_t: float
    miss: float
    """The median size of the residuals."""


class Findings(NamedTuple):
    tested: int
    mean: float
    bounds: tuple[float, float]
    inside: float
    ratio: float
    """The median NIS over that of a right model."""
    ratio_p: float
    against_R: float
    """The same for the squared residuals over R alone, which a right R keeps at 1 or more."""
    wild: int
    wild_p: float
    components: list[Component | None]


def _at_least(k: int, n: int, chance: float) -> float:
    return float(bdtrc(k - 1, n, chance)) if k > 0 else 1.0


def _two_sided(z: float) -> float:
    return float(2 * ndtr(-abs(z)))


def _whiteness(x: Array) -> tuple[float, float]:
    """The correlation at lag 1, and the p of Ljung and Box's (1978) test."""
    n, x = len(x), x - x.mean()
    lags = np.arange(1, min(LAGS, n // 5) + 1)
    if not len(lags) or not x @ x:
        return 0.0, 1.0
    r = np.array([x[lag:] @ x[:-lag] for lag in lags]) / (x @ x)
    return float(r[0]), float(chdtrc(len(lags), n * (n + 2) * (r**2 / (n - lags)).sum()))


def _longest_push(x: Array) -> tuple[float, int]:
    """The p of the run of readings that leans most to one side, of all that were tried, and its start."""
    sums, best, start = np.append(0, np.cumsum(x)), 0.0, 0
    for length in (length for length in RUNS if length <= len(x)):
        z = np.abs(sums[length:] - sums[:-length]) / math.sqrt(length)
        if z.max() > best:
            best, start = z.max(), int(z.argmax())
    return min(_two_sided(best) * len(x) * len(RUNS), 1.0), start


def _component(series: Series, i: int, coloured: bool) -> Component | None:
    known = ~np.isnan(series.sd[:, i])
    residual, used = series.residual[known, i], series.gated[known] == 0
    if used.sum() < 2:
        return None
    x = residual / series.sd[known, i]
    centre = float(np.median(x))
    spread = float(np.median(np.abs(x - centre))) / NORMAL_MEDIAN
    tame = centre + (x[used] - centre).clip(-CLIP * spread, CLIP * spread)
    lag1, white_p = _whiteness(tame)
    # Correlated residuals hold fewer independent ones, so their sums stray further.
    stray = math.sqrt((1 + max(lag1, 0)) / (1 - max(lag1, 0)))
    scale, shift = max(spread, 1.0), float(tame.mean())
    pushes = ((x - centre) / scale).clip(-CLIP, CLIP)
    run_p, start = _longest_push(pushes / stray if coloured else pushes)
    shift_p = _two_sided(shift * math.sqrt(len(tame)) / (scale * stray))
    mean = float(residual[used].mean())
    run_t, miss = float(series.t[known][start]), float(np.median(np.abs(residual)))
    return Component(mean, shift, shift_p, spread, lag1, white_p, run_p, run_t, miss)


def examine(series: Series, coloured: bool) -> Findings | None:
    """`coloured` says that the filter's innovations are correlated even when its model is right."""
    used, n = series.gated == 0, len(series.nis)
    if not used.any():
        return None
    dof = (~np.isnan(series.sd)).sum(axis=1)
    chance, total = chdtrc(dof, series.nis), float(dof[used].sum())
    above, wild = int((chance < 0.5).sum()), int((chance < WILD).sum())
    with np.errstate(all="ignore"):
        sizes = np.abs(series.residual / series.stated)
    sizes = sizes[np.isfinite(sizes)]
    return Findings(
        tested=n,
        mean=float(series.nis[used].sum()) / total,
        bounds=(float(chdtri(total, 0.975)) / total, float(chdtri(total, 0.025)) / total),
        inside=float((np.abs(chance[used] - 0.5) <= 0.475).mean()),
        ratio=float(np.median(series.nis / chdtri(dof, 0.5))),
        ratio_p=min(2 * _at_least(max(above, n - above), n, 0.5), 1.0),
        against_R=min(float(np.median(sizes)) / NORMAL_MEDIAN, 1e100) ** 2 if len(sizes) else 1.0,
        wild=wild,
        wild_p=_at_least(wild, n, WILD),
        components=[_component(series, i, coloured) for i in range(series.sd.shape[1])],
    )
