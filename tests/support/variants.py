"""Every filter with its variants, and what the tests of them share."""

import json
from pathlib import Path

import numpy as np
from scipy.stats import chi2

from support import api
from support.compare import assert_covariance, assert_within
from support.oracle import Gaussian

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"

EXTENDED = {
    "ekf": {"type": "ekf"},
    "iterated": {"type": "ekf", "iterations": 3},
    "nominal": {"type": "ekf", "linearize": "nominal"},
}
SIGMA_POINT = {
    "unscented": {"type": "ukf"},
    "cubature": {"type": "ukf", "points": "cubature"},
    "gauss_hermite": {"type": "ukf", "points": "gauss_hermite"},
}
PARTICLE = {
    "particle": {"type": "particle", "seed": 1},
    "rejection": {"type": "particle", "seed": 1, "update": "rejection"},
}
FIXED_GAIN = {
    "alpha_beta": {"type": "alpha_beta"},
    "alpha_beta_fixed": {"type": "alpha_beta", "alpha": 0.6, "beta": 0.2},
    "alpha_beta_gamma": {"type": "alpha_beta_gamma"},
    "alpha_beta_gamma_fixed": {"type": "alpha_beta_gamma", "alpha": 0.7, "beta": 0.4, "gamma": 0.1},
}
MODES = [
    {"type": "constant_acceleration", "dims": 2, "q": 0.1},
    {"type": "coordinated_turn", "q": 0.5, "q_turn": 1e-4},
]
GAUSSIAN = EXTENDED | SIGMA_POINT
NONLINEAR = GAUSSIAN | PARTICLE
SINGLE_MODEL = {"kalman": {"type": "kalman"}} | FIXED_GAIN | NONLINEAR
FILTERS = SINGLE_MODEL | {"imm": {"type": "imm", "models": MODES}}


def example(name, **fields):
    return json.loads((EXAMPLES / f"{name}.json").read_text()) | fields


def plane(name, *, prior=True, **fields):
    """`api.plane` under the named filter, with a prior that suits `api.line`."""
    config = api.plane(filter=FILTERS[name], lag=3)
    mean, cov = [0, 10, 3, -1], [4, 4, 1, 1]
    if "gamma" in name:
        config["model"] = {"type": "constant_acceleration", "dims": 2, "q": 0.05}
        mean, cov = [*mean, 0, 0], [*cov, 0.1, 0.1]
    return config | ({"initial": {"t": 0, "mean": mean, "cov": cov}} if prior else {}) | fields


def gaussian(reply):
    return Gaussian(reply["t"], np.array(reply["mean"], dtype=float), np.array(reply["cov"], dtype=float))


def assert_close(reply, expected, tolerance, what="estimate"):
    """The tolerance is in standard deviations of the expected Gaussian."""
    actual, sd = gaussian(reply), np.sqrt(np.diag(expected.cov))
    assert abs(actual.t - expected.t) < 1e-6, what
    assert_covariance(actual.cov)
    assert_within(actual.mean, expected.mean, tolerance * sd, f"{what} mean at {actual.t}")
    assert_within(actual.cov, expected.cov, tolerance * np.outer(sd, sd), f"{what} cov at {actual.t}")


def assert_all_close(replies, expected, tolerance, what="estimate"):
    for reply, reference in zip(replies, expected, strict=True):
        assert_close(reply, reference, tolerance, what)


def measurements_of(times, readings):
    rows = zip(np.asarray(times).tolist(), np.asarray(readings).tolist(), strict=True)
    return [{"t": t, "z": z} for t, z in rows]


def run_many(http, prefix, config, times, readings, reply="filtered"):
    """One track for each row of `readings`, all in one request. Gives the Results by track."""
    assert http.put(f"/v1/profiles/{prefix}", json=config).is_success
    batch = [
        item | {"track": f"{prefix}-{run}"}
        for run, row in enumerate(readings)
        for item in measurements_of(times, row)
    ]
    results = api.body(http.post("/v1/measurements", json=batch, params={"profile": prefix, "reply": reply}))
    http.delete(f"/v1/profiles/{prefix}")
    assert set(api.statuses(results)) == {"accepted"}
    return [results[start : start + len(times)] for start in range(0, len(results), len(times))]


def field_of(runs, kind="filtered", field="mean"):
    return np.array([[result[kind][field] for result in run] for run in runs])


def assert_consistent(estimates, truths, what):
    """The NEES summed over independent runs is within chi-square bounds that one in 10,000 would miss."""
    errors = np.array([estimate["mean"] for estimate in estimates]) - truths
    covs = np.array([estimate["cov"] for estimate in estimates])
    nees = np.sum(errors * np.linalg.solve(covs, errors[..., None])[..., 0]) / errors.size
    low, high = np.divide(chi2.interval(0.9999, errors.size), errors.size)
    assert low < nees < high, f"{what}: NEES per state {nees:.3f} is outside ({low:.3f}, {high:.3f})"


def refusal(http, track_id, config):
    """The detail of a refused config, which must have created nothing."""
    detail = api.problem(http.put(api.path(track_id), json=config), 422)["detail"]
    assert http.get(api.path(track_id)).status_code == 404
    return detail


def cloud(http, track_id, **params):
    return api.body(http.get(api.path(track_id, "/particles"), params=params))
