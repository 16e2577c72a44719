"""The scenarios, by name. To add one, subclass `Scenario` in a module here and list it below."""

from kalmand_client.simulator.scenario import Scenario
from kalmand_client.simulator.scenarios.aircraft import Aircraft
from kalmand_client.simulator.scenarios.bearings_only import BearingsOnly
from kalmand_client.simulator.scenarios.drift import Drift
from kalmand_client.simulator.scenarios.falling_body import FallingBody
from kalmand_client.simulator.scenarios.growth import Growth
from kalmand_client.simulator.scenarios.pendulum import Pendulum
from kalmand_client.simulator.scenarios.ships import Ships

SCENARIOS: dict[str, Scenario] = {
    scenario.name: scenario
    for scenario in (Ships(), FallingBody(), Drift(), Aircraft(), BearingsOnly(), Pendulum(), Growth())
}
