"""Real ships: 8,254 AIS reports through a durable server, with a subscriber listening."""

import csv
import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymap3d

from support import api

JUMP = 8209 - 2  # The file's line 8209, after the header and counting from zero.
END = "end-of-stream"


def read_reports(shared_data):
    with (shared_data / "ais_solent" / "solent.csv").open(newline="") as file:
        return [
            {
                "track": int(row["MMSI"]),
                "t": row["Time"],
                "z": [float(row["Latitude_degrees"]), float(row["Longitude_degrees"])],
            }
            for row in csv.DictReader(file)
        ]


def metres_apart(estimate, position):
    return np.linalg.norm(pymap3d.geodetic2enu(*estimate["mean"][:2], 0, *position, 0))


def stream(server, reports):
    """The Results, and the last update that a subscriber saw of each ship."""
    frames = [reports[start : start + 100] for start in range(0, len(reports), 100)]
    with (
        ThreadPoolExecutor(1) as pool,
        api.socket(server.url, "/v1/subscribe") as subscriber,
        api.socket(server.url, "/v1/ingest?profile=gps", max_queue=None) as ingest,
    ):
        updates = pool.submit(api.updates_until, subscriber, lambda update: update["track"] == END)
        for frame in frames:
            ingest.send(json.dumps(frame))
        results = [result for _ in frames for result in api.receive(ingest)]
        api.send(server.http, END, {"z": 0})
        latest = {update["track"]: api.pick(update) for update in updates.result() if update["track"] != END}
    server.http.delete(api.path(END))
    return results, latest


def test_the_solent_survives_a_wild_fix_duplicates_and_kill_9(start_server, shared_data, tmp_path):
    reports, server = read_reports(shared_data), start_server(tmp_path)
    results, seen = stream(server, reports)
    assert [result["track"] for result in results] == [str(report["track"]) for report in reports]
    ships = api.track_ids(server.http)
    assert len(ships) == 84
    assert seen == {result["track"]: api.pick(result) for result in results}

    tally = Counter(api.statuses(results))
    assert (len(results), tally["duplicate"], tally["rejected"], tally["reordered"]) == (8254, 2, 0, 0)
    assert tally["outlier"] < 0.02 * len(results)
    counts = {ship: api.track(server.http, ship)["counts"] for ship in ships}
    assert sum(map(Counter, counts.values()), Counter()) == tally
    before = {ship: api.beliefs(server.http, ship) for ship in ships}
    assert sum(len(beliefs["filtered history"]) for beliefs in before.values()) == 8254 - 2

    jump, moored = results[JUMP], [50.8141, -1.0923333]
    assert (jump["track"], jump["status"]) == ("245188000", "outlier")
    assert 3.8e6 < np.hypot(*jump["innovation"]["residual"]) < 4e6
    [following] = [result for result in results[JUMP + 1 :] if result["track"] == jump["track"]]
    assert following["status"] == "accepted"
    for estimate in (
        jump["filtered"],
        following["filtered"],
        api.state_at(server.http, jump["track"], jump["t"]),
    ):
        assert metres_apart(estimate, moored) < 10
        assert np.hypot(*estimate["mean"][2:4]) < 0.5

    server.kill()
    http = start_server(tmp_path).http
    assert {ship: api.beliefs(http, ship) for ship in api.track_ids(http)} == before
    assert {ship: api.track(http, ship)["counts"] for ship in ships} == counts
