"""The service and the broker, each killed under load."""

import json
import socket
import ssl
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme

from kalmand.bridges.config import MqttSource
from kalmand.bridges.intake import Intake
from kalmand.bridges.mqtt_source import Subscriber
from kalmand.config.limits import Limits
from kalmand.engine.tallies import Tally
from support import api
from support.bridges import PATIENCE, Peer, bridges, bridges_file, wait_for
from support.server import full_disk

VERSIONS = {"five": "5", "three": "3.1.1"}


class Load:
    """Timed readings for two tracks, one of each MQTT version."""

    def __init__(self, peer):
        self.peer, self.count, self._sent = peer, 0, []

    def send(self, times):
        for t in times:
            payload = json.dumps({"t": t, "z": t % 7})
            self._sent += [self.peer.client.publish(name, payload, 1) for name in VERSIONS]

    def more(self, count):
        self.count += count
        self.send(range(self.count - count, self.count))

    def during(self, event):
        """A burst, which the event comes in the middle of."""
        self.more(300)
        api.wait_until(self._sent[-500].is_published, PATIENCE)
        self.more(300)
        event()
        self.more(100)

    def assert_stored_once(self, server):
        for track in VERSIONS:

            def stored(track=track):
                reply = server.http.get(api.path(track, "/history?readings=true&limit=100000"))
                return [it["t"] for step in reply.json().get("items", ()) for it in step["readings"]]

            with suppress(AssertionError):
                api.wait_until(lambda: len(stored()) >= self.count, PATIENCE)
            assert stored() == list(range(self.count))


def test_every_timed_message_is_in_history_exactly_once(start_broker, start_server, tmp_path):
    broker = start_broker("persistence true", "autosave_on_changes true", "autosave_interval 50")
    common = {"type": "mqtt", "url": broker.url}
    sources = [common | {"name": name, "topics": name, "version": it} for name, it in VERSIONS.items()]
    sink = common | {"name": "out", "format": "values", "retain": True, "topic": "out/{track}"}
    server = start_server(tmp_path, env=(env := bridges_file(tmp_path, sources, [sink])))
    for name in VERSIONS:
        wait_for(server, name, state="connected")
    with Peer(broker) as peer:
        load = Load(peer)
        load.during(server.kill)
        server = start_server(tmp_path, env=env)
        load.assert_stored_once(server)

        if sys.platform == "linux":
            with full_disk(server):
                load.more(50)
                for name in VERSIONS:
                    assert (
                        "could not be stored" in wait_for(server, name, failures=2)["last_error"]["message"]
                    )
                server.kill()
            server = start_server(tmp_path, env=env)
            load.assert_stored_once(server)

        api.send(server.http, "gone", {"z": 1})
        peer.subscribe("out/gone")
        peer.until(lambda *_: True)
        load.during(broker.stop)
        assert wait_for(server, "out", state="waiting")["last_error"]
        server.http.delete(api.path("gone"))
        broker.start()
        load.assert_stored_once(server)

        # The sink catches up, with a deletion too.
        peer.subscribe("out/three")
        peer.until(lambda topic, it: topic == "out/three" and it["t"] == load.count - 1)
        with Peer(broker) as newcomer:
            newcomer.subscribe("out/gone")
            newcomer.publish("out/gone", "0")
            assert newcomer.until(lambda *_: True) == [("out/gone", 0)]

        # Mosquitto acknowledges before it saves, so a publisher that cares sends its latest again.
        load.during(broker.kill)
        broker.start()
        load.send(range(load.count - 700, load.count))
        load.assert_stored_once(server)

    assert server.stop() == 0
    assert "Traceback" not in server.output


def test_a_redelivery_without_a_time_gets_the_time_that_it_had():
    source = MqttSource(type="mqtt", url="mqtt://127.0.0.1", topics=["a"], format="number")
    subscriber = Subscriber(source, Intake(None, Tally.new("a", "source"), []), Limits())

    def time_of(mid, payload, dup):
        return subscriber._items(SimpleNamespace(topic="a", mid=mid, payload=payload, dup=dup, retain=False))[
            0
        ].t

    first = time_of(1, b"5", False)
    assert time_of(1, b"5", True) == first
    assert first < time_of(2, b"5", True) < time_of(1, b"5", False) < time_of(1, b"6", True)


@pytest.fixture
def old_broker(start_broker):
    """A port in front of a broker that refuses version 5, as one of version 3.1.1 does."""
    broker = start_broker()

    def copy(source, target):
        with suppress(OSError):
            while piece := source.recv(65536):
                target.sendall(piece)

    def serve():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as client:
                    if b"MQTT\x05" in (hello := client.recv(65536)):
                        client.sendall(b"\x20\x02\x00\x01")
                        continue
                    with socket.create_connection(("127.0.0.1", broker.port)) as behind:
                        behind.sendall(hello)
                        threading.Thread(target=copy, args=(behind, client), daemon=True).start()
                        copy(client, behind)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield broker, f"mqtt://127.0.0.1:{listener.getsockname()[1]}"


def test_tls_credentials_and_an_old_broker(start_broker, start_server, old_broker, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        both := tmp_path / "own.pem"
    )
    (tmp_path / "users").write_text("ann:s3cret@\n")
    subprocess.run(["mosquitto_passwd", "-U", tmp_path / "users"], check=True)
    files = (
        f"cafile {tmp_path}/ca.pem",
        f"certfile {both}",
        f"keyfile {both}",
        f"password_file {tmp_path}/users",
    )
    broker = start_broker(*files, "require_certificate true")
    good = {
        "type": "mqtt",
        "url": f"mqtts://ann:s3cret%40@127.0.0.1:{broker.port}",
        "topics": "a",
        "cert": "own.pem",
    }
    sources = {
        "good": good | {"ca": "ca.pem"},
        "untrusted": good,
        "wrong": good | {"ca": "ca.pem", "password": "s3cret2"},
        "plain": {"type": "mqtt", "url": broker.url, "topics": "a"},
        "old": {"type": "mqtt", "url": old_broker[1], "topics": "b"},
    }
    server = start_server(env=bridges_file(tmp_path, [it | {"name": name} for name, it in sources.items()]))

    def prepare(client):
        context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        context.load_cert_chain(Path(both))
        client.tls_set_context(context)

    for name, peer in [("good", Peer(broker, prepare)), ("old", Peer(old_broker[0]))]:
        with peer:
            wait_for(server, name, state="connected")
            # Many small packets in one TLS record, and one packet in many.
            for t in range(300):
                peer.client.publish(
                    sources[name]["topics"], json.dumps({"t": t, "z": 1}) + " " * 99_999 * (t == 9), 1
                )
            assert wait_for(server, name, stored=300)["counts"]["failures"] == 0
    for name, cause in {"untrusted": "certificate", "wrong": "Not authorized", "plain": "TLS"}.items():
        assert cause in wait_for(server, name, failures=2)["last_error"]["message"]
        assert server.output.count(f"Bridge {name} ") == 1
    assert bridges(server)["good"]["address"] == f"mqtts://127.0.0.1:{broker.port}"
    assert (
        "s3cret" not in server.http.get("/v1/status").text + server.http.get("/metrics").text + server.output
    )
