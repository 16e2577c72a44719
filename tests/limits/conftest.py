import pytest

from limits.low import LOW
from robustness.harness import capped_server, unharmed
from support import api


@pytest.fixture(scope="package")
def low_server(tmp_path_factory):
    with capped_server(tmp_path_factory.mktemp("low"), **LOW) as server:
        yield server


@pytest.fixture
def server(low_server):
    """Has no track when a test begins."""
    with unharmed(low_server):
        yield low_server
    for name in api.track_ids(low_server.http):
        low_server.http.delete(api.path(name))


@pytest.fixture
def http(server):
    return server.http
