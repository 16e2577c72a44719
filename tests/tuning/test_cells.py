"""The learner's closed-form filters against matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from kalmand.estimation.learning import cells


def packed(mean, P):
    return np.concatenate([[mean[k], *P[k, : k + 1]] for k in range(len(mean))])


def gaussian(order):
    rng = np.random.default_rng(order)
    root = rng.normal(size=(order, order))
    return rng.normal(size=order), root @ root.T


@pytest.mark.parametrize(("order", "fading"), [(1, 0), (2, 0), (2, 1e-4), (2, 0.3), (2, 4), (3, 0)])
def test_a_move_is_the_exact_discretisation(order, fading):
    (mean, P), A, q, dt = gaussian(order), np.eye(order, k=1), 0.7, 1.3
    A[-1, -1] = -fading
    whole = expm(np.block([[-A, q * np.diag(np.eye(order)[-1])], [0 * A, A.T]]) * dt)
    F, cell = whole[order:, order:].T, packed(mean, P)
    cells.move(cell, order, cells.motion_of(order, fading, dt), q)
    assert_allclose(cell, packed(F @ mean, F @ P @ F.T + F @ whole[:order, order:]), rtol=1e-8)


@pytest.mark.parametrize(("order", "k"), [(order, k) for order in (1, 2, 3) for k in range(order)])
def test_a_correction_with_the_best_gain_and_with_another(order, k):
    (mean, P), z, r = gaussian(order), 2.5, 0.4
    best = P[k] / (P[k, k] + r)
    for gain in (best, np.linspace(0.2, 1.1, order)):
        left, cell = np.eye(order) - np.outer(gain, np.eye(order)[k]), packed(mean, P)
        if gain is best:
            cells.correct(cell, order, k, z, r)
        else:
            cells.steer(cell, order, k, z, r, gain)
        assert_allclose(
            cell, packed(mean + gain * (z - mean[k]), left @ P @ left.T + r * np.outer(gain, gain))
        )


def test_merging_gives_the_moments_of_a_mixture():
    (mean, P), other = gaussian(3), np.array([3.0, -1, 2])
    mixture = packed(mean, P)
    cells.merge(packed(other, np.eye(3)), 3, 2.0, 0.3, mixture)
    spread = 0.21 * np.outer(other - mean, other - mean)
    assert_allclose(mixture, packed(0.7 * mean + 0.3 * other, 0.7 * P + 0.6 * np.eye(3) + spread))
