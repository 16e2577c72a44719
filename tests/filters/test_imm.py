import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from support import api
from support.compare import assert_histories
from support.motion import arc, kinematic_matrices, radar
from support.oracle import Gaussian, Oracle
from support.variants import assert_close, field_of, measurements_of, plane, run_many

CRUISE = {"type": "constant_velocity", "dims": 2, "q": 0.1}
THRUST = {"type": "constant_acceleration", "dims": 2, "q": 2}
TURN = {"type": "coordinated_turn", "q": 0.5, "q_turn": 2e-4}


def test_identical_modes_equal_the_kalman_filter(http, track_id):
    config = plane("kalman", filter={"type": "imm", "models": [api.plane()["model"]]})
    measurements = api.line([0.5, 1.25, 3, 3.5, 6, 7])
    results = api.run(http, track_id, config, measurements)
    assert_histories(http, track_id, Oracle(config, measurements))
    assert_allclose([result["mode_probabilities"] for result in results], 0.5)


def merged(weights, means, covs):
    mean = weights @ means
    return mean, np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)


def test_it_equals_the_recursion_of_blom_and_bar_shalom(http, track_id):
    """Modes switch as a Markov process in continuous time, so each gap has its own transition matrix."""
    model, densities, sojourn = api.plane()["model"], [0.5, 0.01, 30], 6
    others = [model | {"q": q} for q in densities[1:]]
    config = plane("kalman", filter={"type": "imm", "models": others, "sojourn": sojourn})
    times = [0.5, 1.25, 3, 3.5, 6, 7, 7.5, 9, 10]
    readings = [[3 * t + max(t - 6, 0) ** 2 * 3, 10 - t] for t in times]
    api.create(http, track_id, config)
    results = api.send(http, track_id, measurements_of(times, readings), reply="filtered")

    H, rates = np.eye(2, 4), (np.ones((3, 3)) - 3 * np.eye(3)) / (2 * sojourn)
    weights = np.full(3, 1 / 3)
    means, covs = np.array([config["initial"]["mean"]] * 3), np.array([np.diag(config["initial"]["cov"])] * 3)
    for result, z, dt in zip(results, readings, np.diff(times, prepend=0), strict=True):
        modes = []
        for q, arrivals in zip(densities, expm(rates * dt).T * weights, strict=True):
            x, P = merged(arrivals / arrivals.sum(), means, covs)
            F, Q = kinematic_matrices(2, 2, q, dt)
            x, P = F @ x, F @ P @ F.T + Q
            S = H @ P @ H.T + 4 * np.eye(2)
            K, evidence = P @ H.T @ np.linalg.inv(S), arrivals.sum() * multivariate_normal(H @ x, S).pdf(z)
            modes.append((evidence, x + K @ (z - H @ x), P - K @ S @ K.T))
        evidence, means, covs = map(np.array, zip(*modes, strict=True))
        weights = evidence / evidence.sum()
        assert_allclose(result["mode_probabilities"], weights, atol=1e-9)
        assert_close(result["filtered"], Gaussian(result["t"], *merged(weights, means, covs)), 1e-8)
        assert result["innovation"]["log_likelihood"] == pytest.approx(np.log(evidence.sum()))
    assert api.track(http, track_id)["mode_probabilities"] == results[-1]["mode_probabilities"]


def test_smoothing_is_near_the_sum_over_every_sequence_of_modes(http, track_id):
    model, densities, sojourn = {"type": "constant_velocity", "dims": 1}, [0.01, 10], 8
    config = {
        "model": model | {"q": densities[0]},
        "sensors": {"s": {"type": "position", "R": 1}},
        "initial": {"t": 0, "mean": [0, 1], "cov": 1},
        "filter": {"type": "imm", "models": [model | {"q": densities[1]}], "sojourn": sojourn},
    }
    times = np.arange(1.0, 11)
    z = np.random.default_rng(0).normal(times + 6 * np.maximum(times - 5, 0))
    api.run(http, track_id, config, measurements_of(times, z[:, None]))

    stay, paths = (1 + np.exp(-2 / sojourn)) / 2, []
    F, unit = kinematic_matrices(2, 1, 1, 1)
    reach = np.array(
        [[np.linalg.matrix_power(F, k - j)[0] * (j <= k) for j in range(11)] for k in range(1, 11)]
    )
    for modes in itertools.product(densities, repeat=10):
        prior = np.einsum("kja,jab,ljb->kl", reach, [np.eye(2), *(q * unit for q in modes)], reach)
        chance = np.prod([stay if a == b else 1 - stay for a, b in itertools.pairwise(modes)])
        gain = prior @ np.linalg.inv(prior + np.eye(10))
        evidence = chance * multivariate_normal(times, prior + np.eye(10)).pdf(z)
        paths.append((evidence, times + gain @ (z - times), gain))
    evidence, means, covs = map(np.array, zip(*paths, strict=True))
    mean, cov = merged(evidence / evidence.sum(), means, covs)
    smoothed = api.history(http, track_id, kind="smoothed")
    assert (np.abs([row["mean"][0] for row in smoothed] - mean) < 0.3 * np.sqrt(np.diag(cov))).all()
    assert_allclose([row["cov"][0][0] for row in smoothed], np.diag(cov), rtol=0.3)


