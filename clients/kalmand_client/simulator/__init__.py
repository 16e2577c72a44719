"""Seeded sensor streams with a known truth, and the service's error against it."""

from kalmand_client.simulator.comparison import Comparison
from kalmand_client.simulator.mix import Mix
from kalmand_client.simulator.options import Options
from kalmand_client.simulator.scenario import Scenario
from kalmand_client.simulator.scenarios import SCENARIOS
from kalmand_client.simulator.score import Score
from kalmand_client.simulator.simulation import Simulation

__all__ = ["SCENARIOS", "Comparison", "Mix", "Options", "Scenario", "Score", "Simulation"]
