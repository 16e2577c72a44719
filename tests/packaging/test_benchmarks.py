"""The benchmarks run, and notice a service that did not do the work. No time is asserted."""

import orjson
import pytest

from benchmarks.harness.options import Options
from benchmarks.harness.replies import Replies
from benchmarks.suites.network import Case, compare


def replies(**fields):
    replies = Replies(frame_size=1)
    replies.add(orjson.dumps({"track": "a", "t": 1.5, "status": "accepted"} | fields))
    return replies


@pytest.mark.parametrize("case", [Case("websocket", 50, "full"), Case("http", 1, "filtered")], ids=str)
def test_kalmand_and_the_filterpy_service_agree(case, tmp_path):
    ours, peer = compare(case, Options(seconds=0.2, match="", scratch=tmp_path), tracks=64)
    assert ours.replies.accepted >= case.frame_size
    assert peer.replies.accepted >= case.frame_size


@pytest.mark.parametrize("smoothed", [None, {}, {"mean": [1.0]}, {"mean": [1.0, 1.000001]}])
def test_a_missing_or_different_estimate_stops_the_run(smoothed):
    with pytest.raises(RuntimeError, match=r"disagree.*smoothed"):
        replies(smoothed=smoothed).require_agreement(replies(smoothed={"mean": [1.0, 1.0]}))


def test_a_measurement_that_was_not_accepted_stops_the_run():
    with pytest.raises(RuntimeError, match="Not every measurement"):
        replies(status="duplicate")
