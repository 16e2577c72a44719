"""Models and sensors as plain NumPy. A motion takes (state, time, gap) to (state, process noise)."""

from math import factorial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm


def jacobian(function, x, step=1e-3):
    """Fourth-order central differences."""

    def slope(d):
        return (8 * (function(x + d) - function(x - d)) - function(x + 2 * d) + function(x - 2 * d)) / 12

    return np.column_stack([slope(d) / step for d in step * np.eye(len(x))])


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def kinematic_matrices(order, dims, q, dt, noise="continuous"):
    F = sum(np.eye(order, k=k) * dt**k / factorial(k) for k in range(order))
    if noise == "discrete":
        gamma = np.array([dt**2 / 2, dt, 1][:order])
        Q = np.outer(gamma, gamma) * (dt > 0)
    else:
        powers, weights = np.arange(order)[::-1], F[:, -1]
        Q = np.outer(weights, weights) * dt / (np.add.outer(powers, powers) + 1)
    return np.kron(F, np.eye(dims)), q * np.kron(Q, np.eye(dims))


def kinematic(order, dims, q, noise="continuous"):
    def motion(x, _, dt):
        F, Q = kinematic_matrices(order, dims, q, dt, noise)
        return F @ x, Q

    return motion


def arc(x, dt):
    """A coordinated turn, which is linear once its rate is given."""
    A = np.eye(4, k=2)
    A[2, 3], A[3, 2] = -x[4], x[4]
    return np.r_[expm(A * dt) @ x[:4], x[4]]


def turning(_, x):
    return np.array([x[2], x[3], -x[4] * x[3], x[4] * x[2], 0])


def flow(dxdt, x, P, Qc, start, end):
    """The mean and the linearised covariance of a differential equation with white noise."""
    n = len(x)

    def joint(t, y):
        A, P = jacobian(lambda x: np.asarray(dxdt(t, x)), y[:n]), y[n:].reshape(n, n)
        return np.r_[dxdt(t, y[:n]), (A @ P + P @ A.T + Qc).ravel()]

    y = solve_ivp(joint, (start, end), np.r_[x, np.ravel(P)], "DOP853", rtol=1e-10, atol=1e-13).y[:, -1]
    return y[:n], y[n:].reshape(n, n)


def pendulum(_, x):
    return np.array([x[1], -10 * np.sin(x[0]) - 0.5 * x[1]])


def radar(x, origin=(0, 0)):
    """Range, bearing and range rate. The origin may have a velocity after its position."""
    relative = np.array(x[:4], dtype=float)
    relative[: len(origin)] -= origin
    distance = np.hypot(*relative[:2])
    return np.array([distance, np.arctan2(relative[1], relative[0]), relative[:2] @ relative[2:] / distance])
