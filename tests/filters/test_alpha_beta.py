import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from support import api
from support.motion import kinematic_matrices
from support.oracle import Gaussian, Oracle
from support.variants import assert_all_close, assert_close, example, measurements_of

KINDS = {2: ("constant_velocity", "alpha_beta"), 3: ("constant_acceleration", "alpha_beta_gamma")}
orders = pytest.mark.parametrize("order", KINDS)


def config_of(order, q=1, noise="discrete", R=1, **gains):
    config = example("alpha_beta")
    config["model"] |= {"type": KINDS[order][0], "q": q, "noise": noise}
    config["sensors"]["position"]["R"] = R
    return config | {"filter": {"type": KINDS[order][1], **gains}}


def gains_used(http, track_id, config, dt):
    """α, β and γ, from how far a reading of 1 moves a state of zeros after a gap unlike the earlier ones."""
    measurements = measurements_of([0, 1, 2, 3, 4, 4 + dt], [0, 0, 0, 0, 0, 1])
    mean = api.run(http, track_id, config, measurements)[-1]["filtered"]["mean"]
    return mean * float(dt) ** np.arange(len(mean))


def riccati_gain(order, q, noise, R, dt):
    F, Q = kinematic_matrices(order, 1, q, dt, noise)
    P = solve_discrete_are(F.T, np.eye(order, 1), Q, R)
    return P[0] / (P[0, 0] + R)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (1, [0.75, 0.5]),
        (1, [0.864318, 0.797962, 0.368350]),
        (0.1, [0.36, 0.08]),
        (0.1, [0.604759, 0.275754, 0.062868]),
    ],
)
def test_the_gains_of_a_tracking_index(http, track_id, index, expected):
    gains = gains_used(http, track_id, config_of(len(expected), q=index**2), dt=1)
    assert_allclose(gains, expected, rtol=0, atol=5e-7)
    if len(gains) == 3:
        assert gains[2] == pytest.approx(gains[1] ** 2 / (2 * gains[0]), rel=1e-9)


@orders
@pytest.mark.parametrize("noise", ["continuous", "discrete"])
def test_steady_gains_solve_the_riccati_equation_of_each_gap(http, track_id, order, noise):
    for dt in (0.02, 0.4, 3, 15):
        gains = gains_used(http, f"{track_id}-{dt}", config_of(order, 0.7, noise, R=5), dt)
        assert_allclose(gains, riccati_gain(order, 0.7, noise, 5, dt) * dt ** np.arange(order), rtol=1e-6)


@pytest.mark.parametrize("expected", [[0.75, 0.5], [0.604759, 0.275754, 0.062868]])
def test_alpha_alone_gives_the_other_steady_gains(http, track_id, expected):
    config = config_of(len(expected), q=40, alpha=expected[0])
    assert_allclose(gains_used(http, track_id, config, dt=2), expected, rtol=0, atol=2e-6)


@orders
@pytest.mark.parametrize("fixed", [True, False], ids=["fixed", "steady"])
def test_estimates_equal_the_recursion_and_its_fusion_with_later_readings(http, track_id, order, fixed):
    gains = dict(zip(["alpha", "beta", "gamma"][:order], [0.6, 0.3, 0.05], strict=False)) if fixed else {}
    config = config_of(order, 0.7, "continuous", R=5, **gains)
    config["initial"] = {"t": 0, "mean": [1] * order, "cov": 3}
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.integers(3, 20, size=9)) / 10
    measurements = measurements_of(times, rng.normal(times, 2))
    api.run(http, track_id, config, measurements)

    x, P, filtered, smoothed = np.ones(order), 3 * np.eye(order), [], []
    for step, (item, dt) in enumerate(zip(measurements, np.diff(times, prepend=0), strict=True)):
        F, Q = kinematic_matrices(order, 1, 0.7, dt)
        K = [*gains.values()] / dt ** np.arange(order) if fixed else riccati_gain(order, 0.7, "", 5, dt)
        kept = np.eye(order) - np.outer(K, np.eye(order)[0])
        x, P = kept @ F @ x + K * item["z"], kept @ (F @ P @ F.T + Q) @ kept.T + 5 * np.outer(K, K)
        filtered.append(Gaussian(item["t"], x, P))
        rest = [{"t": item["t"], "z": None}, *measurements[step + 1 :]]
        smoothed.append(Oracle(config | {"initial": {"mean": x, "cov": P}}, rest).smoothed(0))
    assert_all_close(api.history(http, track_id), filtered, 1e-8, "filtered")
    assert_all_close(api.history(http, track_id, kind="smoothed"), smoothed, 1e-8, "smoothed")


@orders
def test_the_first_readings_start_it_and_a_gap_of_zero_takes_the_kalman_gain(http, track_id, order):
    config, times = config_of(order, alpha=0.3), [0, 0, 1.5, 2][: order + 1]
    measurements = measurements_of([*times, times[-1]], [3, 4, 8, 11, 10][: order + 2])
    results = api.run(http, track_id, config, measurements)
    for count in (order + 1, order + 2):
        assert_close(results[count - 1]["filtered"], Oracle(config, measurements[:count]).filtered(), 1e-8)


def test_each_axis_counts_the_gap_from_its_own_last_reading(http, track_id):
    config = config_of(2, alpha=0.5, beta=0.2)
    config["model"]["dims"] = 2
    readings = [[0, 0], [0, 0], [0, 0], [0, None], None, [1, 1]]
    last = api.run(http, track_id, config, [{"t": t, "z": z} for t, z in enumerate(readings)])[-1]
    assert_allclose(last["filtered"]["mean"], [0.5, 0.5, 0.2 / 2, 0.2 / 3])
