"""Feeds a scenario to a service and scores the replies."""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, suppress
from typing import Any

from kalmand_client.async_client import AsyncClient
from kalmand_client.errors import NotFoundError
from kalmand_client.replies import Result
from kalmand_client.simulator.options import Options
from kalmand_client.simulator.readings import Reading, arrivals, period, rate
from kalmand_client.simulator.scenario import Scenario
from kalmand_client.simulator.score import Score

#: The periods of history that an endless run leaves in the service, which would otherwise fill up.
RETAINED_STEPS = 3600
CONCURRENT_CREATES = 8


class Simulation:
    """One run. `score` and `seconds` are current at any time, also after `run` is cancelled.

    `filter` names one of the scenario's variants, to be used instead of its own config.
    """

    def __init__(self, scenario: Scenario, options: Options, filter: str | None = None) -> None:
        variants = scenario.variants()
        if filter is not None and filter not in variants:
            raise ValueError(f"{scenario.name} has no filter {filter!r}; choose from {', '.join(variants)}")
        if scenario.discrete and options.jitter:
            raise ValueError(f"jitter must be 0 for {scenario.name}, whose model moves in whole steps")
        self.filter = filter
        self.config = scenario.config() if filter is None else variants[filter]
        self.rate = rate(scenario, options)
        self.scenario = scenario
        self.options = options
        self.score = Score(scenario)
        self.seconds = 0.0
        self._prefix = f"sim-{scenario.name}-" if options.prefix is None else options.prefix
        if filter is not None:
            self._prefix += f"{filter}-"
        self.track_ids = [f"{self._prefix}{number:03}" for number in range(1, options.tracks + 1)]
        self._unanswered: deque[list[Reading]] = deque()

    async def run(self, client: AsyncClient) -> Score:
        """Start the tracks afresh, deleting any of the same ids, and send the readings."""
        await self.create_tracks(client)
        return await self.feed(client)

    async def feed(self, client: AsyncClient) -> Score:
        """The second half of `run`."""
        started = time.perf_counter()
        batches = self._batches()
        replies = client.stream(batches) if self.options.transport == "ws" else _post(client, batches)
        async with aclosing(replies):
            async for results in replies:
                self.score.add(self._unanswered.popleft(), results)
                self.seconds = time.perf_counter() - started
        return self.score

    async def create_tracks(self, client: AsyncClient) -> None:
        """The first half of `run`."""
        config = dict(self.config)
        if self.options.steps is None:
            config["retention"] = RETAINED_STEPS * period(self.scenario, self.options)
        existing = {track.id for track in await client.tracks(self._prefix)}

        async def create(track: str) -> None:
            if track in existing:
                with suppress(NotFoundError):
                    await client.delete_track(track)
            await client.create_track(track, config)

        for first in range(0, len(self.track_ids), CONCURRENT_CREATES):
            # All must end before a refusal is raised, or closing the client would cut the others off.
            creations = map(create, self.track_ids[first : first + CONCURRENT_CREATES])
            for outcome in await asyncio.gather(*creations, return_exceptions=True):
                if outcome is not None:
                    raise outcome

    def _origin(self) -> int:
        """The microsecond at which the run starts, chosen so that no reading lies in the future."""
        if self.options.realtime:
            return time.time_ns() // 1000 if self.options.start is None else round(self.options.start * 1e6)
        if self.options.steps is None:
            return 0
        return math.floor(time.time() - self.options.steps / self.rate) * 10**6

    async def _batches(self) -> AsyncIterator[list[dict[str, Any]]]:
        origin, size = self._origin(), self.options.batch
        held: list[Reading] = []
        for step, readings in enumerate(arrivals(self.scenario, self.options)):
            # Flat out, this waits only if an endless run has caught up with the present.
            await asyncio.sleep(max(0.0, origin / 1e6 + step / self.rate - time.time()))
            held += readings
            live = self.options.realtime and origin / 1e6 + (step + 1) / self.rate > time.time()
            while len(held) >= (1 if live else size):
                yield self._measurements(held[:size], origin)
                del held[:size]
        if held:
            yield self._measurements(held, origin)

    def _measurements(self, readings: list[Reading], origin: int) -> list[dict[str, Any]]:
        self._unanswered.append(readings)
        # A prior that has a time fixes where the readings start, whatever the clock says.
        prior_time = self.config.get("initial", {}).get("t")
        start = origin if prior_time is None else round(prior_time * 1e6)
        return [
            {"track": self.track_ids[r.track], "t": (start + r.micros) / 1e6, "z": r.z}
            | ({} if r.origin is None else {"origin": r.origin})
            for r in readings
        ]


async def feed_together(simulations: list[Simulation], client: AsyncClient) -> None:
    """Feed all at once. The first failure stops the others, and is raised."""
    try:
        async with asyncio.TaskGroup() as group:
            for simulation in simulations:
                group.create_task(simulation.feed(client))
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def _post(
    client: AsyncClient, batches: AsyncIterator[list[dict[str, Any]]]
) -> AsyncGenerator[list[Result], None]:
    async for batch in batches:
        yield await client.send_batch(batch)
