"""The demo's targets after hours."""

import numpy as np
import pytest

from kalmand_client.simulator.scenarios.lasting import Loiter, Patrol, Room, Swing


def after(scenario, seconds, dt):
    rng = np.random.default_rng(0)
    states = scenario.start(50, rng)
    for _ in range(seconds // dt):
        states = scenario.advance(states, np.full((50, 1), float(dt)), rng)
    return states


def test_ships_stay_near_and_under_way():
    lat, lon, north, east = after(Patrol(), 6 * 3600, 20).T
    assert np.hypot((lat - 50) * 111, (lon + 8) * 72).max() < 10
    assert np.hypot(north, east) == pytest.approx(6, abs=4)


def test_the_sonar_contact_stays_within_hearing():
    x, y = after(Loiter(), 6 * 3600, 20).T[:2]
    assert np.hypot(x + 5000, y).max() < 4000


def test_the_temperature_stays_that_of_a_room():
    assert after(Room(), 48 * 3600, 60) == pytest.approx(21, abs=5)


def test_the_pendulum_keeps_swinging():
    # A linear oscillator settles at a variance of q / (2 c ω²).
    assert after(Swing(), 20, 1)[:, 0].std() == pytest.approx(np.sqrt(0.5 / 10), rel=0.3)
