"""Smoothing for any model that switches among modes, by the two-filter formula (Fraser and Potter, 1969).

A backward pass carries, for each mode j, the likelihood of the later readings as a function of the state x:

    β[j](x) = exp(c + λ'·x - x'·Λ·x / 2)

    observe   Λ += h·h' / r,  λ += h·z / r
    switch    β[j] ← (1 - leave[j])·β[j] + leave[j]·Σ enter[i]·β[i], in the shape of the largest term
    retreat   β[j](x) ← ∫ N(y; F·x + offset, Q)·β[j](y) dy
    fuse      mode j's posterior is the forward estimate times β[j]; its weight is prior[j] times its mass

Unlike a Rauch-Tung-Striebel pass, this never needs the forward estimates to be those of one linear model. So
where the filter was slow to notice a change, its lag is not carried back. States are relative to the forward
mean of their step. A state may come in blocks that are independent but for the mode.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from kalmand.estimation.algebra import copy, dot, fill
from kalmand.estimation.native import Matrix, Struct, kernel, row, view, zeros

MASS, WEIGHT, LOG, MESSAGE = range(4)
"""A row of the backward pass has these, and for each block λ, Λ and the posterior's mean and covariance."""
PRIOR, LEAVE, ENTER, MODE = range(4)
"""A mode's row has these, and for each block the offset, Q, the forward mean and covariance, and F."""

SHARPEST = 1e-10
"""An exact reading is given this share of the variance that it had before."""


class Switching(Struct):
    n: int
    """The states in a block."""
    blocks: int
    count: int
    step: Callable[[Switching, Matrix, Matrix], None]


@kernel
def message_size(n: int, blocks: int) -> int:
    return MESSAGE + blocks * 2 * n * (n + 1)


@kernel
def mode_size(n: int, blocks: int) -> int:
    return MODE + blocks * n * (3 * n + 2)


@kernel
def likelihood_of(message: Matrix, n: int, block: int) -> Matrix:
    """A vector above a matrix, as are the next three."""
    return view(message, MESSAGE + block * 2 * n * (n + 1), n + 1, n)


@kernel
def posterior_of(message: Matrix, n: int, block: int) -> Matrix:
    return view(message, MESSAGE + (block * 2 + 1) * n * (n + 1), n + 1, n)


@kernel
def noise_of(mode: Matrix, n: int, block: int) -> Matrix:
    return view(mode, MODE + block * n * (3 * n + 2), n + 1, n)


@kernel
def forward_of(mode: Matrix, n: int, block: int) -> Matrix:
    return view(mode, MODE + block * n * (3 * n + 2) + n * (n + 1), n + 1, n)


@kernel
def transition_of(mode: Matrix, n: int, block: int) -> Matrix:
    return view(mode, MODE + block * n * (3 * n + 2) + 2 * n * (n + 1), n, n)


@kernel
def begin(messages: Matrix) -> None:
    fill(0.0, messages)
    for j in range(messages.rows):
        messages[j, MASS] = 1.0


@kernel
def observe(messages: Matrix, block: int, h: Matrix, z: float, r: float) -> None:
    """A reading of h·x. What it adds to c is the same for every mode."""
    n = h.cols
    for j in range(messages.rows):
        likelihood = likelihood_of(row(messages, j), n, block)
        for i in range(n):
            if h[i] != 0.0:
                likelihood[0, i] += h[i] * z / r
                for k in range(n):
                    likelihood[1 + i, k] += h[i] * h[k] / r


@kernel
def shift(message: Matrix, n: int, block: int, moved: Matrix, first: int, stride: int) -> None:
    """Make states relative to an earlier mean. `moved` has the later one less that, `stride` apart."""
    likelihood = likelihood_of(message, n, block)
    for i in range(n):
        pull = 0.0
        for k in range(n):
            pull += likelihood[1 + i, k] * moved[first + k * stride]
        message[LOG] -= moved[first + i * stride] * (likelihood[0, i] + pull / 2)
        likelihood[0, i] += pull


@kernel
def invert(M: Matrix, out: Matrix) -> float:
    """By Gauss-Jordan elimination, which spoils M. Returns the size of the determinant."""
    n, determinant = M.rows, 1.0
    if n == 2:
        determinant = M[0, 0] * M[1, 1] - M[0, 1] * M[1, 0]
        inverse = 1.0 / determinant
        out[0, 0], out[0, 1] = M[1, 1] * inverse, -M[0, 1] * inverse
        out[1, 0], out[1, 1] = -M[1, 0] * inverse, M[0, 0] * inverse
        return abs(determinant)
    for i in range(n):
        for j in range(n):
            out[i, j] = i == j
    for k in range(n):
        pivot = k
        for i in range(k, n):
            pivot = i if abs(M[i, k]) > abs(M[pivot, k]) else pivot
        largest = M[pivot, k]
        determinant *= abs(largest)
        for j in range(n):
            M[pivot, j], M[k, j] = M[k, j], M[pivot, j] / largest
            out[pivot, j], out[k, j] = out[k, j], out[pivot, j] / largest
        for i in range(n):
            share = M[i, k] if i != k else 0.0
            for j in range(n):
                M[i, j] -= share * M[k, j]
                out[i, j] -= share * out[k, j]
    return determinant


