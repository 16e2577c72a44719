"""What other programs need of the files."""

import csv
import io
import json

import gpxpy
import numpy as np
import pytest

from kalmand.export import Estimates, Layout, Steps
from kalmand.export.writers import WRITERS


def written(format, mean, track="a", states=("lat", "lon")):
    mean = np.array(mean, float)
    writer = WRITERS[format](Layout(states, geographic=True))
    steps = Steps(track, states, np.arange(len(mean), dtype=float), Estimates(mean, np.ones_like(mean)))
    return b"".join([writer.head(), *writer.track(steps), writer.tail()]).decode()


@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", " =1", '=A("x","y")'])
def test_a_formula_stays_text(text):
    header, row = csv.reader(io.StringIO(written("csv", [[-1, 2]], text, (text, "b"))))
    assert header[2] == row[0] == "'" + text
    assert row[2] == "-1.0"


@pytest.mark.parametrize("text", ["a,b", 'say "x"', "Åse", "a;=1"])
def test_other_text_is_unchanged_and_in_one_cell(text):
    line = written("csv", [[1, 2]], text).splitlines()[1]
    assert next(csv.reader([line]))[0] == text
    assert not any(cell.startswith("=") for cell in next(csv.reader([line], delimiter=";")))


def test_a_path_is_cut_at_the_antimeridian():
    path = json.loads(written("geojson", [[0, 179], [4, -177], [8, 179]]))["features"][0]["geometry"]
    assert path == {
        "type": "MultiLineString",
        "coordinates": [[[179, 0], [180, 1]], [[-180, 1], [-177, 4], [-180, 7]], [[180, 7], [179, 8]]],
    }


@pytest.mark.parametrize(("steps", "features"), [(0, 0), (1, 1), (9000, 9001)])
def test_geojson_is_whole_at_any_length(steps, features):
    found = json.loads(written("geojson", np.ones((steps, 2))))["features"]
    assert len(found) == features
    assert steps < 2 or len(found[0]["geometry"]["coordinates"]) == steps


def test_gpx_has_plain_decimals_and_altitude():
    text = written("gpx", [[1e-7, 180, 12.5]], "<a>", ("lat", "lon", "alt"))
    [track] = gpxpy.parse(text).tracks
    assert (track.name, track.segments[0].points[0].elevation) == ("<a>", 12.5)
    assert 'lat="0.000000100" lon="-180.000000000"' in text
