"""A mistake in the file stops the start, and names the entry."""

import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from kalmand.bridges import config
from kalmand.cli import app
from kalmand.problems import Problem
from support.bridges import bridges_file

ROOT = Path(__file__).resolve().parents[2]
SOURCE = {"type": "mqtt", "url": "mqtt://ann:s3cret@127.0.0.1", "topics": ["a/+"]}
SINK = {"type": "mqtt", "url": SOURCE["url"]}
HTTP = {"type": "http", "url": "http://127.0.0.1/s3cret"}


def load(folder, **entries):
    return config.load(Path(bridges_file(folder, **entries)["KALMAND_BRIDGES"]))


@pytest.mark.parametrize(
    ("role", "entry", "said"),
    [
        ("source", SOURCE | {"type": "mqqt"}, "type: .*did you mean 'mqtt'"),
        ("source", SOURCE | {"topic": "a"}, "topic: .*did you mean 'topics'"),
        ("source", SINK, "topics: this field is required"),
        ("source", SOURCE | {"url": "http://ann:s3cret@127.0.0.1"}, "url: .*mqtt://HOST:1883"),
        ("source", SOURCE | {"url": "mqtt://ann:s3cret"}, "url: "),
        ("source", SOURCE | {"password": ["s3cret"]}, "password: expected text"),
        ("source", SOURCE | {"password": "${KALMAND_UNSET}"}, "password: the variable KALMAND_UNSET"),
        ("source", SOURCE | {"topics": ["a/#/b"]}, "topics.0: .*# comes last"),
        ("source", SOURCE | {"topics": "$share/g/a"}, "topics.0: .*split"),
        ("source", SOURCE | {"format": "nmea"}, "format: .*'owntracks'"),
        ("source", SOURCE | {"format": "json"}, "fields: "),
        ("source", SOURCE | {"time": "t"}, "time: it is for the format json"),
        ("source", SOURCE | {"format": "json", "z": "a", "zone": "Mars"}, "zone: "),
        ("source", SOURCE | {"format": "json", "fields": ["a", "b"], "track": "{2}"}, "track: .*put {field}"),
        ("source", SOURCE | {"format": "number", "R": -1}, "R: .*negative"),
        ("source", SOURCE | {"track": "{device}"}, "track: 'device' is no placeholder"),
        ("source", SOURCE | {"prefix": "a/"}, "prefix: "),
        ("source", SOURCE | {"ca": "ca.pem"}, "url: .*mqtts://"),
        ("source", SOURCE | {"url": "mqtts://127.0.0.1", "ca": "ca.pem"}, "ca: No such file"),
        ("source", SOURCE | {"topics": ["first"]}, "client_id: .*source-1"),
        ("source", SOURCE | {"name": "sink-1"}, None),
        ("source", {"type": "udp", "url": "udp://127.0.0.1", "track": "{1}"}, "track: .*{sender}"),
        ("sink", SINK | {"topic": "a/+/{track}"}, "topic: "),
        ("sink", SINK | {"topic": "a", "format": "values"}, "topic: .*overwrite"),
        ("sink", SINK | {"estimate": "smoothed"}, "estimate: "),
        ("sink", SINK | {"max_rate": 0}, "max_rate: "),
        ("sink", HTTP | {"headers": {"Authorization": "s3cret\n"}}, "headers: "),
        ("sink", HTTP | {"format": "update"}, "format: "),
    ],
)
def test_a_mistake_is_named_and_no_secret_is(tmp_path, role, entry, said):
    entries = {"sources": [SOURCE | {"topics": ["first"]}], "sinks": [SINK]}
    entries[f"{role}s"].append(entry)
    with pytest.raises(
        Problem, match=f"bridges.toml: {role} 2: {said}" if said else "sink 1: name: "
    ) as caught:
        load(tmp_path, **entries)
    assert "s3cret" not in caught.value.detail


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (None, "No such file"),
        ('password = "s3cret', "not TOML"),
        ("[source]", "[[source]]"),
        ("[[sources]]", "did you mean 'source'"),
        ('[[sink]]\nname = "map"', "sink 1 ('map'): type"),
    ],
)
def test_the_start_stops(tmp_path, text, said):
    if text:
        (tmp_path / "bridges.toml").write_text(text)
    result = CliRunner().invoke(
        app, ["serve", "--memory", "--port", "0", "--bridges", str(tmp_path / "bridges.toml")]
    )
    assert result.exit_code == 1
    assert said in result.output
    assert "s3cret" not in result.output


def test_a_session_outlasts_a_new_order_and_a_new_password(tmp_path, monkeypatch):
    monkeypatch.setenv("BROKER_PASSWORD", "s3cret2")
    before = load(tmp_path, sources=[SOURCE]).by_name["source-1"]
    entries = load(tmp_path, sources=[SOURCE | {"topics": "b"}, SOURCE | {"password": "${BROKER_PASSWORD}"}])
    other, after = entries.by_name.values()
    assert before.session == after.session != other.session
    assert after.credentials == ("ann", "s3cret2")
    assert "s3cret" not in repr(entries)


def test_the_file_for_compose_loads():
    file = ROOT / "deploy" / "bridges.toml"
    assert len(config.load(file).by_name) == sum(map(len, tomllib.loads(file.read_text()).values())) > 0
