from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from support import api
from support.compare import assert_covariance
from support.oracle import Gaussian
from support.variants import PARTICLE, assert_close, cloud, example, gaussian, measurements_of, plane

GRID = np.linspace(-30, 30, 60001)
updates = pytest.mark.parametrize("update", ["importance", "rejection"])


def scalar(sensor, q=0, **options):
    """One state, with a prior of N(0, 4)."""
    return {
        "model": {"type": "random_walk", "dims": 1, "q": q},
        "sensors": {"s": sensor},
        "initial": {"mean": [0], "cov": 4},
        "filter": {"type": "particle", "particles": 20000} | options,
    }


def posterior(likelihood):
    """By quadrature: the Gaussian of the posterior's moments, its distribution function and the evidence."""
    mass = stats.norm(0, 2).pdf(GRID) * likelihood * (GRID[1] - GRID[0])
    mean = np.average(GRID, weights=mass)
    variance = np.average((GRID - mean) ** 2, weights=mass)
    return Gaussian(0, np.array([mean]), np.array([[variance]])), np.cumsum(mass) / mass.sum(), mass.sum()


def test_the_effective_sample_size_is_reported(http, track_id):
    api.create(http, track_id, scalar({"type": "position", "R": 9}))
    result = api.send(http, track_id, {"t": 0, "z": 1}, reply="filtered")
    likelihood = stats.norm(GRID, 3).pdf(1)
    share = posterior(likelihood)[2] ** 2 / posterior(likelihood**2)[2]
    assert result["ess"] == pytest.approx(20000 * share, rel=0.02)
    assert api.track(http, track_id)["ess"] == result["ess"]
    whole = cloud(http, track_id, limit=20000)
    assert 1 / np.sum(np.square(whole["weights"])) == pytest.approx(result["ess"])
    assert_allclose(np.dot(whole["weights"], whole["particles"]), result["filtered"]["mean"])


@updates
@pytest.mark.parametrize("z", [1, 9])
def test_student_t_noise_gives_the_posterior_of_quadrature(http, track_id, update, z):
    config = scalar({"type": "position", "R": 2.25, "dof": 3}, update=update)
    result = api.run(http, track_id, config, {"t": 0, "z": z})
    expected, _, evidence = posterior(stats.t(3, GRID, 1.5).pdf(z))
    assert_close(result["filtered"], expected, 0.1)
    assert result["innovation"]["log_likelihood"] == pytest.approx(np.log(evidence), abs=0.06)


@updates
def test_student_t_noise_of_two_components_has_the_multivariate_density(http, track_id, update):
    R, config = [[4, 1], [1, 2]], plane("particle", filter={"type": "particle", "update": update})
    config["sensors"]["gps"] |= {"R": R, "dof": 4}
    config["initial"]["cov"] = 0
    both, one = api.run(http, track_id, config, [{"t": 0, "z": [5, 7]}, {"t": 0, "z": [None, 13]}])
    expected = stats.multivariate_t([0, 10], R, df=4).logpdf([5, 7]), stats.t(4, 10, np.sqrt(2)).logpdf(13)
    assert_allclose([result["innovation"]["log_likelihood"] for result in (both, one)], expected)


@updates
def test_the_cloud_shows_two_modes_that_the_mean_hides(http, track_id, update):
    config = scalar({"type": "expression", "h": ["x**2"], "R": 1}, update=update)
    result = api.run(http, track_id, config, {"t": 0, "z": 9})
    assert abs(result["filtered"]["mean"][0]) < 0.4
    shown = cloud(http, track_id, limit=500)
    assert (shown["t"], shown["states"]) == (0, ["x"])
    assert shown["weights"] == pytest.approx([1 / 500] * 500)
    x = np.ravel(shown["particles"])
    assert 0.4 < np.mean(x > 0) < 0.6
    assert np.mean(np.abs(np.abs(x) - 3) < 1) > 0.95
    assert list(shown["quantiles"]) == ["0.025", "0.25", "0.5", "0.75", "0.975"]

    chosen, (_, cdf, _) = [0.1, 0.3, 0.8], posterior(stats.norm(GRID**2, 1).pdf(9))
    quantiles = cloud(http, track_id, limit=1, quantile=chosen)["quantiles"]
    assert_allclose([quantiles[str(p)][0] for p in chosen], np.interp(chosen, cdf, GRID), atol=0.25)


def test_the_cloud_route_says_when_there_is_none(http, track_id):
    route = api.path(track_id, "/particles")
    api.problem(http.get(route), 404)
    api.run(http, track_id, plane("particle", prior=False), api.line([0]))
    api.problem(http.get(route), 409)
    api.send(http, track_id, api.line(range(1, 8)))
    assert np.shape(cloud(http, track_id)["particles"]) == (1000, 4)
    for params in ({"quantile": 1.5}, {"quantile": "nan"}, {"limit": 0}):
        assert next(iter(params)) in api.problem(http.get(route, params=params), 422)["detail"]
    api.run(http, f"{track_id}-ekf", plane("ekf"), api.line([0]))
    assert "particle" in api.problem(http.get(api.path(f"{track_id}-ekf", "/particles")), 409)["detail"]


