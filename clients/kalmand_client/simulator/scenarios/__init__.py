"""The scenarios, by name. To add one, subclass `Scenario` in a module here and list it below."""

from kalmand_client.simulator.scenario import Scenario
from kalmand_client.simulator.scenarios.drift import Drift
from kalmand_client.simulator.scenarios.falling_body import FallingBody
from kalmand_client.simulator.scenarios.ships import Ships

SCENARIOS: dict[str, Scenario] = {scenario.name: scenario for scenario in (Ships(), FallingBody(), Drift())}
