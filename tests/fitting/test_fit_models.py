"""Fits of time-series and nonlinear models, and under every kind of filter."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from support import api


def fit(http, track_id, config, readings, **asked):
    api.create(http, track_id, config)
    api.send(http, track_id, readings, reply="ack")
    found = api.body(http.post(api.path(track_id, "/fit"), json=asked))
    assert found["converged"], found
    return found


def series(z, step=1):
    return [{"t": k * step, "z": it} for k, it in enumerate(z.tolist())]


def test_arma_agrees_with_statsmodels(http, track_id):
    e, z = np.random.default_rng(1).normal(size=300), np.zeros(300)
    for k in range(2, 300):
        z[k] = 1.2 * z[k - 1] - 0.4 * z[k - 2] + e[k] + 0.3 * e[k - 1]
    model = {"type": "structural", "step": 1, "arma": {"ar": [0, 0], "ma": [0], "variance": 1e-4}}
    config = {"model": model, "sensors": {"s": {"type": "value", "R": 0}}}
    names = [f"model.arma.{name}" for name in ("ar.0", "ar.1", "ma.0", "variance")]
    found = fit(http, track_id, config, series(z), parameters=names)
    reference = SARIMAX(z, order=(2, 0, 1)).fit(disp=False, cov_type="approx")
    assert found["log_likelihood"] == pytest.approx(reference.llf, abs=1e-4)
    assert list(found["values"].values()) == pytest.approx(reference.params, rel=2e-3)
    assert list(found["standard_errors"].values()) == pytest.approx(reference.bse, rel=1e-2)


@pytest.mark.parametrize("method", ["mle", "em"])
def test_a_structural_model_agrees_with_statsmodels(http, track_id, method):
    e, season = np.random.default_rng(2).normal(size=(4, 300)), np.zeros(300)
    for k in range(3, 300):
        season[k] = 0.5 * e[0, k] - season[k - 3 : k].sum()
    z = np.cumsum(e[1] + np.cumsum(0.2 * e[2])) + season + e[3]
    model = {"type": "structural", "step": 1, "level": 1e6, "trend": 1e-9}
    model["seasonal"] = {"period": 4, "variance": 50}
    config = {"model": model, "sensors": {"s": {"type": "value", "R": 1e-6}}}
    found = fit(http, track_id, config, series(z), method=method)
    reference = UnobservedComponents(z, "lltrend", seasonal=4, use_exact_diffuse=True).fit(disp=False)
    assert list(found["values"].values()) == pytest.approx(np.roll(reference.params, -1), rel=5e-3)


def test_a_regression_has_the_residual_variance_of_least_squares(http, track_id):
    x, e = np.random.default_rng(3).normal(size=(2, 80))
    z = 2 + 3 * x + e
    config = {
        "model": {"type": "regression", "regressors": ["x"]},
        "sensors": {"s": {"type": "value", "R": 9}},
    }
    readings = [it | {"regressors": [a]} for it, a in zip(series(z), x.tolist(), strict=True)]
    squares = np.sum((z - np.polyval(np.polyfit(x, z, 1), x)) ** 2)
    assert fit(http, track_id, config, readings)["values"] == pytest.approx(
        {"sensors.s.R": squares / 78}, 1e-3
    )


def test_gravity_from_a_pendulum(http, track_id):
    t = np.arange(150) / 10
    swing = solve_ivp(lambda _, x: [x[1], -9.81 * np.sin(x[0])], (0, 15), [1, 0], t_eval=t, rtol=1e-9).y[0]
    z = swing + np.random.default_rng(4).normal(scale=0.05, size=150)
    model = {"type": "expression", "states": ["a", "w"], "dxdt": ["w", "-g*sin(a)"], "Qc": [0, 1e-4]}
    config = {
        "model": model | {"params": {"g": 5}},
        "sensors": {"s": {"type": "linear", "H": [[1, 0]], "R": 1}},
        "initial": {"mean": [1, 0], "cov": 0.01},
    }
    found = fit(http, track_id, config, series(z, 0.1), parameters=["model.params.g", "sensors.s.R"])
    for name, truth in ("model.params.g", 9.81), ("sensors.s.R", 0.0025):
        assert abs(found["values"][name] - truth) < 3 * found["standard_errors"][name] < truth / 2


@pytest.mark.parametrize("kind", ["alpha_beta", "particle", "ukf"])
def test_other_filters_get_the_kalman_fit_and_stay_themselves(http, track_id, kind):
    e = np.random.default_rng(5).normal(size=(2, 100, 2))
    readings = series(e[0].cumsum(axis=0).cumsum(axis=0) + 2 * e[1])
    found = fit(http, track_id, api.plane(filter={"type": kind}), readings, apply=True)
    plain = fit(http, f"{track_id}-plain", api.plane(), readings)
    assert found["values"] == pytest.approx(plain["values"], rel=1e-3)
    assert api.track(http, track_id)["config"] == found["config"]
    assert found["config"]["filter"]["type"] == kind
