"""Runs the same readings through several filters."""

from collections.abc import Iterable

from kalmand_client.async_client import AsyncClient
from kalmand_client.simulator.options import Options
from kalmand_client.simulator.scenario import Scenario
from kalmand_client.simulator.score import Score
from kalmand_client.simulator.simulation import Simulation, feed_together


class Comparison:
    """A `Simulation` for each filter named, or else for each that the scenario finds worth comparing."""

    def __init__(self, scenario: Scenario, options: Options, filters: Iterable[str] = ()) -> None:
        self.scenario = scenario
        self.options = options
        self.filters = list(dict.fromkeys(filters)) or list(scenario.compared)
        self.simulations = [Simulation(scenario, options, name) for name in self.filters]

    async def run(self, client: AsyncClient) -> dict[str, Score]:
        """The score of each filter. If the service refuses one of them, no reading is sent."""
        for simulation in self.simulations:
            await simulation.create_tracks(client)
        if self.options.realtime or self.options.steps is None:
            await feed_together(self.simulations, client)
        else:
            # In turn, so that each one's time is its own.
            for simulation in self.simulations:
                await simulation.feed(client)
        return {name: run.score for name, run in zip(self.filters, self.simulations, strict=True)}
