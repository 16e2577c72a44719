"""Filling a store, and what must hold once it is full."""

import math

from support import api

CONFIG = api.plane(lag=0, window=4)
TRACKS = [f"{fleet}-{number}" for fleet in ("bus", "tram") for number in range(4)]
ROUTE = "/v1/measurements?reply=ack"


def batch(start, count=250):
    """The readings and their noise are uneven, so that history takes its usual room."""
    times = range(start, start + count)
    return [
        {"track": it, "t": t, "z": [math.sin(t), math.cos(t)], "R": 4 + math.sin(t)}
        for t in times
        for it in TRACKS
    ]


def store(http):
    return api.body(http.get("/v1/status"))["store"]


def create(http):
    for name in TRACKS:
        http.put(api.path(name), json=CONFIG).raise_for_status()


def fill(http, start=0):
    """Returns the time up to which everything was acknowledged."""
    for t in range(start, start + 500_000, 250):
        reply = http.post(ROUTE, json=batch(t))
        if reply.status_code != 200:
            assert "The store is full" in api.problem(reply, 503)["detail"]
            return t
    raise AssertionError("it never fills up")


def fill_for_good(http, start=0):
    """A store that has just refused may find some more room, when it trims its log."""
    t = [fill(http, start)]

    def stays_full():
        t.append(fill(http, t[-1]))
        return len(t) > 25 and t[-1] == t[-25] and http.get("/readyz").status_code == 503

    api.wait_until(stays_full, 120)
    return t[-1]


def assert_full_but_readable(http, acknowledged):
    assert "The store is full" in api.problem(http.get("/readyz"), 503)["detail"]
    assert http.get("/readyz?full=true").status_code == 200
    api.wait_until(lambda: store(http)["full"])
    assert "kalmand_store_full 1" in http.get("/metrics").text
    for name in api.track_ids(http):
        assert api.track(http, name)["filtered"]["t"] >= acknowledged - 1
    assert [it["t"] for it in api.history(http, TRACKS[0], to=2)] == [0, 1, 2]


def assert_writes_resume(http, t):
    api.wait_until(lambda: http.get("/readyz").status_code == 200, 120)
    reading = {"track": TRACKS[0], "t": t + 1000, "z": [0, 0]}
    api.wait_until(lambda: http.post(ROUTE, json=reading).status_code == 200)
    assert api.track(http, TRACKS[0])["filtered"]["t"] == t + 1000


def shorten(http):
    for name in api.track_ids(http):
        assert api.body(http.patch(api.path(name), json={"retention": 10}))["config"]["retention"] == 10
