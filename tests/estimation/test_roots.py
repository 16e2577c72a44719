"""The factorisations by themselves, against the covariance formulas in 300 digits.

There a diffuse column is simply a very long one. Errors are judged on the scale of each variable.
"""

import mpmath
import numpy as np
import pytest
import scipy.linalg

from kalmand.estimation import roots
from kalmand.estimation.native import Array, entry_point, matrix_of
from kalmand.estimation.native.compiler import Table

TOLERANCE = 1e-11
LONG = 10**60
SEEDS = range(5)


@pytest.fixture(autouse=True)
def digits():
    with mpmath.workdps(300):
        yield


@entry_point
def eliminate(M: Table, diffuse: int, pivots: Array, out: Array) -> None:
    matrix_of(out)[0], matrix_of(out)[1] = roots.eliminate(matrix_of(M), diffuse, matrix_of(pivots))


@entry_point
def compress(M: Table, diffuse: int, out: Table) -> int:
    return roots.compress(matrix_of(M), diffuse, matrix_of(out))


@entry_point
def remainder(M: Table, diffuse: int, next_diffuse: int, next_finite: int, out: Table) -> int:
    return roots.remainder(matrix_of(M), diffuse, next_diffuse, next_finite, matrix_of(out))


@entry_point
def regress(M: Table, diffuse: int, pivots: Array, gain: Table, out: Table) -> int:
    return roots.regress(matrix_of(M), diffuse, matrix_of(pivots), matrix_of(gain), matrix_of(out))


@entry_point
def square(L: Table, diffuse: int, out: Table) -> None:
    roots.square(matrix_of(L), diffuse, matrix_of(out))


def eliminated(M, m, diffuse=0, tolerance=roots.SINGULAR):
    post, pivots, unused = M.copy(), np.full(m, tolerance), np.zeros(2)
    eliminate(post, diffuse, pivots, unused)
    return post, pivots.tolist(), tuple(map(int, unused))


def regressed(M, m, diffuse=0, tolerance=roots.SINGULAR):
    n = len(M) - m
    gain, root = np.full((n, m), np.nan), np.full((n, n), np.nan)
    return gain, root, regress(M.copy(), diffuse, np.full(m, tolerance), gain, root)


def factored(P):
    root = np.full(P.shape, np.nan)
    return roots.factor_array(P, root), root


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def covariance(M, diffuse=0):
    root = mpmath.matrix(M.tolist()) * mpmath.diag([LONG if j < diffuse else 1 for j in range(M.shape[1])])
    return root * root.T


def conditional(M, m, diffuse=0):
    """The gain, and the covariance of the other rows given the first m."""
    S = covariance(M, diffuse)
    gain = S[m:, :m] * S[:m, :m] ** -1
    return floats(gain), S[m:, m:] - gain * S[:m, m:]


def floats(matrix):
    return np.array(matrix.tolist(), dtype=float)


def assert_root(root, expected):
    sd = np.sqrt(np.diag(expected))
    assert (np.abs(root @ root.T - expected) <= TOLERANCE * np.outer(sd, sd)).all(), (root @ root.T, expected)


def assert_same_limit(root, diffuse, expected):
    """A diffuse Gaussian is its infinite directions, and its covariance in the directions across them."""
    variances, axes = mpmath.eigsy(expected)
    finite = len(root) - diffuse
    assert sum(variance < LONG for variance in variances) == finite
    assert np.linalg.matrix_rank(root[:, :diffuse]) == diffuse
    across = floats(axes)[:, :finite].T
    np.testing.assert_allclose(across @ root[:, :diffuse], 0, atol=TOLERANCE)
    assert_root(across @ root[:, diffuse:], np.diag(floats(variances)[:finite, 0]))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("m", "n", "columns"), [(1, 1, 2), (2, 4, 6), (3, 2, 9), (4, 3, 5)])
def test_eliminate_gives_the_post_array(seed, m, n, columns):
    M = normal(seed, m + n, columns)
    post, pivots, unused = eliminated(M, m)
    assert (pivots, unused) == (list(range(m)), (0, m))
    assert not np.triu(post[:m], 1).any()
    triangle = scipy.linalg.qr(M.T, mode="r")[0].T[:, :m]
    signs = np.sign(np.diag(triangle) * np.diag(post[:m]))
    np.testing.assert_allclose(post[:, :m], triangle * signs, rtol=0, atol=TOLERANCE)
    assert_root(post[m:, m:], floats(conditional(M, m)[1]))


