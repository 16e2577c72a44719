"""Three nodes on three NATS servers, under load, through each fault that a cluster promises to survive."""

import itertools
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import numpy as np
from websockets.exceptions import ConnectionClosedOK

from support import api

PATIENCE = 90
CONFIG = api.plane(lag=3, window=8, timeout=3600)
ROUTE = "/v1/measurements?profile=fleet&reply=ack"
FLEETS = [[f"{fleet}-{number}" for number in range(24)] for fleet in ("bus", "tram", "ferry")]


class Load:
    """Senders that spread their batches over `nodes`, and repeat each until it is acknowledged."""

    def __init__(self, nodes, pool):
        self.nodes, self.acknowledged = list(nodes), []
        self._stopping, self._batches = threading.Event(), Counter()
        self._senders = [pool.submit(self._send, seed, FLEETS[seed]) for seed in (0, 1)]

    def deliver(self, http, batch):
        deadline = time.monotonic() + PATIENCE
        for attempt in itertools.count(len(self.acknowledged)):
            assert time.monotonic() < deadline, "the batch was never acknowledged"
            nodes = self.nodes
            with suppress(httpx.TransportError):
                reply = http.post(nodes[attempt % len(nodes)].url + ROUTE, json=batch, timeout=8)
                if reply.status_code != 503:
                    self.note(batch, reply)
                    return
            time.sleep(0.05)

    def note(self, batch, reply):
        results = api.body(reply)
        assert [(it["track"], it["t"]) for it in results] == [(it["track"], it["t"]) for it in batch]
        assert set(api.statuses(results)) <= {"accepted", "reordered", "duplicate"}, results
        self.acknowledged.append(batch)

    def _send(self, seed, tracks):
        rng = np.random.default_rng(seed)
        with httpx.Client(trust_env=False) as http:
            for step in itertools.count():
                # Every fifth batch is late.
                t = step - 2.5 * (step % 5 == 4)
                self.deliver(
                    http, [{"track": it, "t": t, "z": rng.normal(t, 2, 2).tolist()} for it in tracks]
                )
                self._batches[seed] += 1
                if self._stopping.wait(0.05):
                    return

    def avoid(self, node):
        self.nodes = [it for it in self.nodes if it is not node]

    def progress(self):
        """Wait until every sender has had several new batches acknowledged."""
        before = self._batches.copy()

        def has_moved():
            for sender in self._senders:
                if sender.done():
                    sender.result()
            return all(self._batches[seed] > before[seed] + 5 for seed in (0, 1))

        api.wait_until(has_moved, PATIENCE)

    def stop(self):
        self._stopping.set()
        for sender in self._senders:
            sender.result()


def ferries(t):
    return [{"track": name, "t": t, "z": [t * t, number]} for number, name in enumerate(FLEETS[2])]


def pause_and_resume(load, paused, other, pool):
    """The node wakes to a request for tracks that it remembers owning, and that have since moved on."""
    load.deliver(other.http, ferries(0))
    load.avoid(paused)
    paused.process.send_signal(signal.SIGSTOP)
    route = ROUTE.replace("ack", "filtered")
    waiting = pool.submit(paused.http.post, route, json=ferries(1), timeout=2 * PATIENCE)
    try:
        load.deliver(other.http, ferries(2))
        load.progress()
    finally:
        paused.process.send_signal(signal.SIGCONT)
    reply = waiting.result()
    if reply.status_code == 503:
        paused.wait_until_ready()
        reply = paused.http.post(route, json=ferries(1))
    load.note(ferries(1), reply)
    assert {result["filtered"]["t"] for result in api.body(reply)} == {2}
    load.nodes = [*load.nodes, paused]
    load.progress()


def suffer_faults(load, servers, start, pool):
    steady, paused, killed = load.nodes
    load.progress()

    killed.process.kill()
    load.progress()
    load.avoid(killed)

    added = start()
    added.wait_until_ready()
    load.nodes = [*load.nodes, added]
    load.progress()

    pause_and_resume(load, paused, steady, pool)

    [(leader, _)] = Counter(servers.leaders().values()).most_common(1)
    servers.kill(leader)
    load.progress()

    paused.process.terminate()
    load.progress()
    load.avoid(paused)
    assert paused.process.wait(PATIENCE) == 0


def follow(connection, latest):
    with suppress(ConnectionClosedOK):
        while True:
            latest.update({update["track"]: api.pick(update) for update in api.receive(connection, None)})


def test_faults_under_load_lose_nothing_and_count_nothing_twice(start_nats, start_node, start_server):
    servers = start_nats()

    def start():
        # Often enough that takeovers meet snapshots, chunks and a trimmed log.
        return start_node(servers, checkpoint_every=800)

    nodes = [start() for _ in range(3)]
    for node in nodes:
        node.wait_until_ready()
    http, latest = nodes[0].http, {}
    api.body(http.put("/v1/profiles/fleet", json=CONFIG), 201)

    with ThreadPoolExecutor(4) as pool, api.socket(nodes[0].url, "/v1/subscribe") as connection:
        following, load = pool.submit(follow, connection, latest), Load(nodes, pool)
        try:
            suffer_faults(load, servers, start, pool)
        finally:
            load.stop()

        single = start_server().http
        api.body(single.put("/v1/profiles/fleet", json=CONFIG), 201)
        measurements = [item for batch in load.acknowledged for item in batch]
        assert set(api.statuses(api.body(single.post(ROUTE, json=measurements)))) == {"accepted", "reordered"}
        sent = Counter(item["track"] for item in measurements)
        assert api.track_ids(http) == sorted(sent)
        for name, node in zip(sent, itertools.cycle(load.nodes)):
            assert api.beliefs(node.http, name) == api.beliefs(single, name), name
            counts = api.track(node.http, name)["counts"]
            assert counts["accepted"] + counts["reordered"] == sent[name], name

        expected = {name: api.pick(api.track(single, name)) for name in sent}
        with suppress(AssertionError):
            api.wait_until(lambda: latest == expected)
        assert not following.done(), following.exception()
        assert latest == expected
