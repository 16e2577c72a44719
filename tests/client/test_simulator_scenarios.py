"""The truth of the nonlinear scenarios, against SciPy's integrator and plain geometry."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

from kalmand_client.simulator import SCENARIOS, Comparison, Options, Simulation
from kalmand_client.simulator.readings import arrivals
from kalmand_client.simulator.scenarios.aircraft import ENDS, LEGS
from kalmand_client.simulator.scenarios.pendulum import Pendulum

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
NONLINEAR = ["aircraft", "bearings-only", "pendulum", "growth"]


def readings(name, **options):
    return list(itertools.chain.from_iterable(arrivals(SCENARIOS[name], Options(**options))))


@pytest.mark.parametrize("name", NONLINEAR)
def test_the_example_is_the_config_of_the_scenario(name):
    example = EXAMPLES / f"{name.replace('-', '_')}.json"
    assert json.loads(example.read_text()) == SCENARIOS[name].config()


def test_the_aircraft_flies_its_legs_and_ends_the_lap_where_it_began():
    def slope(_, state, turn_rate, acceleration):
        vx, vy = state[2:]
        along = acceleration / np.hypot(vx, vy)
        return [vx, vy, along * vx - turn_rate * vy, along * vy + turn_rate * vx]

    aircraft, rng = SCENARIOS["aircraft"], np.random.default_rng(0)
    start = aircraft.start(1, rng)
    expected = start[0, :4]
    for (seconds, degrees, acceleration), end in zip(LEGS, ENDS, strict=True):
        arguments = (np.radians(degrees), acceleration)
        times = [seconds / 3, seconds]
        part, expected = solve_ivp(
            slope, (0, seconds), expected, t_eval=times, args=arguments, rtol=1e-11
        ).y.T
        flown = aircraft.advance(start, np.array([[end - 2 * seconds / 3]]), rng)
        np.testing.assert_allclose(flown[0, :4], part, atol=1e-3)
    np.testing.assert_allclose(expected, start[0, :4], atol=1e-3)
    np.testing.assert_allclose(aircraft.advance(start, np.array([[3 * ENDS[-1]]]), rng), start, atol=1e-6)


def test_bearings_are_taken_from_the_origin_sent_and_cross_the_cut():
    taken = readings("bearings-only", tracks=20, steps=200, jitter=0.5)
    x, y = np.array([r.truth[:2] - r.origin for r in taken]).T
    z = np.array([r.z[0] for r in taken])
    errors = (z - np.arctan2(y, x) + np.pi) % (2 * np.pi) - np.pi
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.02, rel=0.04)
    assert (z.min(), z.max()) == pytest.approx((-np.pi, np.pi), abs=0.01)
    assert np.ptp([r.origin for r in taken], axis=0) == pytest.approx([2000, 2000], rel=0.01)


def test_the_pendulum_swings_as_its_equation_says():
    pendulum = Pendulum()
    pendulum.q = 0
    swung = pendulum.advance(np.array([[2.5, 0.0]] * 2), np.array([[0.7], [3.0]]), np.random.default_rng(0))
    expected = solve_ivp(
        lambda _, s: [s[1], -10 * np.sin(s[0]) - 0.5 * s[1]],
        (0, 3),
        [2.5, 0],
        t_eval=[0.7, 3],
        rtol=1e-11,
        atol=1e-11,
    )
    np.testing.assert_allclose(swung, expected.y.T, atol=1e-6)


def test_a_jostled_pendulum_settles_to_the_variances_of_the_lyapunov_equation():
    pendulum = Pendulum()
    states = pendulum.advance(np.zeros((4000, 2)), np.full((4000, 1), 10.0), np.random.default_rng(0))
    expected = solve_continuous_lyapunov([[0, 1], [-10, -0.5]], -np.diag([0, 0.01]))
    np.testing.assert_allclose(states.var(axis=0), np.diag(expected), rtol=0.08)


def test_the_growth_model_counts_its_steps_whatever_the_rate():
    assert [r.micros for r in readings("growth", tracks=1, steps=3, rate=50)] == [0, 10**6, 2 * 10**6]
    with pytest.raises(ValueError, match="jitter must be 0"):
        Simulation(SCENARIOS["growth"], Options(jitter=0.5))


@pytest.mark.parametrize("name", SCENARIOS)
def test_compared_filters_have_tracks_of_their_own(name):
    comparison = Comparison(SCENARIOS[name], Options(tracks=2))
    ids = {track for simulation in comparison.simulations for track in simulation.track_ids}
    assert len(ids) == 2 * len(SCENARIOS[name].compared)