def test_eliminate_takes_a_diffuse_column_only_for_a_new_direction():
    M = normal(0, 6, 8)
    M[0, :3] = 0
    M[2, :3] = 0.3 * M[1, :3]
    _, pivots, unused = eliminated(M, 4, diffuse=3)
    assert (pivots, unused) == ([3, 0, 4, 1], (2, 5))


@pytest.mark.parametrize(("tolerance", "column"), [(1e-6, -1), (1e-10, 1), (0.0, 1)])
def test_the_tolerance_says_when_a_row_is_fixed(tolerance, column):
    M = np.array([[3.0, 0.0], [5.0, 5e-8]])
    assert eliminated(M, 2, tolerance=tolerance)[1] == [0, column]


def test_rows_beyond_the_last_column_are_fixed():
    assert eliminated(normal(0, 4, 2), 4)[1:] == ([0, 1, -1, -1], (0, 2))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("diffuse", range(6))
@pytest.mark.parametrize(("m", "n"), [(1, 4), (3, 3)])
def test_regress_is_the_limit_of_ever_longer_columns(seed, diffuse, m, n):
    M = normal(seed, m + n, m + n + 2)
    gain, root, left = regressed(M, m, diffuse)
    expected_gain, expected = conditional(M, m, diffuse)
    assert left == max(diffuse - m, 0)
    np.testing.assert_allclose(gain, expected_gain, rtol=TOLERANCE, atol=TOLERANCE)
    assert_same_limit(root, left, expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_regress_with_rows_that_see_no_new_diffuse_direction(seed):
    M = normal(seed, 6, 8)
    M[0, :2], M[2, :2] = 0, 0.5 * M[1, :2]
    gain, root, left = regressed(M, 3, diffuse=2)
    expected_gain, expected = conditional(M, 3, diffuse=2)
    assert left == 1
    np.testing.assert_allclose(gain, expected_gain, rtol=TOLERANCE, atol=TOLERANCE)
    assert_same_limit(root, left, expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_regress_passes_over_rows_that_others_fix(seed):
    M = normal(seed, 8, 7)
    M[1], M[3] = 0, 0.3 * M[0] - 1.7 * M[2]
    gain, root, _ = regressed(M, 5)
    expected_gain, expected = conditional(np.delete(M, [1, 3], axis=0), 3)
    assert not gain[:, [1, 3]].any()
    np.testing.assert_allclose(gain[:, [0, 2, 4]], expected_gain, rtol=TOLERANCE, atol=TOLERANCE)
    assert_root(root, floats(expected))


@pytest.mark.parametrize("seed", SEEDS)
def test_regress_does_not_depend_on_units(seed):
    units = np.array([1e40, 1e-40, 1.0, 1e-30, 1e25])
    M = units[:, None] * normal(seed, 5, 6)
    gain, root, _ = regressed(M, 2)
    expected_gain, expected = conditional(M, 2)
    scale = units[2:, None] / units[:2]
    np.testing.assert_allclose(gain / scale, expected_gain / scale, rtol=TOLERANCE, atol=TOLERANCE)
    assert_root(root, floats(expected))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("ratio", [1e5, 1e10, 1e20])
def test_a_sharp_reading_of_a_vague_prior_keeps_its_small_variance(seed, ratio):
    """The covariance form, P − K·H·P, has no correct digit from a ratio of 1e4 on."""
    L, N = ratio * np.tril(normal(seed, 3, 3)), np.tril(normal(seed + 100, 2, 2)) / ratio
    M = np.block([[L[:2], N], [L, np.zeros((3, 2))]])
    assert_root(regressed(M, 2, tolerance=0.0)[1], floats(conditional(M, 2)[1]))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("columns", [2, 4, 9])
def test_compress_keeps_the_covariance_in_a_triangle(seed, columns):
    M = np.array([[1e30], [1.0], [0.0], [1e-30]]) * normal(seed, 4, columns)
    root = np.full((4, 4), np.nan)
    assert compress(M.copy(), 0, root) == 0
    assert not np.triu(root, 1).any()
    assert_root(root, floats(covariance(M)))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("diffuse", "rank"), [(1, 1), (3, 3), (3, 2), (6, 4)])
def test_compress_keeps_one_diffuse_column_for_each_direction(seed, diffuse, rank):
    M, root = normal(seed, 4, diffuse + 5), np.full((4, 4), np.nan)
    M[:, rank:diffuse] = 2 * M[:, :1]
    assert compress(M.copy(), diffuse, root) == rank
    assert_same_limit(root, rank, covariance(M, diffuse))


def test_a_variance_that_underflows_is_zero():
    root = np.full((2, 2), np.nan)
    compress(np.array([[1e-150, 1e-160, 0.0], [3.0, 0.0, 4.0]]), 0, root)
    assert np.abs(root).tolist() == [[0, 0], [5, 0]]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("diffuse", "next_diffuse", "next_finite"), [(0, 0, 5), (0, 0, 1), (3, 1, 4), (2, 2, 3)]
)
def test_remainder_is_the_root_of_the_unused_columns(seed, diffuse, next_diffuse, next_finite):
    M, root = normal(seed, 3, 8), np.full((3, 3), np.nan)
    left = remainder(M.copy(), diffuse, next_diffuse, next_finite, root)
    assert left == diffuse - next_diffuse
    assert_same_limit(
        root, left, covariance(np.hstack([M[:, next_diffuse:diffuse], M[:, next_finite:]]), left)
    )


