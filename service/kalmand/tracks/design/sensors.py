"""Sensors."""

import numpy as np

from kalmand.estimation.layout import Sensor
from kalmand.estimation.native import Array
from kalmand.tracks import values
from kalmand.tracks.config import LinearSensor, SensorConfig
from kalmand.tracks.design.models import Motion
from kalmand.tracks.limits import Limits
from kalmand.tracks.problems import Problem

_DERIVATIVES = {"position": 0, "velocity": 1, "acceleration": 2}


def build(name: str, sensor: SensorConfig, motion: Motion, geographic: bool, limits: Limits | None) -> Sensor:
    field, n = f"sensors.{values.check_name(name, 'sensors')}", len(motion.states)
    if isinstance(sensor, LinearSensor):
        H = values.matrix(sensor.H, len(sensor.H), n, f"{field}.H")
        if geographic:
            check_local(H, f"{field}.H")
    else:
        derivative = _DERIVATIVES[sensor.type]
        if derivative >= motion.order:
            cure = "use a model that has it" if motion.order else "use a sensor of type linear, with H"
            raise Problem(f"{field}.type: the model has no {sensor.type} to read; {cure}")
        H = np.eye(motion.dims, n, derivative * motion.dims)
    if limits:
        limits.check("components", field, len(H))
    R, root = values.covariance(sensor.R, len(H), f"{field}.R")
    return Sensor(size=len(H), H=H, R=R, root=root, locates=sensor.type == "position")


def check_local(H: Array, field: str) -> None:
    if H[:, :2].any():
        raise Problem(
            f"{field}: latitude and longitude are not linear in metres; read them with a position sensor"
        )
