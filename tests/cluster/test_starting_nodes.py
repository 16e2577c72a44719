"""A node whose NATS is absent, short of a quorum, locked, or written by a later version."""

import asyncio
from contextlib import suppress

import httpx
import pytest

from kalmand.storage.base import FORMAT_VERSION
from kalmand.storage.nats.connection import Access, Connection
from support import api


def answers(node, route):
    assert node.process.poll() is None, node.output
    with suppress(httpx.TransportError):
        return node.http.get(route).status_code


def refusal(node):
    assert node.process.wait(120) != 0
    assert "Traceback" not in node.output
    return node.output


def test_a_node_waits_for_nats_and_acknowledges_nothing_without_a_quorum(start_nats, start_node):
    servers = start_nats(running=False)
    node = start_node(servers)
    api.wait_until(lambda: "Waiting for NATS" in node.output, 120)
    api.wait_until(lambda: answers(node, "/healthz") == 200)
    assert answers(node, "/readyz") == 503
    for i in range(3):
        servers.start(i)
    node.wait_until_ready()
    api.run(node.http, "bus", api.plane(), api.line([0, 1]))

    servers.kill(0)
    servers.kill(1)
    reply = node.http.post(api.path("bus", "/measurements"), json=api.line([2]))
    assert api.problem(reply, 503)["code"] == "unavailable"
    assert answers(node, "/readyz") == 503
    assert answers(node, "/healthz") == 200

    servers.start(0)
    route = api.path("bus", "/measurements")
    api.wait_until(lambda: node.http.post(route, json=api.line([2])).status_code == 200, 90)
    api.wait_until(lambda: answers(node, "/readyz") == 200)
    assert [step["t"] for step in api.history(node.http, "bus")] == [0, 1, 2]
    assert api.track(node.http, "bus")["counts"]["accepted"] == 3


def test_credentials_are_needed_and_never_logged(start_nats, start_node):
    servers = start_nats(1, {"authorization": {"user": "tracker", "password": "right-secret"}})
    right = start_node(servers, nats_user="tracker", nats_password="right-secret")
    wrong = start_node(servers, nats_user="tracker", nats_password="wrong-secret")
    assert "KALMAND_NATS_" in refusal(wrong)
    right.wait_until_ready()
    assert api.send(right.http, "bus", {"t": 0, "z": 1})["status"] == "accepted"
    assert "-secret" not in right.output + wrong.output


@pytest.mark.anyio
async def test_a_newer_format_is_refused_and_left_alone(start_nats, start_node):
    servers, newer = start_nats(1), str(FORMAT_VERSION + 1)
    connection = await Connection.open(Access(servers.urls))
    try:
        settings = await connection.bucket("settings")
        await settings.put("format", newer.encode())
        output = await asyncio.to_thread(refusal, start_node(servers))
        assert f"format version is {newer}" in output
        assert "Upgrade kalmand" in output
        assert (await settings.get("format")).value == newer.encode()
        assert len(await connection.js.streams_info()) == 1
    finally:
        await connection.close()
