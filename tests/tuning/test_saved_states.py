"""A whole series saves more states than a stored track does, which must change no estimate."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalmand
from kalmand.estimation.estimator import Estimator


@pytest.mark.parametrize("config", ["default", "gps"])
@pytest.mark.parametrize("count", [45, 2000])
def test_verdicts_and_estimates_are_those_of_one_saved_state(config, count, monkeypatch):
    random = np.random.default_rng(count)
    t = np.cumsum(random.choice([0, 1, 1, 1, 9], count))
    z = random.normal(size=(count, 2)).cumsum(axis=0) + random.normal(0, 3, (count, 2))
    for start in random.integers(0, count, count // 15):
        z[start : start + random.integers(1, 5)] += random.choice([20, 50, 3000])
    z[random.random(count) < 0.03] = np.nan
    own = kalmand.smooth(50 + z * 1e-5, t, config=config)
    monkeypatch.setattr(Estimator, "spacious", lambda self: self)
    other = kalmand.smooth(50 + z * 1e-5, t, config=config)
    assert count < 100 or "outlier" in own.status
    for name in ("status", "mean", "cov"):
        assert_array_equal(getattr(own, name), getattr(other, name))
