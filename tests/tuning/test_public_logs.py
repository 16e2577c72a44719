"""The `gps` profile predicts ships and buses about as well as the best baseline, and knows how well."""

import pytest

from benchmarks.harness import logs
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