def flight():
    """Every two seconds: straight, a left turn, straight, gathering speed, and straight again."""
    x, states = np.array([-9000.0, 3000, 0, -120]), []
    for steps, rate, thrust in [(20, 0, 0), (15, 0.06, 0), (20, 0, 0), (10, 0, 5), (20, 0, 0)]:
        for _ in range(steps):
            push = thrust * x[2:] / np.hypot(*x[2:])
            x = arc(np.r_[x, rate], 2)[:4] + np.r_[2 * push, 2 * push]
            states.append(x)
    return 2 * np.arange(len(states)), np.array(states)


def test_it_beats_each_of_its_models_on_a_manoeuvring_aircraft(http, track_id):
    (times, truth), noise = flight(), np.array([20, 0.003])
    exact = np.array([radar(x)[:2] for x in truth])
    readings = np.random.default_rng(0).normal(exact, noise, size=(8, *exact.shape))
    sensors = {"radar": {"type": "range_bearing", "R": (noise**2).tolist()}}

    def fly(label, model, **fields):
        return run_many(
            http, f"{track_id}-{label}", {"model": model, "sensors": sensors} | fields, times, readings
        )

    def rmse(means):
        return np.sqrt(np.mean((np.array(means)[:, 3:, :2] - truth[3:, :2]) ** 2))

    mixed = fly("imm", CRUISE, filter={"type": "imm", "models": [THRUST, TURN], "sojourn": 40})
    alone = [rmse(field_of(fly(model["type"], model))) for model in (CRUISE, THRUST, TURN)]
    assert rmse(field_of(mixed)) < min(alone)
    histories = [api.history(http, f"{track_id}-imm-{run}", kind="smoothed") for run in range(8)]
    assert rmse([[row["mean"] for row in rows] for rows in histories]) < 0.65 * rmse(field_of(mixed))

    probabilities = np.array([[result["mode_probabilities"] for result in run] for run in mixed])
    assert_allclose(probabilities.sum(axis=2), 1)
    assert probabilities.mean(axis=0)[[18, 33, 63, 84]].argmax(axis=1).tolist() == [0, 2, 1, 0]


@pytest.mark.parametrize(("first", "size"), [(0, 4), (1, 6), (2, 5)])
def test_estimates_are_in_the_state_of_the_first_model(http, track_id, first, size):
    models = [CRUISE, THRUST, TURN]
    config = api.plane(model=models.pop(first), filter={"type": "imm", "models": models})
    last = api.run(http, track_id, config, api.line(range(25)))[-1]
    assert len(api.track(http, track_id)["states"]) == size
    for estimate in [*api.pick(last).values(), *api.history(http, track_id, kind="smoothed")]:
        t = estimate["t"]
        assert_allclose(estimate["mean"], [3 * t - 1, 10.5 - t, 3, -1, 0, 0][:size], atol=2.5)


@pytest.mark.parametrize("gated", [True, False], ids=["gated", "ungated"])
def test_a_reading_that_no_mode_explains_is_survived(http, track_id, gated):
    """A turn needs the gate, since a wild reading can alias its rate to a whole turn a step."""
    config = plane("imm", gate=0.9999) if gated else plane("imm", filter={"type": "imm", "models": [THRUST]})
    measurements = api.line(range(50))
    measurements[10]["z"][0] += 3000
    results = api.run(http, track_id, config, measurements)
    assert results[10]["status"] == ("outlier" if gated else "accepted")
    assert_allclose([sum(result["mode_probabilities"]) for result in results], 1)
    assert_allclose(results[-1]["filtered"]["mean"], [146, -38.5, 3, -1], atol=3)
