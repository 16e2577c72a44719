import itertools
import uuid
from contextlib import closing

import pytest

from support.nats import Nats
from support.server import Server


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def shared_nats(tmp_path_factory):
    """Three servers that no test harms. Tests keep apart by the names of their clusters."""
    servers = Nats(tmp_path_factory.mktemp("nats"))
    yield servers
    servers.close()


@pytest.fixture
def cluster_name():
    return uuid.uuid4().hex


@pytest.fixture
def start_nats(tmp_path_factory):
    started = []

    def start(*args, **options):
        started.append(Nats(tmp_path_factory.mktemp("nats"), *args, **options))
        return started[-1]

    yield start
    for servers in started:
        servers.close()


@pytest.fixture
def start_node(tmp_path):
    """Starts nodes without waiting for them. Their logs are shown with a test that fails."""
    nodes, numbers = [], itertools.count()

    def start(servers, **settings):
        env = {f"KALMAND_{name.upper()}": str(value) for name, value in settings.items()}
        nodes.append(Server(tmp_path / f"node-{next(numbers)}.log", env=env, nats=servers.urls))
        return nodes[-1]

    yield start
    for node in nodes:
        node.kill()
        print(f"{node.log.name}:\n{node.output}")


@pytest.fixture(scope="session")
def lone_nats(tmp_path_factory):
    """One server that no test harms, on which a cluster starts sooner than on three."""
    with closing(Nats(tmp_path_factory.mktemp("nats"), count=1)) as servers:
        yield servers
