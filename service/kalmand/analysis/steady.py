"""Where a filter's gain and covariance settle, and what its error then really is."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from kalmand.analysis.matrices import System
from kalmand.analysis.structure import dies_away, listed, moduli, span
from kalmand.config.compiled import CompiledConfig
from kalmand.estimation import Array


class Unsettled(Exception):  # noqa: N818 (an answer, and no fault)
    """There is no steady state, for the reason given."""


class Steady(NamedTuple):
    gain: Array
    predicted: Array
    filtered: Array


def _accumulate(F: Array, Q: Array) -> Array:
    """Q + F·Q·F' + F²·Q·F²' + …, by doubling (Smith 1968), which no choice of units can upset."""
    for _ in range(48):
        Q, F = Q + F @ Q @ F.T, F @ F
    return (Q + Q.T) / 2


def closed_loop(system: System, K: Array) -> Array:
    return system.F - system.F @ K @ system.H


def kalman_gain(system: System) -> Array:
    F, H, R = system.F, system.H, system.R
    seen, reached = span(F, H), span(F.T, system.N.T)
    if not dies_away(seen.missed_modes(F)):
        unseen = listed(seen.missed(system.states))
        raise Unsettled(f"The sensors cannot determine {unseen}, and the error there does not die away.")
    if (np.abs(reached.missed_modes(F) - 1) < 1e-7).any():
        quiet = listed(reached.missed(system.states))
        raise Unsettled(f"No process noise reaches {quiet}, so the gain there keeps falling toward zero.")
    scale = np.abs(R).max() or np.abs(system.Q).max() or 1.0
    try:
        P = solve_discrete_are(F.T, H.T, system.Q / scale, R / scale)
        return np.asarray(np.linalg.solve(H @ P @ H.T + R / scale, H @ P).T, dtype=float)
    except ValueError:
        raise Unsettled(
            "The Riccati equation has no stable solution within rounding. Exact sensors that repeat "
            "each other, or noise that is negligible at this gap, can cause that."
        ) from None


def gain_of(compiled: CompiledConfig, system: System) -> Array:
    if not (fixed := compiled.estimator.plan.gain):
        return kalman_gain(system)
    if len(compiled.sensor_models) > 1:
        raise Unsettled("Fixed gains depend on how the sensors take turns. Analyze one sensor at a time.")
    given = fixed(system.dt)
    # Otherwise the filter finds each axis's gains from that axis's variance alone.
    return kalman_gain(system._replace(R=np.diag(np.diag(system.R)))) if given is None else given


def settle(system: System, K: Array, truth: System | None = None, T: Array | None = None) -> Steady:
    """The error covariances of any gain, where the world follows `truth` and T·x is what is estimated.

    A wrong F or H feeds part of the true state into the error, so that part is carried along with it.
    """
    n, world = len(system.F), truth or system
    T = np.eye(n) if T is None else T
    if not dies_away(moduli(closed_loop(system, K))):
        raise Unsettled("With these gains the filter's error does not die away.")
    wrong_F, wrong_H = _difference(T @ world.F, system.F @ T), _difference(world.H, system.H @ T)
    V = span(world.F, np.vstack([wrong_F, wrong_H])).inside
    if not dies_away(moduli(V @ world.F @ V.T)):
        raise Unsettled(
            "The models differ in F or H on states that wander without bound, so the real error depends "
            "on where they go."
        )
    update = block_diag(np.eye(n) - K @ system.H, np.eye(len(V)))
    update[:n, n:] = -K @ wrong_H @ V.T
    move = block_diag(system.F, V @ world.F @ V.T)
    move[:n, n:] = wrong_F @ V.T
    process, reading = np.vstack([T, V]) @ world.N, block_diag(K @ world.R @ K.T, np.zeros((len(V), len(V))))
    predicted = _accumulate(move @ update, move @ reading @ move.T + process @ process.T)
    filtered = update @ predicted @ update.T + reading
    if not np.isfinite(filtered).all():
        raise Unsettled("The steady covariance is too large to compute.")
    return Steady(K, predicted[:n, :n], (filtered + filtered.T)[:n, :n] / 2)


def _difference(a: Array, b: Array) -> Array:
    return np.where(np.isclose(a, b, rtol=1e-11, atol=0), 0.0, a - b)
