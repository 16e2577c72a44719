import pytest

from robustness.harness import Checked, capped_server, unharmed


@pytest.fixture(scope="package")
def capped(tmp_path_factory):
    with capped_server(tmp_path_factory.mktemp("capped")) as server:
        yield server


@pytest.fixture
def server(capped):
    with unharmed(capped):
        yield capped


@pytest.fixture
def call(server):
    return Checked(server.http)
