import asyncio
import itertools
import time

import numpy as np
import pymap3d
import pytest
from scipy.linalg import solve_discrete_are

from kalmand_client import AsyncClient
from kalmand_client.simulator import SCENARIOS, Options, Simulation
from kalmand_client.simulator.readings import WARM_UP, arrivals
from kalmand_client.simulator.scenario import white_acceleration

FAULTS = {"jitter": 0.8, "dropouts": 0.1, "outliers": 0.03, "late": 0.1}


def readings(name="drift", **options):
    return list(itertools.chain.from_iterable(arrivals(SCENARIOS[name], Options(**options))))


def simulate(url, name, **options):
    async def main():
        async with AsyncClient(url) as client:
            return await Simulation(SCENARIOS[name], Options(**options)).run(client)

    return asyncio.run(main())


def test_white_acceleration_has_the_textbook_covariance():
    shift, kick = white_acceleration(2.0, np.full((200_000, 1), 3.0), 1, np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(shift.T, kick.T), 2 * np.array([[9, 4.5], [4.5, 3]]), rtol=0.015)


@pytest.mark.parametrize("position", [(50, -8), (-35, 179.9999), (89.9999, 10)])
def test_ships_geometry_agrees_with_pymap3d(position):
    ships, state, offset = SCENARIOS["ships"], np.array([[*position, 0.0, 0.0]]), np.array([[30.0, 40.0]])
    reading = ships.read(state, offset)
    north, east, _ = pymap3d.geodetic2ned(*reading[0], 0, *position, 0)
    np.testing.assert_allclose([north, east], offset[0], atol=1e-4)
    np.testing.assert_allclose(ships.raw_error(reading, state), offset, atol=1e-4)


def test_the_seed_fixes_the_readings_whatever_else_is_lost_or_late():
    def values(**options):
        return {(r.track, r.micros, *r.z) for r in readings("ships", steps=30, **options)}

    assert values(seed=1) == values(seed=1, late=0.5)
    assert values(seed=1) > values(seed=1, dropouts=0.5)
    assert values(seed=1).isdisjoint(values(seed=2))


def test_faults_come_at_the_rates_asked_for():
    options = Options(tracks=100, steps=WARM_UP + 200, rate=4, late_by=3, **FAULTS)
    arrived = [(now, r) for now, tick in enumerate(arrivals(SCENARIOS["drift"], options)) for r in tick]
    arrived = [(now, r) for now, r in arrived if r.step >= WARM_UP]
    delays = np.array([now - r.step for now, r in arrived])
    errors = np.array([r.z[0] - r.truth[0] for _, r in arrived])
    early = np.array([r.step - r.micros * 4e-6 for _, r in arrived])
    assert len(arrived) / 20_000 == pytest.approx(0.9, abs=0.01)
    assert np.mean(delays > 0) == pytest.approx(0.1, abs=0.01)
    assert set(delays) == {0, 1, 2, 3}
    assert np.mean(abs(errors) > 10 * 0.5) == pytest.approx(0.03, abs=0.005)
    assert (early.min(), early.max()) == pytest.approx((0, 0.8), abs=0.001)


@pytest.mark.parametrize(
    "options", [{"tracks": 0}, {"rate": 0}, {"late": 1.5}, {"jitter": np.nan}, {"prefix": "a/"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        Options(**options)


@pytest.mark.parametrize("name", ["ships", "falling-body", "drift"])
def test_estimates_are_consistent_and_better_than_the_readings_despite_faults(url, track_id, name):
    score = simulate(url, name, tracks=40, steps=400, prefix=track_id, **FAULTS)
    assert score.smoothed.rmse < score.filtered.rmse < score.raw.rmse
    # Errors stay correlated for up to 20 steps, which leaves some 600 independent samples: 15 % is 3 sd.
    assert score.filtered.nees == pytest.approx(score.filtered.dims, rel=0.15)
    assert score.smoothed.nees == pytest.approx(score.smoothed.dims, rel=0.15)
    assert set(score.statuses) == {"accepted", "reordered", "outlier"}


def test_the_errors_are_those_of_the_riccati_equation(url, track_id):
    score = simulate(url, "drift", tracks=40, steps=500, prefix=track_id)
    predicted = solve_discrete_are([[1]], [[1]], [[0.002]], [[0.25]])[0, 0]
    assert score.raw.rmse == pytest.approx(0.5, rel=0.02)
    assert score.raw.nees == pytest.approx(1, rel=0.04)
    assert score.filtered.rmse == pytest.approx(np.sqrt(predicted - 0.002), rel=0.05)
    assert (score.filtered.count, score.smoothed.count) == (40 * (500 - WARM_UP), 40 * (490 - WARM_UP))


def test_a_second_run_gives_the_same_over_either_transport(url, track_id):
    options = {"tracks": 3, "steps": 60, "prefix": track_id, **FAULTS}
    first = simulate(url, "ships", **options)
    second = simulate(url, "ships", transport="http", batch=7, **options)
    assert first.statuses == second.statuses
    assert first.smoothed.rmse == pytest.approx(second.smoothed.rmse)


def test_a_run_that_spans_days_is_not_in_the_future(url, track_id):
    assert simulate(url, "drift", tracks=1, steps=300, rate=0.001, prefix=track_id).statuses == {
        "accepted": 300
    }


def test_real_time_keeps_to_the_clock(url, track_id):
    started = time.time()
    score = simulate(url, "drift", tracks=2, steps=21, rate=50, realtime=True, prefix=track_id)
    assert time.time() - started >= 0.4
    assert score.statuses == {"accepted": 42}
