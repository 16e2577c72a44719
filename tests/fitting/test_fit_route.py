"""Fits against published values, closed forms and the joint density."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from statsmodels.tools.numdiff import approx_hess

from support import api

METHODS = pytest.mark.parametrize("method", ["mle", "em"])
Q, R = "model.q", "sensors.s.R"


def level(q=1, r=1, **fields):
    model = {"type": "random_walk", "dims": 1, "q": q}
    return {"model": model, "sensors": {"s": {"type": "position", "R": r}}} | fields


def load(http, track_id, config, z, times=None):
    api.create(http, track_id, config)
    z = np.where(np.isnan(z), None, z).tolist()
    times = range(len(z)) if times is None else times.tolist()
    api.send(http, track_id, [{"t": t, "z": it} for t, it in zip(times, z, strict=True)], reply="ack")


def post(http, track_id, **asked):
    return http.post(api.path(track_id, "/fit"), json=asked)


def fit(http, track_id, **asked):
    return api.body(post(http, track_id, **asked))


def walk(count, seed=1):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(size=count)) + rng.normal(scale=2, size=count)


@METHODS
@pytest.mark.parametrize(
    "config",
    [level(), level(1e-12, 1e14), level(1e15, 1e-9), level(0, 1e-3, gate=0.99), level("auto", "auto")],
)
def test_the_nile_from_any_start(http, track_id, shared_data, method, config):
    years, flow = np.loadtxt(shared_data / "classic" / "nile.csv", delimiter=",", skiprows=1).T
    load(http, track_id, config, flow, years)
    found = fit(http, track_id, method=method)
    assert found["values"] == pytest.approx({Q: 1469.1, R: 15099}, rel=0.002)
    assert (found["converged"], found["readings"], found["warnings"]) == (True, 100, [])


@METHODS
def test_uneven_steps_and_gaps_agree_with_the_joint_density(http, track_id, method):
    rng = np.random.default_rng(2)
    t = np.cumsum(rng.integers(1, 30, 120)) / 10
    z = np.cumsum(rng.normal(size=120) * np.sqrt(np.diff(t, prepend=0))) + rng.normal(size=120)
    z[rng.random(120) < 0.15] = np.nan
    load(http, track_id, level(1e4, 1e-4), z, t)
    t, z = t[~np.isnan(z)], z[~np.isnan(z)]
    D = np.diff(np.eye(len(z)), axis=0)

    def density(v):
        return multivariate_normal.logpdf(D @ z, cov=v[0] * np.diag(np.diff(t)) + v[1] * D @ D.T)

    best = np.exp(minimize(lambda x: -density(np.exp(x)), [0, 0]).x)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, density))))
    found = fit(http, track_id, method=method)
    assert list(found["values"].values()) == pytest.approx(best, rel=1e-3)
    assert list(found["standard_errors"].values()) == pytest.approx(errors, rel=1e-2)
    assert found["log_likelihood"] == pytest.approx(density(best), abs=1e-5)


@METHODS
def test_a_full_covariance_is_the_sample_covariance(http, track_id, method):
    z = np.random.default_rng(3).multivariate_normal([5, 1], [[400, 1.5], [1.5, 0.01]], 200)
    config = level(r=[[1, 0], [0, 1]]) | {"model": {"type": "random_walk", "dims": 2, "q": 0}}
    load(http, track_id, config, z)
    found, S = fit(http, track_id, method=method, parameters=[R]), np.cov(z.T)
    np.testing.assert_allclose(found["values"][R], S, rtol=1e-3)
    wishart = np.sqrt((S**2 + np.outer(np.diag(S), np.diag(S))) / 199)
    np.testing.assert_allclose(found["standard_errors"][R], wishart, rtol=1e-2)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        ({"type": "linear", "F": [[-300.0]]}, "model.F.0.0"),
        ({"type": "expression", "states": ["x"], "f": ["g*x"], "params": {"g": 1e-6}}, "model.params.g"),
    ],
)
def test_a_coefficient_is_that_of_least_squares(http, track_id, model, name):
    z = np.random.default_rng(4).normal(size=200)
    for k in range(1, 200):
        z[k] += 0.7 * z[k - 1]
    sensors, initial = {"s": {"type": "linear", "H": [[1]], "R": 0}}, {"mean": 0, "cov": 1}
    load(http, track_id, {"model": model | {"Q": 1e-5, "step": 1}, "sensors": sensors, "initial": initial}, z)
    found = fit(http, track_id, parameters=[name, "model.Q"])
    slope = z[1:] @ z[:-1] / (z[:-1] @ z[:-1])
    variance = np.mean((z[1:] - slope * z[:-1]) ** 2)
    assert found["values"] == pytest.approx({name: slope, "model.Q": variance}, rel=1e-3)
    assert found["standard_errors"][name] == pytest.approx(np.sqrt(variance / (z[:-1] @ z[:-1])), rel=1e-2)
    assert "mle" in api.problem(post(http, track_id, method="em", parameters=[name]), 422)["detail"]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_false_readings_stay_out_whatever_the_starting_noise(http, track_id, scale):
    z = walk(400)
    false = np.arange(400) % 50 == 25
    load(http, track_id, level(scale, 4 * scale, gate=0.99), np.where(false, z + 300, z))
    load(http, f"{track_id}-clean", level(), np.where(false, np.nan, z))
    found = fit(http, track_id)
    assert found["outliers"] == 8
    assert found["values"] == pytest.approx(fit(http, f"{track_id}-clean")["values"], rel=1e-3)


@METHODS
def test_a_boundary_is_named(http, track_id, method):
    z = np.resize([1.0, -1.0], 60)
    load(http, track_id, level(), z)
    found = fit(http, track_id, method=method)
    assert found["values"] == pytest.approx({Q: 0, R: z.var(ddof=1)}, abs=1e-3)
    assert found["standard_errors"][Q] is None
    assert found["warnings"][0].startswith("On the boundary: model.q.")


def test_what_cannot_be_told_apart_is_named(http, track_id):
    sensors = {"s": {"type": "linear", "H": [[1]], "R": 1}, "un.used": {"type": "position", "R": 1}}
    api.run(
        http,
        track_id,
        level(sensors=sensors),
        [{"t": t, "z": z, "sensor": "s"} for t, z in enumerate(walk(150).tolist())],
    )
    found = fit(http, track_id, parameters=[Q, "sensors.s.H.0.0", R, "sensors.un.used.R"])
    assert [name for name, error in found["standard_errors"].items() if error] == [R]
    assert found["warnings"][0].startswith("Not identifiable: sensors.un.used.R.")
    assert found["warnings"][1].startswith("Not identifiable: model.q, sensors.s.H.0.0.")


def test_readings_without_noise_are_not_applied(http, track_id):
    load(http, track_id, level(), np.full(30, 7.0))
    found = fit(http, track_id, apply=True)
    assert (found["converged"], found["applied"]) == (False, False)
    assert api.track(http, track_id)["config"]["model"]["q"] == 1


def test_the_latest_readings_are_fitted_as_if_alone(http, track_id):
    z = walk(300)
    load(http, track_id, level(1e-9, 1e-3), z)
    load(http, f"{track_id}-tail", level(), z[-100:])
    alone = fit(http, f"{track_id}-tail")["values"]
    assert fit(http, track_id, readings=100)["values"] == pytest.approx(alone, rel=1e-3)


@pytest.mark.parametrize(
    "names", [["model.Q"], ["gate"], ["model"], ["model.type"], ["model.dims"], ["model.q.0"], [""], []]
)
def test_bad_names_are_refused(http, track_id, names):
    load(http, track_id, level(gate=0.99), walk(20))
    assert api.problem(post(http, track_id, parameters=names), 422)["detail"].startswith("parameters")


def test_too_few_readings_are_refused(http, track_id):
    api.problem(post(http, track_id), 404)
    api.create(http, track_id, level())
    api.problem(post(http, track_id), 409)
    api.send(http, track_id, {"t": 0, "z": 1})
    api.problem(post(http, track_id), 409)


def test_work_is_bounded_and_ingest_goes_on(http, track_id):
    config = level(r=np.eye(6).tolist()) | {"model": {"type": "constant_velocity", "dims": 6, "q": 1}}
    load(http, track_id, config, np.random.default_rng(5).normal(size=(2000, 6)))
    with ThreadPoolExecutor() as pool:
        fits = [pool.submit(post, http, track_id, seconds=1.5) for _ in range(3)]
        while not any(it.done() for it in fits):
            time.sleep(0.01)
        assert api.send(http, track_id, {"t": 2000, "z": [0] * 6})["status"] == "accepted"
    first, second, third = sorted((it.result() for it in fits), key=lambda it: it.status_code)
    assert api.problem(third, 429)["code"] == "limit"
    for reply in first, second:
        assert not api.body(reply)["converged"]
        assert "ran out of time" in api.body(reply)["warnings"][0]


def test_apply_survives_a_kill_with_history_and_pins(start_server, tmp_path):
    server, z = start_server(tmp_path), walk(200)
    starts = {"fixed": level(100, 0.01), "auto": level("auto", "auto", gate=0.9999)}
    for name, config in starts.items():
        load(server.http, name, config, z)
        api.body(server.http.post(api.path(name, "/pins"), json={"t": 20}), 201)
        found = fit(server.http, name, apply=True)
        assert found["applied"]
        load(server.http, f"{name}-twin", found["config"], z)
        api.body(server.http.post(api.path(f"{name}-twin", "/pins"), json={"t": 20}), 201)
    server.kill()
    http = start_server(tmp_path).http
    for name in starts:
        for each in name, f"{name}-twin":
            api.send(http, each, {"t": 200, "z": z[-1]})
        assert api.beliefs(http, name) == api.beliefs(http, f"{name}-twin")
        ours, twin = (api.track(http, each) for each in (name, f"{name}-twin"))
        assert ours["pinned"][0]["mean"] == pytest.approx(twin["pinned"][0]["mean"], rel=1e-9)
        assert sum(ours["counts"].values()) == len(api.history(http, name)) == 201
