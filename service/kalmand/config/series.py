"""Time-series models as linear ones (Durbin and Koopman, Time Series Analysis by State Space Methods)."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from kalmand.config import values
from kalmand.config.limits import Limits
from kalmand.config.schema import Arma, RegressionModel, Seasonal, StructuralModel
from kalmand.estimation import Array
from kalmand.problems import Problem

STATIONARY = 1 - 1e-9
"""Nearer to the unit circle, rounding decides on which side a root lies."""


class Series(NamedTuple):
    """A model, or one component of it."""

    states: list[str]
    A: Array
    noise: Array
    """As `Model` has them: F and a root of Q, or without a step A and Qc."""
    value: Array
    """The row of H that gives the series' value."""
    start: Array
    """A root of the prior, whose first `diffuse` columns are infinite."""
    diffuse: int


def root_of(covariance: Array) -> Array:
    """A square root of a computed covariance, which rounding may have left slightly indefinite."""
    sd = np.sqrt(np.diag(covariance).clip(0))
    unit = np.where(sd > 0, sd, 1)
    sizes, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    root: Array = sd[:, None] * axes * np.sqrt(sizes.clip(0))
    return root


def structural(model: StructuralModel, at: str, limits: Limits | None) -> Series:
    parts = []
    if model.trend is not None:
        F = np.array([[1.0, 1.0], [0.0, 1.0]])
        parts.append(_wandering(["level", "trend"], F, [model.level or 0, model.trend], [1, 0]))
    elif model.level is not None:
        parts.append(_wandering(["level"], np.eye(1), [model.level], [1]))

    def room(field: str, more: int) -> None:
        if limits:
            limits.check("states", field, sum(len(part.states) for part in parts) + more)

    several = model.seasonal if isinstance(model.seasonal, list) else []
    seasons = [(f"{at}.seasonal.{i}", f"seasonal{i + 1}", season) for i, season in enumerate(several)]
    if isinstance(model.seasonal, Seasonal):
        seasons = [(f"{at}.seasonal", "seasonal", model.seasonal)]
    for field, name, season in seasons:
        count = _harmonics(season, field)
        size = 2 * count - (2 * count == season.period) if count else int(season.period) - 1
        try:
            room(f"{field}.{'harmonics' if season.harmonics else 'period'}", size)
        except Problem as problem:
            cure = 'a long period needs only a few "harmonics", of two states each'
            raise Problem(f"{problem.detail}; {cure}", problem.code) from None
        parts.append(_harmonic(season, name, size) if count else _dummy(season, name, size))
    if model.arma:
        size = max(len(model.arma.ar), len(model.arma.ma) + 1)
        room(f"{at}.arma", size)
        # It comes last because a root's diffuse columns come first.
        parts.append(_arma(model.arma, f"{at}.arma", size))
    if not parts:
        raise Problem(f"{at}: the series has no component; add level, trend, seasonal or arma")
    return Series(
        [state for part in parts for state in part.states],
        scipy.linalg.block_diag(*(part.A for part in parts)),
        scipy.linalg.block_diag(*(part.noise for part in parts)),
        np.concatenate([part.value for part in parts]),
        scipy.linalg.block_diag(*(part.start for part in parts)),
        sum(part.diffuse for part in parts),
    )


def _wandering(states: list[str], F: Array, variances: list[float], value: list[int]) -> Series:
    n = len(states)
    return Series(states, F, np.diag(np.sqrt(variances)), np.array(value, float), np.eye(n), n)


def _harmonics(season: Seasonal, at: str) -> int:
    """How many a seasonal has, or zero in the dummy form."""
    whole, most = season.period.is_integer(), int(season.period // 2)
    if season.form == "dummy" and season.harmonics:
        raise Problem(f"{at}.harmonics: the dummy form has none; leave them out, or use the harmonic form")
    if season.form == "dummy" and not whole:
        raise Problem(f"{at}.period: the dummy form needs a whole number of steps; use the harmonic form")
    if season.harmonics and season.harmonics > most:
        raise Problem(f"{at}.harmonics: a period of {season.period:g} steps has only {most}; ask for fewer")
    return season.harmonics or (0 if whole and season.form != "harmonic" else most)


def _dummy(season: Seasonal, name: str, size: int) -> Series:
    F, rest = np.eye(size, k=-1), [0] * (size - 1)
    F[0] = -1
    states = [name, *(f"{name}_lag{lag}" for lag in range(1, size))]
    return _wandering(states, F, [season.variance, *rest], [1, *rest])


def _harmonic(season: Seasonal, name: str, size: int) -> Series:
    """An odd size leaves out the sine at half a turn a step, which no reading could see."""
    orders = range(1, (size + 1) // 2 + 1)
    angles = [2 * math.pi * order / season.period for order in orders]
    F = scipy.linalg.block_diag(
        *(np.array([[math.cos(a), math.sin(a)], [-math.sin(a), math.cos(a)]]) for a in angles)
    )
    states = [f"{name}_{wave}{order}" for order in orders for wave in ("cos", "sin")]
    return _wandering(states[:size], F[:size, :size], [season.variance] * size, ([1, 0] * size)[:size])


def _arma(arma: Arma, at: str, size: int) -> Series:
    F, noise = np.eye(size, k=1), np.zeros((size, size))
    F[: len(arma.ar), 0] = values.vector(arma.ar, len(arma.ar), f"{at}.ar")
    noise[: len(arma.ma) + 1, 0] = values.vector([1, *arma.ma], len(arma.ma) + 1, f"{at}.ma")
    if (radius := np.abs(np.linalg.eigvals(F)).max()) > STATIONARY:
        cause = f"the process is not stationary, as its transition has an eigenvalue of size {radius:.6g}"
        raise Problem(f"{at}.ar: {cause}; keep all below 1, and model what wanders with level or trend")
    sd = math.sqrt(arma.variance)
    start = sd * root_of(scipy.linalg.solve_discrete_lyapunov(F, noise @ noise.T).astype(float))
    states = ["arma", *(f"arma_{i + 1}" for i in range(1, size))]
    return Series(states, F, sd * noise, np.eye(size)[0], start, 0)


def regression(model: RegressionModel, at: str, limits: Limits | None) -> Series:
    states = ["intercept"] * model.intercept + model.regressors
    n = len(states)
    if limits:
        limits.check("states", f"{at}.regressors", n)
    if len({values.check_name(state, f"{at}.regressors") for state in states}) < n:
        raise Problem(f"{at}.regressors: a name is used twice, counting the intercept; name each once")
    drift, root = values.covariance(model.drift, n, f"{at}.drift")
    A, noise = (np.eye(n), root) if model.step else (np.zeros((n, n)), drift)
    # Every reading brings its own H, so this row is never filtered with.
    return Series(states, A, noise, np.ones(n), np.eye(n), n)
