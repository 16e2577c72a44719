"""The oracle is checked too, against closed forms and statsmodels."""

import numpy as np
import pytest

from support import series
from support.compare import assert_gaussian
from support.oracle import Oracle


def test_the_oracle_agrees_with_statsmodels():
    measurements, expected = series.long_series(20, seed=1)
    oracle = Oracle(series.CONFIG, measurements)
    for step in range(20):
        assert_gaussian(oracle.filtered(step)._asdict(), expected["filtered"][step])
        assert_gaussian(oracle.smoothed(step)._asdict(), expected["smoothed"][step])
    assert oracle.log_likelihood() == pytest.approx(expected["log_likelihood"], rel=1e-10)


@pytest.mark.parametrize("dt", [1e-6, 1.5, 2.6e6])
def test_the_oracle_discretises_a_driven_ornstein_uhlenbeck_process(dt):
    config = {
        "model": {"type": "linear", "A": [[-0.5]], "Qc": 3, "B": [[2]], "u": [1]},
        "sensors": {"level": {"type": "linear", "H": [[1]], "R": 1}},
        "initial": {"mean": [10], "cov": 0},
    }
    state = Oracle(config, [{"t": 0, "z": None}]).at(dt)
    assert state.mean[0] == pytest.approx(4 + 6 * np.exp(-dt / 2), rel=1e-14)
    assert state.cov[0, 0] == pytest.approx(-3 * np.expm1(-dt), rel=1e-14, abs=0)


def test_the_oracle_draws_a_brownian_bridge_between_exact_readings():
    config = {
        "model": {"type": "random_walk", "dims": 1, "q": 2},
        "sensors": {"level": {"type": "position", "R": 0}},
    }
    state = Oracle(config, [{"t": 0, "z": 1e9}, {"t": 4, "z": 1e9 + 8}]).at(1)
    assert (state.mean[0], state.cov[0, 0]) == (1e9 + 2, 1.5)
