"""Tracks far longer than the window, whose past lives in storage, against statsmodels."""

import pytest

from support import api, series
from support.cases import shuffled
from support.compare import TOLERANCE, assert_gaussian


def assert_rows(rows, expected):
    assert len(rows) == len(expected)
    for row, gaussian in zip(rows, expected, strict=True):
        assert_gaussian(row, gaussian)


@pytest.mark.parametrize("storage", ["memory", "sqlite"])
def test_a_long_shuffled_track_agrees_with_statsmodels(start_server, tmp_path, storage):
    folder = tmp_path if storage == "sqlite" else None
    http = start_server(folder, env={"KALMAND_CHECKPOINT_EVERY": "150"}).http
    measurements, expected = series.long_series(1500, seed=4)
    # Steps without a reading are left out, so that the reference also knows states between steps.
    unsent = [k for k, item in enumerate(measurements) if item["z"] == [None, None] and 0 < k < 1499]
    sent = [k for k in range(1500) if k not in unsent]
    arrivals = shuffled([measurements[k] for k in sent], seed=4, reach=20)
    api.create(http, "long", series.CONFIG)
    for start in range(0, len(arrivals), 70):
        results = api.send(http, "long", arrivals[start : start + 70])
        assert set(api.statuses(results)) <= {"accepted", "reordered"}

    track = api.track(http, "long")
    assert_gaussian(track["filtered"], expected["filtered"][-1])
    assert_gaussian(track["smoothed"], expected["smoothed"][sent[-11]])
    assert track["log_likelihood"] == pytest.approx(expected["log_likelihood"], rel=TOLERANCE)
    span = {"from": measurements[sent[400]]["t"], "to": measurements[sent[450]]["t"]}
    for kind in ("filtered", "smoothed"):
        rows = [expected[kind][k] for k in sent]
        assert_rows(api.history(http, "long", kind=kind, limit=333), rows)
        assert_rows(api.history(http, "long", kind=kind, limit=7, **span), rows[400:451])
    for k in [0, 700, 1499, *unsent]:
        assert_gaussian(api.state_at(http, "long", measurements[k]["t"]), expected["smoothed"][k])
    assert [len(page) for page in api.pages(http, api.path("long", "/history"))] == [1000, len(sent) - 1000]


def test_a_long_lag_is_still_the_exact_smoother(http, track_id):
    measurements, expected = series.long_series(300, seed=6)
    results = api.run(http, track_id, series.CONFIG | {"lag": 100}, measurements)
    assert_rows([result["filtered"] for result in results], expected["filtered"])
    assert [result["smoothed"] is None for result in results] == [True] * 100 + [False] * 200
    assert_gaussian(results[-1]["smoothed"], expected["smoothed"][-101])
