"""What `kalmand demo` feeds: several scenarios and filters at once, in real time and without end."""

import time
from dataclasses import replace
from typing import Any

from kalmand_client.async_client import AsyncClient
from kalmand_client.simulator.options import Options
from kalmand_client.simulator.scenario import Scenario
from kalmand_client.simulator.scenarios.aircraft import Aircraft
from kalmand_client.simulator.scenarios.lasting import GrowthFrom, Loiter, Patrol, Room, Swing
from kalmand_client.simulator.simulation import Simulation, feed_together

SHIPS = (
    *("albatross", "cormorant", "curlew", "fulmar", "gannet", "guillemot"),
    *("kittiwake", "petrel", "puffin", "razorbill", "shearwater", "skua"),
)


class Mix:
    """The tracks begin `backfill` seconds ago, and catch up with the clock as fast as they can."""

    def __init__(self, backfill: int = 240) -> None:
        now = int(time.time())
        start = now - backfill
        self.simulations: list[Simulation] = []
        lossy = Options(steps=None, realtime=True, start=start, dropouts=0.04, late=0.03, late_by=3)
        wild = replace(lossy, jitter=0.3, outliers=0.01)

        self._add(Patrol(), wild, "ship-", SHIPS, horizon=60)
        self._add(
            Aircraft(), wild, "aircraft-", ("alfa", "bravo", "charlie", "delta"), horizon=10, gate=0.9999
        )
        self._add(Room(), wild, "temperature-", ("greenhouse", "workshop"), horizon=30)
        self._add(Loiter(), lossy, "sonar-", ("contact",), horizon=60, filter={"type": "particle"})
        self._add(GrowthFrom(start), lossy, "growth-", ("model",))
        # Its truth is the dearest to integrate, and a quarter of the time holds as many readings.
        brief = replace(wild, start=now - backfill // 4)
        self._add(Swing(), brief, "pendulum-", ("swing",), horizon=0.5, gate=0.9999, filter={"type": "ukf"})

    def _add(
        self, scenario: Scenario, options: Options, prefix: str, names: tuple[str, ...], **config: Any
    ) -> None:
        options = replace(options, tracks=len(names), prefix=prefix, seed=len(self.simulations))
        simulation = Simulation(scenario, options)
        simulation.track_ids = [prefix + name for name in names]
        simulation.config |= config
        self.simulations.append(simulation)

    @property
    def track_ids(self) -> list[str]:
        return [track for simulation in self.simulations for track in simulation.track_ids]

    async def run(self, client: AsyncClient) -> None:
        """Start the tracks afresh, deleting any of the same ids, and feed them until cancelled."""
        for simulation in self.simulations:
            await simulation.create_tracks(client)
        await feed_together(self.simulations, client)
