"""Comparisons of replies with references, each component on its own scale."""

import numpy as np
import pytest

from support import api
from support.oracle import UNDETERMINED, Oracle

TOLERANCE = 1e-8
# A variance of exactly zero has no scale of its own, so no standard deviation counts as less than this.
SMALLEST_SD = 1e-3
# Differences of positions far from the origin inherit the rounding of those positions.
ROUNDING = 1e-14


def assert_covariance(cov):
    cov = np.array(cov, dtype=float)
    assert np.isfinite(cov).all()
    assert (cov == cov.T).all(), f"not symmetric:\n{cov}"
    assert (np.diag(cov) >= 0).all(), f"a negative variance:\n{cov}"
    sd = np.sqrt(np.diag(cov))
    sd[sd == 0] = 1
    assert np.linalg.eigvalsh(cov / np.outer(sd, sd)).min() > -1e-12, f"indefinite:\n{cov}"


def assert_within(actual, expected, allowed, what):
    excess = np.abs(actual - expected) - allowed
    assert (excess <= 0).all(), f"{what}:\n{actual}\nexpected:\n{expected}\nallowed error:\n{allowed}"


def assert_moments(mean, cov, expected_mean, expected_cov, what, smallest_sd=SMALLEST_SD, magnitude=0):
    mean, cov = np.array(mean, dtype=float), np.array(cov, dtype=float)
    assert (mean.shape, cov.shape) == (expected_mean.shape, expected_cov.shape), what
    assert np.isfinite(mean).all(), what
    assert_covariance(cov)
    known = np.diag(expected_cov) < UNDETERMINED
    assert (np.diag(cov)[~known] > 1e6).all(), f"{what}: an undetermined variance is small:\n{cov}"
    block, expected_mean = np.ix_(known, known), expected_mean[known]
    sd = np.sqrt(np.maximum(np.diag(expected_cov)[known], smallest_sd**2))
    rounding = ROUNDING * np.abs(expected_mean).max(initial=magnitude)
    allowed = TOLERANCE * (np.abs(expected_mean) + sd) + rounding
    assert_within(mean[known], expected_mean, allowed, f"{what} mean")
    assert_within(cov[block], expected_cov[block], TOLERANCE * np.outer(sd, sd), f"{what} cov")


def assert_gaussian(actual, expected, what="estimate", smallest_sd=SMALLEST_SD):
    if expected is None:
        assert actual is None, what
        return
    assert actual is not None, what
    assert actual["t"] == pytest.approx(expected.t, rel=0, abs=4e-7), what
    what = f"{what} at {expected.t}"
    assert_moments(actual["mean"], actual["cov"], expected.mean, expected.cov, what, smallest_sd)


def assert_estimates(reply, oracle, smallest_sd=SMALLEST_SD):
    assert_gaussian(reply["filtered"], oracle.filtered(), "filtered", smallest_sd)
    assert_gaussian(reply["predicted"], oracle.predicted(), "predicted", smallest_sd)
    assert_gaussian(reply["smoothed"], oracle.lagged(), "smoothed", smallest_sd)


def assert_innovation(actual, expected, z):
    if expected is None:
        assert actual is None
        return
    magnitude = np.nanmax(np.abs(np.array(z, dtype=float)))
    moments = actual["residual"], actual["cov"], expected.residual, expected.cov
    assert_moments(*moments, "innovation", magnitude=magnitude)
    assert actual["nis"] == pytest.approx(expected.nis, rel=TOLERANCE, abs=TOLERANCE)
    assert actual["log_likelihood"] == pytest.approx(expected.log_likelihood, rel=TOLERANCE, abs=TOLERANCE)


def assert_results(results, config, measurements):
    """Each Result is what the oracle believes just after that measurement."""
    for index, (result, measurement) in enumerate(zip(results, measurements, strict=True)):
        oracle = Oracle(config, measurements[: index + 1])
        late = oracle.times[index] < oracle.steps[-1]
        assert result["status"] == ("reordered" if late else "accepted"), (measurement, result)
        assert result["t"] == pytest.approx(measurement["t"], rel=0, abs=4e-7)
        assert_estimates(result, oracle)
        assert_innovation(result["innovation"], oracle.innovation(index), measurement["z"])


def assert_histories(http, track_id, oracle, smallest_sd=SMALLEST_SD, **params):
    for kind, expected in [("filtered", oracle.filtered), ("smoothed", oracle.smoothed)]:
        rows = api.history(http, track_id, kind=kind, **params)
        assert len(rows) == len(oracle.steps)
        for step, row in enumerate(rows):
            assert_gaussian(row, expected(step), f"{kind} history", smallest_sd)
