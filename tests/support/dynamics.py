"""A config's linear model and sensors as matrices of 200-digit decimals, straight from their definitions."""

import decimal
from contextlib import contextmanager
from decimal import Decimal
from functools import cache

import numpy as np
import orjson

ORDERS = {"random_walk": 1, "constant_velocity": 2, "constant_acceleration": 3}
DERIVATIVES = {"position": 0, "velocity": 1, "acceleration": 2}


@contextmanager
def high_precision():
    with decimal.localcontext(prec=200):
        yield


def exact(values):
    return np.vectorize(Decimal, otypes=[object])(np.array(values, dtype=float))


def zeros(*shape):
    return exact(np.zeros(shape))


def eye(size):
    return exact(np.eye(size))


def covariance(written, size):
    written = np.array(written, dtype=float)
    return exact(written if written.ndim == 2 else np.diag(np.broadcast_to(written, size)))


def microseconds(t):
    return round(Decimal(repr(float(t))) * 10**6)


def exponential(matrix):
    """The Taylor series, for a matrix whose norm is well under 1."""
    total = term = eye(len(matrix))
    order = 0
    while abs(term).max() > Decimal("1e-150"):
        order += 1
        term = term @ matrix / order
        total = total + term
    return total


def then(first, second):
    """Two transitions (F, B, Q) in turn, under one control input."""
    (F1, B1, Q1), (F2, B2, Q2) = first, second
    return F2 @ F1, F2 @ B1 + B2, F2 @ Q1 @ F2.T + Q2


def integrate(A, B, Qc, dt):
    """Van Loan's block exponential over a sliver of the gap, which is then doubled up to the whole."""
    n, inputs = B.shape
    doublings = int(abs(A).sum() * dt * 1024).bit_length()
    block = np.block([[A, Qc, B], [zeros(n, n), -A.T, zeros(n, inputs)], [zeros(inputs, 2 * n + inputs)]])
    top = exponential(block * dt / 2**doublings)[:n]
    F = top[:, :n]
    transition = F, top[:, 2 * n :], top[:, n : 2 * n] @ F.T
    for _ in range(doublings):
        transition = then(transition, transition)
    return transition


class Dynamics:
    def __init__(self, model):
        self.model = model
        self.step = microseconds(model["step"]) if "step" in model else None
        self.holds_noise = model.get("noise") == "discrete"
        if model["type"] == "linear":
            self.size = len(model["F"] if self.step else model["A"])
            self.A = exact(model["F"] if self.step else model["A"])
            self.Q = covariance(model["Q"] if self.step else model["Qc"], self.size)
        else:
            self.dims, self.order = model["dims"], ORDERS[model["type"]]
            self.size = self.dims * self.order
            self.A = exact(np.eye(self.size, k=self.dims))
            self.Q = covariance([0] * (self.size - self.dims) + [model["q"]] * self.dims, self.size)
        self.B = exact(model["B"]) if "B" in model else zeros(self.size, 1)
        self.transition = cache(self._transition)

    def _transition(self, gap):
        """(F, B, G, W) such that x' = F x + B u + G w, with w ~ N(0, W), over `gap` microseconds."""
        dt = Decimal(gap) / 10**6
        if self.step:
            F, B, Q = eye(self.size), self.B * 0, self.Q * 0
            for _ in range(gap // self.step):
                F, B, Q = then((F, B, Q), (self.A, self.B, self.Q))
        else:
            F, B, Q = integrate(self.A, self.B, self.Q, dt)
        if self.holds_noise and gap:
            gamma = [[1], [dt**2 / 2, dt], [dt**2 / 2, dt, 1]][self.order - 1]
            G = np.vstack([eye(self.dims) * weight for weight in gamma])
            return F, B, G, covariance(self.model["q"], self.dims)
        return F, B, eye(self.size), Q

    def observation(self, sensor):
        if sensor["type"] == "linear":
            return exact(sensor["H"])
        return exact(np.eye(self.dims, self.size, k=self.dims * DERIVATIVES[sensor["type"]]))


def dynamics_of(config):
    return _cached_dynamics(orjson.dumps(config["model"]))


@cache
def _cached_dynamics(model):
    return Dynamics(orjson.loads(model))
