"""The same readings through several filters of a real service."""

import asyncio

import pytest

from kalmand_client import AsyncClient, Client, KalmandError
from kalmand_client.simulator import SCENARIOS, Comparison, Options


def compare(url, name, filters=(), **options):
    async def main():
        async with AsyncClient(url) as client:
            return await Comparison(SCENARIOS[name], Options(**options), filters).run(client)

    return asyncio.run(main())


def test_imm_beats_each_of_its_models_on_the_aircraft(url, track_id):
    aircraft = SCENARIOS["aircraft"]
    modes = [aircraft.config()["model"], *aircraft.config()["filter"]["models"]]
    names = [mode["type"] for mode in modes]
    assert [aircraft.variants()[name]["model"] for name in names] == modes

    scores = compare(url, "aircraft", ["imm", *names, "ekf"], tracks=10, prefix=track_id)
    assert all(score.statuses == {"accepted": 3000} for score in scores.values())
    imm = scores.pop("imm")
    assert imm.filtered.rmse < min(score.filtered.rmse for score in scores.values())
    assert imm.smoothed.rmse < imm.filtered.rmse < imm.raw.rmse


def test_each_filter_gets_the_same_readings(url, track_id):
    faults = {"jitter": 0.5, "dropouts": 0.1, "late": 0.1}
    scores = compare(url, "drift", ["kalman", "ekf"], tracks=3, steps=60, prefix=track_id, **faults)
    assert scores["ekf"].raw == scores["kalman"].raw
    assert scores["ekf"].smoothed.rmse == pytest.approx(scores["kalman"].smoothed.rmse, rel=1e-8)


def test_filters_share_the_clock_in_real_time(url, track_id):
    scores = compare(
        url, "drift", ["kalman", "ekf"], tracks=2, steps=10, rate=50, realtime=True, prefix=track_id
    )
    assert [score.statuses for score in scores.values()] == [{"accepted": 20}] * 2


def test_the_particle_filter_beats_the_ekf_on_the_growth_model(url, track_id):
    scores = compare(url, "growth", ["ekf", "particle"], tracks=40, steps=50, prefix=track_id)
    assert scores["particle"].filtered.rmse == pytest.approx(4.7, rel=0.15)
    assert scores["ekf"].filtered.rmse > 3 * scores["particle"].filtered.rmse


@pytest.mark.parametrize(("name", "filter"), [("pendulum", "ekf"), ("bearings-only", "particle")])
def test_nonlinear_scenarios_are_tracked_with_honest_covariances(url, track_id, name, filter):
    score = compare(url, name, [filter], tracks=40, steps=100, jitter=0.5, prefix=track_id)[filter]
    assert score.statuses == {"accepted": 4000}
    assert score.smoothed.rmse < score.filtered.rmse
    # At worst, a track's errors are correlated over its whole run: 40 samples of χ²(4), so 30 % is 2.7 sd.
    assert score.filtered.nees == pytest.approx(score.filtered.dims, rel=0.3)


def test_a_filter_that_the_service_refuses_stops_the_run_before_any_reading(url, track_id):
    with pytest.raises(KalmandError, match="ekf"):
        compare(url, "aircraft", ["ukf", "kalman"], tracks=1, prefix=track_id)
    with Client(url) as client:
        assert client.track(f"{track_id}ukf-001").filtered is None