@kernel
def average(n: int, likelihood: Matrix, gaussian: Matrix, M: Matrix, out: Matrix) -> tuple[float, float]:
    """β(x + e) averaged over a Gaussian e with covariance Q, as a function of x. M becomes (I + Λ·Q)⁻¹.

    Returns what c gains, as a term and as a factor whose logarithm is to be halved and taken off.
    """
    for i in range(n):
        for j in range(n):
            total = 1.0 if i == j else 0.0
            for k in range(n):
                total += likelihood[1 + i, k] * gaussian[1 + k, j]
            out[1 + i, j] = total
    determinant, gained = invert(view(out, n, n, n), M), 0.0
    for i in range(n):
        out[0, i] = dot(row(M, i), row(likelihood, 0))
        for j in range(i + 1):
            out[1 + i, j] = out[1 + j, i] = dot(row(M, i), row(likelihood, 1 + j))
    for i in range(n):
        gained += likelihood[0, i] * dot(row(gaussian, 1 + i), row(out, 0)) / 2
    for i in range(n):
        pull = dot(row(out, 1 + i), row(gaussian, 0))
        gained += gaussian[0, i] * (out[0, i] - pull / 2)
        out[0, i] -= pull
    return gained, determinant


@kernel
def step(model: Switching, messages: Matrix, modes: Matrix) -> None:
    """Switch, retreat and fuse: from a step whose readings have been observed to the one before."""
    n, best, pool, top = model.n, 0, 0.0, -math.inf
    for j in range(model.count):
        pool += modes[j, ENTER] * messages[j, MASS]
        best = j if modes[j, ENTER] * messages[j, MASS] > modes[best, ENTER] * messages[best, MASS] else best
    survivor, M, averaged, turned = zeros(1, messages.cols), zeros(n, n), zeros(n + 1, n), zeros(n, n)
    copy(row(messages, best), survivor)
    for j in range(model.count):
        message, mode = row(messages, j), row(modes, j)
        stay = (1.0 - mode[LEAVE]) * message[MASS]
        if stay <= mode[LEAVE] * modes[best, ENTER] * survivor[MASS]:
            copy(survivor, message)
        spread, fused, log_mass = (message[MASS] / (stay + mode[LEAVE] * pool)) ** 2, 1.0, 0.0
        for block in range(model.blocks):
            likelihood, F = likelihood_of(message, n, block), transition_of(mode, n, block)
            gained, factor = average(n, likelihood, noise_of(mode, n, block), M, averaged)
            message[LOG], spread = message[LOG] + gained, spread * factor
            for i in range(n):
                likelihood[0, i] = 0.0
                for k in range(n):
                    likelihood[0, i] += F[k, i] * averaged[0, k]
                    turned[i, k] = 0.0
                    for m in range(n):
                        turned[i, k] += F[m, i] * averaged[1 + m, k]
                for k in range(i + 1):
                    total = 0.0
                    for m in range(n):
                        total += turned[i, m] * F[m, k]
                    likelihood[1 + i, k] = likelihood[1 + k, i] = total
            forward, posterior = forward_of(mode, n, block), posterior_of(message, n, block)
            gained, factor = average(n, likelihood, forward, M, averaged)
            log_mass, fused = log_mass + gained, fused * factor
            for i in range(n):
                posterior[0, i] = forward[0, i] + dot(row(forward, 1 + i), row(averaged, 0))
                for k in range(i + 1):
                    total = 0.0
                    for m in range(n):
                        total += forward[1 + i, m] * M[m, k]
                    posterior[1 + i, k] = posterior[1 + k, i] = total
        message[LOG] -= math.log(spread) / 2
        message[MASS], message[WEIGHT] = message[LOG] + log_mass, 1.0 / math.sqrt(fused)
        top = max(top, message[MASS])
    total = 0.0
    for j in range(model.count):
        messages[j, MASS] = messages[j, WEIGHT] * math.exp(max(messages[j, MASS] - top, -300.0))
        messages[j, WEIGHT] = modes[j, PRIOR] * messages[j, MASS]
        total += messages[j, WEIGHT]
    for j in range(model.count):
        messages[j, MASS], messages[j, WEIGHT] = messages[j, MASS] / total, messages[j, WEIGHT] / total
        messages[j, LOG] -= top


@kernel
def blend(messages: Matrix, n: int, block: int, out: Matrix) -> None:
    """The moments of the modes' posteriors together: the mean above the covariance, of the leading states."""
    fill(0.0, out)
    for j in range(messages.rows):
        for i in range(out.cols):
            out[0, i] += messages[j, WEIGHT] * posterior_of(row(messages, j), n, block)[0, i]
    for j in range(messages.rows):
        own = posterior_of(row(messages, j), n, block)
        for i in range(out.cols):
            for k in range(out.cols):
                apart = (own[0, i] - out[0, i]) * (own[0, k] - out[0, k])
                out[1 + i, k] += messages[j, WEIGHT] * (own[1 + i, k] + apart)
