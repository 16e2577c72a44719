"""Three NATS servers and kalmand nodes on loopback, stopped when their block ends."""

import itertools
import json
import os
import re
import shutil
import socket
import subprocess
import sysconfig
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.harness import servers
from benchmarks.harness.fleet import CONFIG, Fleet
from benchmarks.harness.loads import call, fetch
from benchmarks.harness.servers import HOST, Server
from kalmand.cluster.membership import partition_of
from kalmand.storage.nats.connection import PARTITIONS

REPLICAS = 3


@dataclass(frozen=True)
class Nats:
    servers: list[Server]

    def cpu_seconds(self) -> float:
        return sum(server.cpu_seconds() for server in self.servers)

    def node(self) -> AbstractContextManager[Server]:
        urls = ",".join(f"nats://{HOST}:{server.port}" for server in self.servers)
        return servers.serve("kalmand", "serve", "--nats", urls)


@contextmanager
def nats(scratch: Path) -> Iterator[Nats]:
    """With an fsync for every write. They may not be up yet, since a node waits for them."""
    program = shutil.which("nats-server", path=sysconfig.get_path("scripts")) or "nats-server"
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(2 * REPLICAS)]
        ports = [probe.getsockname()[1] for probe in probes]
    routes, started = [f"{HOST}:{port}" for port in ports[REPLICAS:]], []
    with ExitStack() as stack:
        for number, (port, route) in enumerate(zip(ports[:REPLICAS], routes, strict=True)):
            config = {
                "server_name": f"nats-{number}",
                "listen": f"{HOST}:{port}",
                "jetstream": {"store_dir": str(scratch / f"nats-{number}"), "sync_interval": "always"},
                "cluster": {"name": "bench", "listen": route, "routes": [f"nats://{it}" for it in routes]},
            }
            (path := scratch / f"nats-{number}.conf").write_text(json.dumps(config, indent=1))
            process = stack.enter_context(subprocess.Popen([program, "-c", path], stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            started.append(Server(port, psutil.Process(process.pid)))
        yield Nats(started)


def names_in(partitions: Collection[int], prefix: str, count: int) -> list[str]:
    """Track ids that go round the partitions, so that each has an equal share."""
    candidates = (f"{prefix}-{number}" for number in itertools.count())
    turns = itertools.islice(itertools.cycle(partitions), count)
    return [next(name for name in candidates if partition_of(name) == turn) for turn in turns]


class PlacedFleet(Fleet):
    def __init__(self, names: list[str]) -> None:
        super().__init__(len(names))
        self._names = names


def partitions_of(node: Server) -> list[int]:
    """Found by making a track in each partition, and seeing whether this node holds one more."""

    def held() -> str:
        return str(re.findall(r"(?m)^kalmand_tracks (.*)$", fetch(node, "GET", "/metrics").decode())[0])

    own = []
    for partition, name in enumerate(names_in(range(PARTITIONS), "probe", PARTITIONS)):
        before = held()
        call(node, "PUT", f"/v1/tracks/{name}", CONFIG)
        if held() != before:
            own.append(partition)
    return own


def hold_to_core(node: Server, core: int) -> None:
    """Affinity belongs to each thread, and a new thread takes its maker's."""
    for thread in node.process.threads():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, {core})
