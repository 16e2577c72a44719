"""The views and the kernels agree on where numbers lie, and no other code needs to know."""

import ast
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalmand
from kalmand.config.compiled import compile_config
from kalmand.config.parts import parse
from kalmand.config.schema import Config
from kalmand.estimation.readings import Readings
from kalmand.estimation.sections import Sections
from kalmand.estimation.status import OWN_H, OWN_R
from kalmand.tracks.history import History
from kalmand.tracks.measurements import Measurement, pack
from kalmand.tracks.track import Track

PACKAGE = Path(kalmand.__file__).parent
RAW = {"rows", "words", "address", "OFFSETS", "slices", "matrix", "offsets"}

CONFIG = {
    "model": {"type": "linear", "A": [[0, 1], [0, 0]], "Qc": [0, 1], "B": [[0], [1]], "states": ["x", "y"]},
    "sensors": {
        "both": {"type": "linear", "H": [[1, 0], [0, 1]], "R": 1},
        "range": {"type": "range", "R": 1},
    },
    "initial": {"mean": [3, 4], "cov": 2},
    "filter": {"type": "particle", "particles": 20},
}
SENT = [
    Measurement([3.0, None], sensor="both", u=0.25),
    Measurement(9.0, sensor="range", origin=[1.0, -1.0], R=7.0),
    Measurement([9.0, 4.0], sensor="both", R=[[2.0, 1.0], [1.0, 3.0]], H=[[1, 0.5], [0, 1]]),
]


@pytest.fixture
def fed():
    track = Track(compile_config(parse(Config, CONFIG)))
    track.feed(Readings.of([pack(item, track.compiled, 10**6 * t) for t, item in enumerate(SENT)]))
    return track


def test_what_the_kernels_wrote_is_under_its_name(fed):
    entries = fed.buffer.entries
    assert_array_equal(entries.t, [0, 1e6, 2e6])
    assert_array_equal(entries["z"], [[3, np.nan], [9, np.nan], [9, 4]])
    assert_array_equal(entries["u"], [[0.25]] * 3)
    assert_array_equal(entries["origin"][1], [1, -1, 0, 0])
    assert_array_equal([entries.flagged(OWN_R), entries.flagged(OWN_H)], [[0, 1, 1], [0, 0, 1]])
    assert entries.own_R(1)[1].tolist() == [[7]]
    assert entries.own_R(2)[2].tolist() == [[2, 1], [1, 3]]
    assert entries["H"][2].tolist() == [1, 0.5, 0, 1]

    reported, state = History(fed).estimates(entries, smooth=False), fed.buffer.state
    assert_array_equal(entries["mean"], reported.mean)
    np.testing.assert_allclose(entries["root"] @ entries["root"].swapaxes(1, 2), reported.cov, rtol=1e-12)
    weights, particles = fed.buffer.cloud()
    np.testing.assert_allclose(state["weights"], weights, rtol=1e-12)
    assert_array_equal(state["mean"] + state["offsets"].T, particles)
    assert state["ess"] == entries["ess"][-1] == pytest.approx(1 / (weights @ weights))


def test_entries_give_back_the_readings_that_made_them(fed):
    sent = Readings.of([pack(item, fed.compiled, 10**6 * t) for t, item in enumerate(SENT)])
    for found, expected in zip(Readings.of_entries(fed.buffer.entries), sent, strict=True):
        assert_array_equal(found, expected)


def test_two_sections_cannot_share_a_name():
    with pytest.raises(ValueError, match="'mean'"):
        Sections({"mean": (2,)}, {"mean": ()})


def test_no_other_package_reaches_behind_a_view():
    """The import contracts keep the offsets away, and this the arrays that they apply to."""
    above = ("analysis", "config", "engine", "fitting", "library", "tracks", "wire")
    sources = [source for name in above for source in (PACKAGE / name).rglob("*.py")]
    assert len(sources) > 50
    assert [
        f"{source.name}:{node.lineno}"
        for source in sources
        for node in ast.walk(ast.parse(source.read_bytes()))
        if isinstance(node, ast.Attribute) and node.attr in RAW and ast.unparse(node.value) != "values"
    ] == []
