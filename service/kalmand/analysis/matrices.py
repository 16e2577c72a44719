"""A design's matrices for one gap, from the kernels that its tracks run on."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from kalmand.estimation import sensors
from kalmand.estimation.layout import ENTRY_HEAD, Entry, spec_at
from kalmand.estimation.native import Array, entry_point, matrix_of, zeros
from kalmand.estimation.native.compiler import Table
from kalmand.tracks.design import Design
from kalmand.tracks.problems import Problem


class System(NamedTuple):
    """x ← F·x + G·u + N·w and z = H·x + noise of covariance R, with all sensors stacked."""

    states: list[str]
    dt: float
    F: Array
    G: Array
    N: Array
    H: Array
    R: Array

    @property
    def Q(self) -> Array:
        return self.N @ self.N.T


@entry_point
def _motion(address: float, x: Array, u: Array, t: float, dt: float, mean: Array, F: Table, N: Table) -> int:
    model = spec_at(address).model
    return model.linearise(
        model, matrix_of(x), matrix_of(u), t, dt, matrix_of(mean), matrix_of(F), matrix_of(N)
    )


@entry_point
def _reading(address: float, entry: Array, x: Array, H: Table) -> None:
    sensors.linearise(spec_at(address), matrix_of(entry), matrix_of(x), zeros(1, len(H)), matrix_of(H))


def is_curved(design: Design) -> bool:
    return bool(design.spec.model.curved or any(reader.curved for reader in design.readers))


def _point(design: Design, at: str) -> Array:
    spec = design.spec
    if not is_curved(design):
        return np.zeros(spec.n)
    if design.config.initial is None:
        cure = 'add "initial": {"mean": [...], "cov": ...}'
        raise Problem(f"{at}.initial: a nonlinear config is linearised at initial.mean; {cure}")
    x: Array = spec.fields["prior"][1 : 1 + spec.n].copy()
    if spec.geographic:
        x[:2] = 0  # Models work in metres from the estimate.
    return x


def _jacobian(design: Design, index: int, x: Array, t: float) -> Array:
    spec, reader = design.spec, design.readers[index]
    if not reader.curved:
        return np.asarray(reader.fields["H"], dtype=float)
    entry, H = np.zeros(spec.entry_size), np.zeros((reader.size, spec.n))
    entry[:ENTRY_HEAD] = Entry(t=t * 1e6, sensor=index).words
    entry[ENTRY_HEAD + spec.widest + spec.origins :][: spec.inputs] = design.u
    _reading(spec.address, entry, x, H)
    return H


def system_of(design: Design, dt: float | None, at: str) -> System:
    """`at` names the config in errors. A discrete model takes the nearest whole number of steps."""
    spec, step, x = design.spec, design.spec.model.step, _point(design, at)
    gap = max(round((dt or step) / step), 1) * step if step else dt or 1.0
    t = 0.0 if math.isnan(spec.start) else spec.start / 1e6

    def move(start: Array, u: Array) -> tuple[Array, Array, Array]:
        mean, F, N = np.zeros(spec.n), np.zeros((spec.n, spec.n)), np.zeros((spec.n, spec.n))
        if _motion(spec.address, start, u, t, gap, mean, F, N) or not (np.abs([F, N]) < 1e100).all():
            cause = f"the model of {at} overflows, is undefined or is too costly over {gap:g} s"
            raise Problem(f"dt: {cause}; give a shorter gap, or another initial.mean", "numerical")
        return mean, F, N

    _, F, N = move(x, design.u)
    G = np.zeros((spec.n, spec.inputs))
    for i, unit in enumerate(np.eye(spec.inputs)):
        if spec.model.curved:
            h = 1e-5 * max(abs(design.u[i]), 1)
            G[:, i] = (move(x, design.u + h * unit)[0] - move(x, design.u - h * unit)[0]) / (2 * h)
        else:
            G[:, i] = move(np.zeros(spec.n), unit)[0]
    H = np.vstack([_jacobian(design, index, x, t) for index in range(len(design.readers))])
    if not (np.abs(H) < 1e100).all():
        raise Problem(f"{at}.initial.mean: a sensor has no derivative there; give another", "numerical")
    return System(design.states, gap, F, G, N, H, block_diag(*(it.fields["R"] for it in design.readers)))