def test_remainder_does_not_take_rounding_for_a_diffuse_direction():
    M, root = np.array([[1.0, 1e-16, 3.0, 4.0]]), np.full((1, 1), np.nan)
    assert (remainder(M, 2, 1, 2, root), abs(root.item())) == (0, 5)


@pytest.mark.parametrize("seed", SEEDS)
def test_factor_is_cholesky(seed):
    M = normal(seed, 5, 8)
    valid, root = factored(M @ M.T)
    assert valid
    np.testing.assert_allclose(
        root * np.sign(np.diag(root)), np.linalg.cholesky(M @ M.T), atol=TOLERANCE, rtol=0
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rank", range(5))
def test_factor_takes_a_singular_covariance_in_any_units(seed, rank):
    M = np.array([[1e40], [0.0], [1.0], [1e-40], [1e3]]) * normal(seed, 5, rank)
    valid, root = factored(M @ M.T)
    assert valid
    assert not np.triu(root, 1).any()
    assert root.any(axis=0).sum() == rank
    assert_root(root, M @ M.T)


NOT_COVARIANCES = {
    "negative variance": [[1, 0], [0, -1e-30]],
    "asymmetric": [[1, 0.5], [0.4, 1]],
    "correlation above one": [[1e20, 1.001], [1.001, 1e-20]],
    "covariance without variance": [[0, 1e-30], [1e-30, 1]],
    "indefinite in three": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]],
    "not a number": [[1, 0], [0, np.nan]],
    "infinite": [[np.inf, 0], [0, 1]],
}


@pytest.mark.parametrize("P", NOT_COVARIANCES.values(), ids=NOT_COVARIANCES)
def test_factor_refuses_what_is_no_covariance(P):
    assert not factored(np.array(P, dtype=float))[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_square_is_exactly_symmetric(seed):
    L, P = np.array([[1e30], [1.0], [1e-30]]) * normal(seed, 3, 5), np.full((3, 3), np.nan)
    square(L, 0, P)
    assert (P == P.T).all()
    np.testing.assert_allclose(P, floats(covariance(L)), rtol=TOLERANCE)


@pytest.mark.parametrize("share", [1.0, 1e-20])
def test_square_reports_any_diffuse_share_as_undetermined(share):
    L, P = normal(0, 3, 4), np.full((3, 3), np.nan)
    L[:, 0] = 1.0, share, 0.0
    square(L, 1, P)
    assert min(P[0, 0], P[1, 1]) >= roots.UNDETERMINED
    np.testing.assert_allclose(P[2], L[:, 1:] @ L[2, 1:], rtol=TOLERANCE)