def test_rejection_leaves_even_weights_until_its_tries_run_out(http, track_id):
    sensor, expected = {"type": "position", "R": 1}, posterior(stats.norm(GRID, 1).pdf(2))[0]
    for tries in (200, 1):
        name = f"{track_id}-{tries}"
        result = api.run(http, name, scalar(sensor, update="rejection", tries=tries), {"t": 0, "z": 2})
        assert_close(result["filtered"], expected, 0.05)
        assert (result["ess"] == pytest.approx(20000)) == (tries == 200)


@pytest.mark.parametrize("bandwidth", [0.1, 0.9])
def test_kernel_smoothing_keeps_the_moments_and_parts_the_copies(http, track_id, bandwidth):
    config = scalar({"type": "position", "R": 0.25}, bandwidth=bandwidth)
    first, *_, last = api.run(http, track_id, config, [{"t": t, "z": None if t else 2} for t in range(4)])
    assert first["ess"] < 10000 < last["ess"]
    assert_close(last["filtered"], gaussian(first["filtered"])._replace(t=3), 0.04)
    assert len(np.unique(cloud(http, track_id, limit=20000)["particles"])) == 20000


def test_resampling_is_systematic(http, track_id):
    """Each particle has its expected number of copies, rounded up or down."""
    config = scalar({"type": "position", "R": 0.25}, bandwidth=0, particles=500)
    config["initial"]["t"] = -1
    api.run(http, track_id, config, {"t": 0, "z": None})
    before = np.ravel(cloud(http, track_id)["particles"])
    api.send(http, track_id, [{"t": 1, "z": 2}, {"t": 2, "z": None}])
    after = np.ravel(cloud(http, track_id)["particles"])
    copies, weights = (
        np.isclose(after[:, None], before, rtol=0, atol=1e-12).sum(axis=0),
        stats.norm(before, 0.5).pdf(2),
    )
    assert np.abs(copies - 500 * weights / weights.sum()).max() < 1


@pytest.mark.parametrize("name", PARTICLE)
def test_a_reading_100_sd_away_leaves_it_finite_and_it_recovers(http, track_id, name):
    measurements = api.line(range(40))
    measurements[10]["z"][0] += 300
    results = api.run(http, track_id, plane(name), measurements)
    assert set(api.statuses(results)) == {"accepted"}
    assert results[10]["innovation"]["log_likelihood"] < -1000
    for estimate in [result["filtered"] for result in results] + api.history(http, track_id, kind="smoothed"):
        assert_covariance(estimate["cov"])
    expected = api.run(http, f"{track_id}-kalman", plane("kalman"), api.line(range(40)))[-1]
    assert_close(results[-1]["filtered"], gaussian(expected["filtered"]), 0.4)


@pytest.mark.parametrize("name", PARTICLE)
def test_it_follows_a_lasting_jump_of_100_sd_without_a_gate(http, track_id, name):
    moved = [item | {"z": [item["z"][0] + 300, item["z"][1]]} for item in api.line(range(10, 50))]
    last = api.run(http, track_id, plane(name), api.line(range(10)) + moved)[-1]
    assert_allclose(last["filtered"]["mean"], [447, -38.5, 3, -1], atol=3)


def test_the_seed_alone_decides_the_draws(http, track_id):
    def outcome(label, seed, reply):
        name = f"{track_id}-{label}"
        api.create(http, name, plane("particle", filter={"type": "particle", "seed": seed}))
        for item in api.line(range(6)):
            api.send(http, name, item, reply=reply)
            if reply == "full":
                cloud(http, name, limit=10)
                api.state_at(http, name, 20)
        return cloud(http, name)

    assert outcome("watched", 7, "full") == outcome("unwatched", 7, "ack") != outcome("other", 8, "ack")


def test_a_heavy_track_does_not_hold_up_a_light_one(http, url, track_id):
    """Many light requests, each sent after the last one's reply, all overtake one heavy request."""
    heavy, overtaken = f"{track_id}-heavy", 0
    api.create(http, heavy, example("growth", filter={"type": "particle", "particles": 50000}))
    api.run(http, track_id, api.plane(), api.line([0]))
    readings = measurements_of(range(1, 201), np.random.default_rng(0).uniform(0, 10, size=200))
    with httpx.Client(base_url=url, timeout=120, trust_env=False) as other, ThreadPoolExecutor(1) as pool:
        pending = pool.submit(api.send, other, heavy, readings, reply="ack")
        while overtaken < 30 and not pending.done():
            overtaken += 1
            assert api.send(http, track_id, api.line([overtaken])[0])["status"] == "accepted"
        assert not pending.done(), f"the heavy reply came before light reply {overtaken}"
        assert set(api.statuses(pending.result())) == {"accepted"}
    http.delete(api.path(heavy))
