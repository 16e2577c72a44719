import itertools
import os
import signal
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support")

from scripts import mosquitto  # noqa: E402
from support.server import Server, serving  # noqa: E402


def pytest_configure():
    # A shell's background job ignores SIGINT, and so would the commands that the tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server") / "output.log") as server:
        yield server
    # One that a subscriber's update or a list met has failed no request.
    assert "A kernel raised an exception" not in server.output


@pytest.fixture(scope="session")
def url(shared_server):
    """The address of an in-memory server that all of a worker's tests share."""
    return shared_server.url


@pytest.fixture(scope="session")
def http(shared_server):
    return shared_server.http


@pytest.fixture
def track_id():
    """Unique, and the prefix of no other test's id."""
    return f"track-{uuid.uuid4().hex}"


@pytest.fixture
def start_server(tmp_path_factory):
    """Starts private servers, in memory unless given a folder, and kills those left at the end."""
    logs = tmp_path_factory.mktemp("servers")
    numbers = itertools.count()
    servers = []

    def start(data_dir=None, port=None, env=None, *, wait=True):
        server = Server(logs / f"{next(numbers)}.log", data_dir, port, env)
        servers.append(server)
        if wait:
            server.wait_until_ready()
        return server

    yield start
    for server in servers:
        server.kill()


@pytest.fixture(scope="session")
def start_broker(tmp_path_factory):
    """Starts Mosquitto, on loopback."""
    if not mosquitto.executable():
        (pytest.fail if os.environ.get("REQUIRE_BROKER") else pytest.skip)("Mosquitto is not installed")
    with ExitStack() as stack:
        yield lambda *settings: stack.enter_context(
            mosquitto.Broker(tmp_path_factory.mktemp("mqtt"), settings)
        )


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not part of the repository, and ../shared/data is absent")
    return folder
