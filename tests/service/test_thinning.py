"""History thinned to a width, against picking the same steps from the whole of it by hand."""

import itertools

import numpy as np
import pytest

from support import api

SENSORS = {"gps": {"type": "position", "R": 4}, "log": {"type": "velocity", "R": 1}}


def voyage(count, start=-500, seed=0):
    """Uneven steps on both sides of zero, with a long silence, outliers, and some steps of two readings."""
    rng = np.random.default_rng(seed)
    t = (start + np.cumsum(rng.uniform(0.2, 1.8, count)) + 1e5 * (np.arange(count) > count // 2)).round(3)
    z = np.cumsum(np.cumsum(rng.normal(0, 0.1, (count, 2)), axis=0), axis=0) + rng.normal(0, 2, (count, 2))
    z[rng.integers(20, count, 15)] += 300
    sent = [{"t": a, "z": b, "sensor": "gps"} for a, b in zip(t.tolist(), z.tolist(), strict=True)]
    return sorted(
        sent + [{"t": a, "z": [None, None], "sensor": "log"} for a in t[::7].tolist()], key=lambda it: it["t"]
    )


def send(http, track_id, readings):
    for start in range(0, len(readings), 8000):
        api.send(http, track_id, readings[start : start + 8000], reply="ack")


def by_hand(steps, width):
    ticks = [round(step["t"] * 1e6) for step in steps]
    size = next(2**k for k in itertools.count() if len({t // 2**k for t in ticks}) <= width)

    def worst(step, outlier):
        own = [it["nis"] for it in step["readings"] if (it["status"] == "outlier") == outlier]
        return max((it for it in own if it is not None), default=-1)

    scores = [lambda step, i=i, sign=sign: sign * step["mean"][i] for i in range(4) for sign in (1, -1)]
    scores += [lambda step: worst(step, True), lambda step: worst(step, False)]
    kept = []
    for _, group in itertools.groupby(steps, lambda step: round(step["t"] * 1e6) // size):
        bucket = list(group)
        times = {bucket[0]["t"], bucket[-1]["t"]} | {max(bucket, key=score)["t"] for score in scores}
        kept += [step for step in bucket if step["t"] in times]
    return {"items": kept, "next": None, "bucket": size / 1e6 if len(kept) < len(steps) else None}


def thinned(http, track_id, **params):
    return api.body(http.get(api.path(track_id, "/history"), params={"readings": True} | params))


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_each_bucket_keeps_its_ends_its_peaks_and_its_worst_outlier(http, track_id, kind):
    api.create(http, track_id, api.plane(sensors=SENSORS, gate=0.9999))
    assert thinned(http, track_id, kind=kind, width=9) == {"items": [], "next": None, "bucket": None}
    send(http, track_id, voyage(5000))
    steps = api.history(http, track_id, kind=kind, readings=True, limit=10_000)
    for width in (2, 37, 2000):
        assert thinned(http, track_id, kind=kind, width=width) == by_hand(steps, width)
    assert thinned(http, track_id, kind=kind, width=300, last=200)["items"] == steps[-200:]
    rows = http.get(api.path(track_id, "/history"), params={"kind": kind, "width": 37, "format": "csv"}).text
    assert len(rows.splitlines()) == 1 + len(by_hand(steps, 37)["items"])


def test_a_long_track_gives_the_same_from_its_outline_as_it_grows_and_changes(start_server, tmp_path):
    http = start_server(tmp_path, env={"KALMAND_CHECKPOINT_EVERY": "5000"}).http
    api.create(http, "ship", api.plane(sensors=SENSORS, gate=0.9999))
    readings = voyage(40_000)
    late = readings.pop(5000)

    def check():
        steps = api.history(http, "ship", readings=True, limit=100_000)
        for first, last, width in ((0, -1, 200), (1234, -777, 150), (3000, 3900, 100)):
            span = {"from": steps[first]["t"], "to": steps[last]["t"]} if first else {}
            assert thinned(http, "ship", width=width, **span) == by_hand(
                steps[first : last + 1 or None], width
            )

    send(http, "ship", readings[:22_000])
    check()
    send(http, "ship", readings[22_000:])
    check()
    assert api.send(http, "ship", late | {"sensor": "gps", "z": [1e4, 1e4]})["status"] == "backfilled"
    seen = [it["z"] for step in thinned(http, "ship", width=200)["items"] for it in step["readings"]]
    assert [1e4, 1e4] in seen


@pytest.mark.parametrize("width", [1, 2001, "wide"])
def test_a_wrong_width_is_named(http, track_id, width):
    api.create(http, track_id, api.plane())
    assert (
        "width"
        in api.problem(http.get(api.path(track_id, "/history"), params={"width": width}), 422)["detail"]
    )
