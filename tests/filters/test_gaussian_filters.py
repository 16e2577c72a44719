"""The EKF and the UKF on nonlinear problems, against plain NumPy versions."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal

from support import api
from support.motion import jacobian, kinematic, radar
from support.oracle import Gaussian
from support.textbook import Textbook
from support.variants import GAUSSIAN, SIGMA_POINT, assert_all_close, assert_close, measurements_of

TUNED = GAUSSIAN | {
    "scaled": {"type": "ukf", "alpha": 0.5, "beta": 2, "kappa": 1},
    "narrow": {"type": "ukf", "alpha": 0.01},
    "fifth_order": {"type": "ukf", "points": "gauss_hermite", "order": 5},
}


def assert_equals_textbook(http, track_id, config, measurements, textbook):
    results = api.run(http, track_id, config, measurements)
    assert_all_close([result["filtered"] for result in results], textbook.filtered, 1e-6, "filtered")
    for result, (residual, S) in zip(results, textbook.innovations, strict=True):
        innovation = result["innovation"]
        reply = {"t": 0, "mean": innovation["residual"], "cov": innovation["cov"]}
        assert_close(reply, Gaussian(0, residual, S), 1e-6, "innovation")
        assert innovation["log_likelihood"] == pytest.approx(
            multivariate_normal(cov=S).logpdf(residual), abs=1e-5
        )
    assert_all_close(api.history(http, track_id, kind="smoothed"), textbook.smoothed(), 1e-6, "smoothed")


@pytest.mark.parametrize("name", TUNED)
def test_a_radar_on_a_moving_origin(http, track_id, name):
    rng, R = np.random.default_rng(0), np.array([[1, 0.02, 0.1], [0.02, 0.004, 0], [0.1, 0, 0.25]])
    config = {
        "model": {"type": "constant_velocity", "dims": 2, "q": 0.3},
        "sensors": {
            "radar": {"type": "range_bearing", "range_rate": True, "origin": [-3, 2], "R": R.tolist()}
        },
        "initial": {"t": 0, "mean": [30, 10, -1, 2], "cov": [9, 16, 1, 2]},
        "filter": TUNED[name],
    }
    measurements, readings = [], []
    for step, t in enumerate([0.5, 1.75, 2, 3.5, 4.25, 6]):
        moved = [{}, {"origin": [t, -t]}, {"origin": [2 * t, 1, 2, -0.5]}][step % 3]
        h = partial(radar, origin=moved.get("origin", [-3, 2]))
        z = rng.multivariate_normal(h([32 - t, 7 + 3 * t, -1, 3]), R).tolist()
        if step >= 3:
            z[step - 3] = None
        measurements.append({"t": t, "z": z} | moved)
        readings.append((t, z, h, R))
    assert_equals_textbook(
        http, track_id, config, measurements, Textbook(config, kinematic(2, 2, 0.3), readings)
    )


@pytest.mark.parametrize("name", TUNED)
def test_nonlinear_motion_and_a_nonlinear_sensor_that_both_depend_on_time(http, track_id, name):
    config = {
        "model": {
            "type": "expression",
            "states": ["a", "b"],
            "params": {"k": 0.4},
            "f": ["a + 0.5*b", "0.9*b - k*sin(a) + 0.1*cos(t)"],
            "Q": [0.01, 0.02],
            "step": 0.5,
        },
        "sensors": {
            "s": {"type": "expression", "h": ["exp(k*a) + c*a*b + t"], "params": {"c": 0.3}, "R": 0.05}
        },
        "initial": {"t": 2, "mean": [1, 0], "cov": [0.2, 0.1]},
        "filter": TUNED[name],
    }

    def motion(x, t, _):
        moved = [x[0] + 0.5 * x[1], 0.9 * x[1] - 0.4 * np.sin(x[0]) + 0.1 * np.cos(t)]
        return np.array(moved), np.diag([0.01, 0.02])

    def h(x, t):
        return np.array([np.exp(0.4 * x[0]) + 0.3 * x[0] * x[1] + t])

    times = np.arange(2.5, 6.5, 0.5)
    z = times + np.array([1.5, 1.1, 1.2, 0.8, 0.9, 0.7, 0.8, 0.6])
    readings = [(t, [value], partial(h, t=t), np.array([[0.05]])) for t, value in zip(times, z, strict=True)]
    assert_equals_textbook(
        http, track_id, config, measurements_of(times, z), Textbook(config, motion, readings)
    )


def test_iterating_finds_the_posterior_mode_and_counts_the_reading_once(http, track_id):
    mean, sd, noise, z = np.array([10, 2, 0, 0]), np.array([3, 4, 1, 1]), np.array([0.1, 0.02]), [9, 0.8]
    config = api.plane(
        sensors={"radar": {"type": "range_bearing", "R": (noise**2).tolist()}},
        initial={"mean": mean.tolist(), "cov": (sd**2).tolist()},
        filter={"type": "ekf", "iterations": 15},
    )

    def misfit(x):
        return np.r_[(x - mean) / sd, (radar(x)[:2] - z) / noise]

    mode = least_squares(misfit, mean, jac=partial(jacobian, misfit), xtol=1e-14, ftol=1e-14).x
    J = jacobian(misfit, mode)
    result = api.run(http, track_id, config, {"t": 0, "z": z})
    assert_close(result["filtered"], Gaussian(0, mode, np.linalg.inv(J.T @ J)), 1e-5)


@pytest.mark.parametrize("name", SIGMA_POINT)
def test_sigma_points_see_the_mean_of_a_square(http, track_id, name):
    config = {
        "model": {"type": "expression", "states": ["x"], "f": ["x**2"], "Q": 0.5, "step": 1},
        "sensors": {"s": {"type": "linear", "H": [[1]], "R": 1}},
        "initial": {"mean": [3], "cov": 2},
        "filter": SIGMA_POINT[name],
    }
    predicted = api.run(http, track_id, config, {"t": 0, "z": None})["predicted"]
    # The two cubature points cannot see the fourth moment's share of the variance, 2σ⁴.
    variance = 4 * 9 * 2 + 0.5 + (0 if name == "cubature" else 8)
    assert_allclose([predicted["mean"][0], predicted["cov"][0][0]], [11, variance], rtol=1e-12)
