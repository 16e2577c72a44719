"""The client and the commands, with keys."""

import json
import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from kalmand.cli import app
from kalmand_client import AccessError, Client

CONFIG = {"model": {"type": "constant_velocity", "q": 1}, "sensors": {"s": {"type": "position", "R": 1}}}


def test_the_client_sends_its_key_on_requests_and_sockets(keyed, track_id, monkeypatch):
    monkeypatch.setenv("KALMAND_KEY", "read-secret")
    batch = [{"track": track_id, "t": 0, "z": 1}]
    with Client(keyed.url, key="write-secret") as writer, Client(keyed.url) as reader:
        assert [results[0].status for results in writer.stream([batch])] == ["accepted"]
        assert next(reader.subscribe(track_id)).track == track_id
        with pytest.raises(AccessError, match="role write"):
            list(reader.stream([batch]))
    with Client(keyed.url, key="") as nobody, pytest.raises(AccessError, match="needs a key"):
        nobody.tracks()


def test_the_client_does_not_quote_a_malformed_key():
    with pytest.raises(ValueError, match="printable") as raised:
        Client(key="s3cret\nmore")
    assert "s3cret" not in str(raised.value)


def test_simulate_takes_a_key(keyed):
    command = ["simulate", "--url", keyed.url, "--tracks", "1", "--steps", "5"]
    assert "--key" in CliRunner().invoke(app, command).output
    assert CliRunner().invoke(app, [*command, "--key", "admin-secret"]).exit_code == 0


def test_replay_with_a_write_key_equals_a_private_run_that_ignores_variables(keyed, tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(CONFIG))
    (tmp_path / "log.csv").write_text(
        "track,t,x,y\n" + "".join(f"r{i % 2},{i},{i},{i * i}\n" for i in range(8))
    )
    command = ["replay", str(tmp_path / "log.csv"), "--config", str(tmp_path / "config.json")]
    env = {"KALMAND_KEYS": "malformed", "KALMAND_KEY": "not one", "KALMAND_PORT": str(keyed.port)}
    private = subprocess.run(
        [sys.executable, "-m", "kalmand", *command], env=os.environ | env, capture_output=True, check=True
    )
    remote = ["--url", keyed.url, "--key", "write-secret", "-o", str(tmp_path / "out.csv")]
    result = CliRunner().invoke(app, [*command, *remote])
    assert result.exit_code == 0, result.output
    assert (tmp_path / "out.csv").read_bytes() == private.stdout
    assert len(private.stdout.splitlines()) == 9
