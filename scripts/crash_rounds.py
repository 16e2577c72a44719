"""Kill a server with SIGKILL again and again under mixed load, and compare it with one that is never killed.

python -m scripts.crash_rounds --rounds 200
"""

import random
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import httpx
import typer

from scripts import mixed_load
from scripts.forked import Server, load_kernels
from scripts.mixed_load import Write

SENDERS = 3
LONGEST_LOAD = 0.25
CHECKPOINT_EVERY = (30, 300, 500_000)


class Sender:
    """One client with one request in flight, so that its writes have a single order."""

    def __init__(self, name: str, writes: Iterator[Write], unbroken: httpx.Client) -> None:
        self._name, self._writes, self._unbroken = name, writes, unbroken
        self._acknowledged: list[tuple[Write, tuple[int, Any]]] = []
        self._cut_off: Write | None = None

    def send(self, http: httpx.Client) -> None:
        """Write until the server is gone."""
        for write in self._writes:
            try:
                self._acknowledged.append((write, write.send(http)))
            except httpx.TransportError:
                self._cut_off = write
                return

    def check(self, recovered: httpx.Client, tally: Counter[str]) -> None:
        for write, (status, reply) in self._acknowledged:
            if (status, reply) != (expected := write.send(self._unbroken)):
                raise AssertionError(f"{write} gave {status, reply}, and in the unbroken run {expected}")
            if status < 300 and (write.kind != "fit" or reply["applied"]):
                tally[write.kind] += len(reply) if isinstance(reply, list) else 1
        self._acknowledged.clear()
        found = mixed_load.state(recovered, self._name)
        before = mixed_load.state(self._unbroken, self._name)
        if self._cut_off is None:
            return
        # The write that was cut off may have happened or not, but never in part.
        self._cut_off.send(self._unbroken)
        if found == before:
            self._cut_off.send(recovered)
        elif found == (after := mixed_load.state(self._unbroken, self._name)):
            tally["stored but unanswered"] += 1
        else:
            differing = sorted(name for name in found | after if found.get(name) != after.get(name))
            raise AssertionError(f"{differing} differ from the unbroken run; {self._cut_off} was cut off")


def run(rounds: int, seed: int, folder: Path) -> Counter[str]:
    chance, kinds, tally = random.Random(seed), list(mixed_load.CONFIGS), Counter[str]()
    with ExitStack() as stack:
        unbroken = stack.enter_context(closing(Server(memory=True)))
        unbroken.wait_until_ready()
        senders = [
            Sender(f"s{i}", mixed_load.writes(f"s{i}", kinds[i::SENDERS], SENDERS * seed + i), unbroken.http)
            for i in range(SENDERS)
        ]
        for done in range(rounds + 1):
            settings = {"data": folder, "checkpoint_every": chance.choice(CHECKPOINT_EVERY)}
            if chance.random() < 0.2:
                with closing(Server(**settings)):
                    time.sleep(chance.uniform(0, LONGEST_LOAD))
                tally["further kills around a start"] += 1
            with closing(Server(**settings)) as victim:
                victim.wait_until_ready()
                for sender in senders:
                    sender.check(victim.http, tally)
                if done and done % 10 == 0:
                    print(f"{done} rounds agree", flush=True)
                if done == rounds:
                    break
                with ThreadPoolExecutor(SENDERS) as pool:
                    sending = [pool.submit(sender.send, victim.http) for sender in senders]
                    try:
                        time.sleep(chance.uniform(0, LONGEST_LOAD))
                    finally:
                        victim.kill()
                    for future in sending:
                        future.result()
    return tally


def main(rounds: int = 200, seed: int = 1) -> None:
    """Check that kill -9 loses nothing acknowledged. The seed fixes the writes, but not where kills land."""
    load_kernels()
    folder = Path(tempfile.mkdtemp(prefix="kalmand-crash-"))
    try:
        tally = run(rounds, seed, folder)
    except AssertionError as error:
        raise SystemExit(f"Failed: {error}\nThe store is kept in {folder}") from None
    shutil.rmtree(folder)
    print(f"{rounds} rounds: nothing acknowledged was lost, and all estimates equal the unbroken run's.")
    print(", ".join(f"{kind}: {count}" for kind, count in sorted(tally.items())))


if __name__ == "__main__":
    typer.run(main)
