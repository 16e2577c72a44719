"""Simulated targets whose true noise is known, for judging a filter that has to learn it."""

from math import factorial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
MODELS = {1: "random_walk", 2: "constant_velocity", 3: "constant_acceleration"}


def config(q: Any = "auto", R: Any = "auto", order: int = 2, dims: int = 2, **fields: Any) -> dict[str, Any]:
    model = {"type": MODELS[order], "dims": dims, "q": q}
    return {"model": model, "sensors": {"default": {"type": "position", "R": R}}} | fields


def simulate(
    q: ArrayLike, R: ArrayLike, order: int = 2, dims: int = 2, steps: int = 600, seed: int = 0
) -> tuple[Array, Array, Array]:
    """Times 0.5 to 1.5 s apart, the states as (step, derivative, axis), and readings of position.

    `q` and `R` broadcast to (step, axis). The discretisation is exact.
    """
    rng = np.random.default_rng(seed)
    gaps = rng.integers(50, 150, steps) / 100
    powers = np.arange(order)[::-1]
    factorials = np.array([factorial(power) for power in powers])
    unit_root = np.linalg.cholesky(1 / (np.add.outer(powers, powers) + 1) / np.outer(factorials, factorials))
    state, states = np.zeros((order, dims)), []
    for dt, density in zip(gaps, np.broadcast_to(q, (steps, dims)), strict=True):
        F = sum(np.eye(order, k=k) * dt**k / factorial(k) for k in range(order))
        kick = dt ** (powers[:, None] + 0.5) * (unit_root @ rng.normal(size=state.shape))
        state = F @ state + np.sqrt(density) * kick
        states.append(state)
    truth = np.array(states)
    return np.cumsum(gaps).round(2), truth, truth[:, 0] + np.sqrt(R) * rng.normal(size=(steps, dims))


def readings(t: ArrayLike, z: ArrayLike, **fields: Any) -> list[dict[str, Any]]:
    pairs = zip(np.asarray(t).tolist(), np.asarray(z).tolist(), strict=True)
    return [{"t": time, "z": value} | fields for time, value in pairs]


def rmse(estimates: Array, truth: Array) -> float:
    return float(np.sqrt(np.mean((estimates - truth) ** 2)))
