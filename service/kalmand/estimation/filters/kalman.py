"""The Kalman filter (Kalman, 1960), for a linear model and linear sensors.

    predict   x ← F·x + B·u,  P ← F·P·F' + Q
    update    S = H·P·H' + R,  K = P·H'·S⁻¹,  x ← x + K·(z - H·x),  P ← P - K·S·K'

Its kernels are those of `gaussian`, which carry a square root of P.
"""

from dataclasses import dataclass
from typing import Literal

from kalmand.estimation.plan import Filter, Plan, Setup
from kalmand.estimation.sections import Belief
from kalmand.problems import Problem


@dataclass(frozen=True, kw_only=True)
class KalmanFilter(Filter):
    type: Literal["kalman"]

    def plan(self, setup: Setup) -> Plan:
        nonlinear = [f"the {setup.motion.type} model"] * setup.motion.struct.nonlinear + [
            f"the sensor {name} ({setup.sensor_types[name]})"
            for name, it in setup.sensors.items()
            if it.nonlinear
        ]
        if nonlinear:
            cause = f"kalman needs everything linear, and {nonlinear[0]} is not"
            raise Problem(f"filter.type: {cause}; use ekf, ukf or particle")
        return Plan(Belief(setup.n))
