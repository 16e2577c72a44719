"""The benchmarks run, and notice a service that did not do the work. No time is asserted."""

from dataclasses import replace

import orjson
import pytest

from benchmarks.harness.options import Options
from benchmarks.harness.races import Case
from benchmarks.harness.replies import Replies
from benchmarks.harness.targets import verdict
from benchmarks.suites import backlog, floor, library, mqtt, steps
from benchmarks.suites.network import compare


def replies(**fields):
    replies = Replies(frame_size=1)
    replies.add(orjson.dumps({"track": "a", "t": 1.5, "status": "accepted"} | fields))
    return replies


@pytest.mark.parametrize(
    "case",
    [
        Case("websocket", 50, "full"),
        Case("http", 1, "filtered"),
        Case("websocket", 64, "full", columnar=True),
    ],
    ids=str,
)
def test_kalmand_and_the_filterpy_service_agree(case, tmp_path):
    field = compare(case, Options(seconds=0.2, match="", scratch=tmp_path), tracks=64)
    assert min(entrant.replies.accepted for entrant in field) >= case.frame_size


@pytest.mark.parametrize("case", [Case("websocket", 50, "full"), Case("http", 1, "ack")], ids=str)
def test_the_floor_sends_as_many_bytes_as_kalmand(case, tmp_path):
    ours, *_, canned = floor.compare(case, Options(seconds=0.2, match="", scratch=tmp_path), tracks=64)
    mean = ours.replies.size / ours.replies.accepted
    assert canned.replies.size / canned.replies.accepted == pytest.approx(mean, abs=1)


@pytest.mark.parametrize("case", steps.CASES, ids=lambda case: case.name)
def test_each_peer_agrees_with_kalmand_and_notices_another_model(case):
    case = replace(case, load=replace(case.load, tracks=2))
    assert min(steps.compare(case, seconds=0, steps=100)) > 0
    model = case.load.config["model"]
    other = case.load.config | {"model": model | {"q" if "q" in model else "Q": 100}}
    with pytest.raises(RuntimeError, match="disagree"):
        steps.compare(replace(case, load=replace(case.load, config=other)), seconds=0, steps=100)


def test_a_ratio_is_judged_before_it_is_rounded():
    assert [verdict(ratio, 15, 25) for ratio in (14.99, 15, 25)] == ["missed", "met", "aim met"]


@pytest.mark.parametrize("smoothed", [None, {}, {"mean": [1.0]}, {"mean": [1.0, 1.000001]}])
def test_a_missing_or_different_estimate_stops_the_run(smoothed):
    with pytest.raises(RuntimeError, match=r"disagree.*smoothed"):
        replies(smoothed=smoothed).require_agreement(replies(smoothed={"mean": [1.0, 1.0]}))


def test_a_measurement_that_was_not_accepted_stops_the_run():
    with pytest.raises(RuntimeError, match="Not every measurement"):
        replies(status="duplicate")


@pytest.mark.parametrize("case", library.CASES.values(), ids=library.CASES)
def test_each_smoother_agrees_with_the_library(case):
    assert min(library.compare(case._replace(series=min(case.series, 3), steps=50), seconds=0)) > 0


def test_the_backlog_benchmark_ends_with_the_state_of_readings_on_time(tmp_path):
    assert backlog.run(Options(seconds=0.2, match="batches", scratch=tmp_path)).row_count == 5


@pytest.mark.usefixtures("start_broker")
def test_the_mqtt_benchmark_stores_every_message(tmp_path):
    assert mqtt.run(Options(seconds=0.05, match="5, measurement", scratch=tmp_path)).row_count == 1
