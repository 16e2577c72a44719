"""The built-in profiles on public logs: against baselines, and against a reference where there is one."""

import pytest

from benchmarks.harness import logs, references
from kalmand_client import Client

# Holding the last fix, extrapolating and the best fixed filter, as measured independently of the benchmark.
BASELINES = {"ships": (4.59, 2.30, 2.11), "buses": (32.8, 36.2, 40.7)}


@pytest.mark.usefixtures("shared_data")
@pytest.mark.parametrize("name", BASELINES)
def test_the_required_accuracy_and_coverage(url, name):
    with Client(url) as client:
        score = logs.score(client, name)
    assert (score.hold, score.extrapolate) == pytest.approx(BASELINES[name][:2], rel=0.01)
    assert score.kalmand <= 1.1 * min(*BASELINES[name], score.fixed)
    assert 0.90 <= score.coverage <= 0.99


@pytest.mark.parametrize(
    ("name", "every", "filtered", "smoothed", "outside"),
    [
        ("phone_drive", 1, 1.1, 1.02, 0.15),
        ("phone_drive", 10, 1.1, 1.02, 0.15),
        ("uwb_tag", 1, 1.05, 0.75, 0.25),
        ("city_canyon", 1, 1.05, 0.95, 0.65),
    ],
)
@pytest.mark.usefixtures("shared_data")
def test_logs_with_a_reference(name, every, filtered, smoothed, outside):
    score = references.score(name, every)
    assert score.filtered <= filtered
    assert score.smoothed <= smoothed
    assert score.outside <= outside
    assert score.length <= 1.3
