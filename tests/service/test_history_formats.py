"""History as CSV and GeoJSON holds what the JSON does."""

import csv
import io

import numpy as np
import pytest

from support.api import body, create, line, path, plane, problem, send


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_csv_pages_follow_their_links(http, track_id, kind):
    create(http, track_id, plane())
    send(http, track_id, line(range(12)))
    query = {"kind": kind, "from": 1}
    expected = body(http.get(path(track_id, "/history"), params=query))["items"]
    pages = [http.get(path(track_id, "/history"), params=query | {"format": "csv", "limit": 5})]
    while "next" in pages[-1].links:
        pages.append(http.get(pages[-1].url.join(pages[-1].links["next"]["url"])))
    assert [page.headers["content-type"] for page in pages] == ["text/csv; charset=utf-8"] * 3
    rows = [row for page in pages for row in csv.DictReader(io.StringIO(page.text))]
    assert ",".join(rows[0]) == "track,t,x,y,vx,vy,x_sd,y_sd,vx_sd,vy_sd"
    assert [[float(cell) for cell in list(row.values())[1:]] for row in rows] == [
        [it["t"], *it["mean"], *np.sqrt(np.diag(it["cov"]))] for it in expected
    ]


def test_geojson_puts_longitude_first(http, track_id):
    send(http, track_id, [{"t": t, "z": [50 + t * 1e-4, 8]} for t in range(3)], profile="gps")
    expected = body(http.get(path(track_id, "/history")))["items"]
    response = http.get(path(track_id, "/history"), params={"format": "geojson"})
    assert response.headers["content-type"] == "application/geo+json"
    route, *points = body(response)["features"]
    coordinates = [it["mean"][1::-1] for it in expected]
    assert route["geometry"] == {"type": "LineString", "coordinates": coordinates}
    assert [point["geometry"]["coordinates"] for point in points] == coordinates
    assert points[2]["properties"]["lon_sd_m"] == np.sqrt(expected[2]["cov"][1][1])


def test_an_empty_history_is_an_empty_file(http, track_id):
    create(http, track_id, plane(frame="wgs84"))
    assert http.get(path(track_id, "/history?format=csv")).text.count("\n") == 1
    assert body(http.get(path(track_id, "/history?format=geojson&kind=smoothed")))["features"] == []


def test_geojson_needs_a_geographic_track(http, track_id):
    create(http, track_id, plane())
    assert "wgs84" in problem(http.get(path(track_id, "/history?format=geojson")), 422)["detail"]
    assert problem(http.get(path(track_id + "x", "/history?format=csv")), 404)["code"] == "unknown_track"
