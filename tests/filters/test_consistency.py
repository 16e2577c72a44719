"""On simulated truth, the errors are as large as the covariances say."""

import numpy as np
import pytest

from support import variants
from support.motion import kinematic_matrices, pendulum, radar
from support.variants import FIXED_GAIN, NONLINEAR, SINGLE_MODEL, assert_consistent, plane, run_many

GAPS = np.array([0.5, 1, 0.75, 1.5, 0.5, 1, 1.25, 0.75])


def starts(rng, config, runs):
    return rng.normal(
        config["initial"]["mean"], np.sqrt(config["initial"]["cov"]), (runs, len(config["initial"]["cov"]))
    )


def kinematic_truth(rng, config, runs):
    x, model, states = starts(rng, config, runs), config["model"], []
    for dt in GAPS:
        F, Q = kinematic_matrices(x.shape[1] // 2, 2, model["q"], dt, model.get("noise", "continuous"))
        x = x @ F.T + rng.multivariate_normal(np.zeros(len(Q)), Q, runs)
        states.append(x)
    return np.stack(states, axis=1)


def diffusion(rng, dxdt, x, densities, gaps, slices=100):
    """Heun's scheme for a stochastic differential equation."""
    states = []
    for dt in np.divide(gaps, slices):
        for _ in range(slices):
            noise = rng.normal(size=x.shape) * np.sqrt(np.multiply(densities, dt))
            slope = dxdt(x)
            x = x + (slope + dxdt(x + slope * dt + noise)) * dt / 2 + noise
        states.append(x)
    return np.stack(states, axis=1)


def assert_honest(http, track_id, config, gaps, truth, readings):
    runs = run_many(http, track_id, config | {"lag": 3}, np.cumsum(gaps), readings, reply="full")
    for step in (3, 5, 7):
        assert_consistent([run[step]["filtered"] for run in runs], truth[:, step], f"filtered {step}")
        assert_consistent([run[step]["smoothed"] for run in runs], truth[:, step - 3], f"smoothed {step - 3}")


@pytest.mark.parametrize("name", [name for name in SINGLE_MODEL if name not in FIXED_GAIN])
def test_nees_on_a_linear_problem(http, track_id, name):
    rng, config = np.random.default_rng(1), plane(name)
    truth = kinematic_truth(rng, config, 60)
    assert_honest(http, track_id, config, GAPS, truth, rng.normal(truth[..., :2], 2))


@pytest.mark.parametrize("name", FIXED_GAIN)
@pytest.mark.parametrize(("noise", "prior"), [("continuous", True), ("discrete", False)])
def test_fixed_gain_covariances_are_the_true_ones(http, track_id, name, noise, prior):
    rng, config = np.random.default_rng(2), plane(name)
    config["model"]["noise"] = noise
    truth = kinematic_truth(rng, config, 300)
    if not prior:
        del config["initial"]
    assert_honest(http, track_id, config, GAPS, truth, rng.normal(truth[..., :2], 2))


@pytest.mark.parametrize("name", NONLINEAR)
def test_nees_of_a_turn_on_a_radar_that_looks_along_the_cut(http, track_id, name):
    rng, R = np.random.default_rng(3), [25, 1e-5, 1]
    config = {
        "model": {"type": "coordinated_turn", "q": 0.5, "q_turn": 2e-5},
        "sensors": {"radar": {"type": "range_bearing", "range_rate": True, "R": R}},
        "initial": {"t": 0, "mean": [-2000, 40, 5, -15, 0.05], "cov": [25, 25, 1, 1, 1e-4]},
        "filter": NONLINEAR[name],
    }

    def dxdt(x):
        return np.column_stack([x[:, 2:4], -x[:, 4] * x[:, 3], x[:, 4] * x[:, 2], np.zeros(len(x))])

    truth = diffusion(rng, dxdt, starts(rng, config, 60), [0, 0, 0.5, 0.5, 2e-5], GAPS)
    readings = rng.normal(np.apply_along_axis(radar, 2, truth), np.sqrt(R))
    assert_honest(http, track_id, config, GAPS, truth, readings)


@pytest.mark.parametrize("name", ["ekf", "iterated", "unscented", "cubature", "gauss_hermite", "particle"])
def test_nees_of_the_pendulum(http, track_id, name):
    rng, config = np.random.default_rng(4), variants.example("pendulum", filter=NONLINEAR[name])
    truth = diffusion(rng, lambda x: pendulum(0, x.T).T, starts(rng, config, 40), [0, 0.01], GAPS / 5)
    assert_honest(http, track_id, config, GAPS / 5, truth, rng.normal(truth[..., :1], 0.05))
