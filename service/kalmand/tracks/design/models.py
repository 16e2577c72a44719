"""Motion models."""

from dataclasses import dataclass, field

import numpy as np

from kalmand.estimation.layout import Model
from kalmand.estimation.models import kinematic, linear
from kalmand.estimation.native import Array
from kalmand.tracks import values
from kalmand.tracks.config import KinematicModel, LinearModel, ModelConfig
from kalmand.tracks.limits import Limits
from kalmand.tracks.problems import Problem

ORDERS = {"random_walk": 1, "constant_velocity": 2, "constant_acceleration": 3}


@dataclass
class Motion:
    struct: Model
    states: list[str]
    dims: int = 0
    order: int = 0
    u: Array = field(default_factory=lambda: np.zeros(0))
    linear: bool = True


def build(model: ModelConfig, geographic: bool, limits: Limits | None) -> Motion:
    if isinstance(model, KinematicModel):
        return _kinematic(model, geographic, limits)
    if geographic:
        raise Problem(f"frame: wgs84 needs a kinematic model, not {model.type}; use the cartesian frame")
    return _linear(model, limits)


def kinematic_names(dims: int, order: int, geographic: bool) -> list[str]:
    if geographic:
        positions, axes = ["lat", "lon", "alt"][:dims], ["_north", "_east", "_up"][:dims]
    else:
        positions = axes = list("xyz"[:dims]) if dims <= 3 else [f"x{i + 1}" for i in range(dims)]
    return positions + [prefix + axis for prefix in "va"[: order - 1] for axis in axes]


def _kinematic(model: KinematicModel, geographic: bool, limits: Limits | None) -> Motion:
    dims, order = model.dims or 1, ORDERS[model.type]
    if limits:
        limits.check("states", "model.dims", dims * order)
    if geographic and dims not in (2, 3):
        raise Problem(f"model.dims: wgs84 has 2 dimensions, or 3 with altitude, not {dims}; use [lat, lon]")
    held = model.noise == "discrete"
    struct = Model(linearise=kinematic.linearise, dims=dims, order=order, q=model.q, held=held, step=0.0)
    return Motion(struct, kinematic_names(dims, order, geographic), dims, order)


def is_discrete(model: LinearModel, continuous: tuple[str, ...], discrete: tuple[str, ...]) -> bool:
    """Which of the two sets of fields the model gives. It must give the whole of just one."""
    given = [name for name in continuous + discrete if getattr(model, name) is not None]
    wanted = discrete if given and given[0] in discrete else continuous
    cure = (
        f"give {' and '.join(continuous)} for a continuous model, or {', '.join(discrete)} for a discrete one"
    )
    for name in given:
        if name not in wanted:
            raise Problem(f"model.{name}: cannot be used with {given[0]}; {cure}")
    for name in wanted:
        if name not in given:
            raise Problem(f"model.{name}: this field is required; {cure}")
    return wanted is discrete


def check_states(names: list[str], n: int) -> list[str]:
    if len(names) != n or len(set(names)) != n:
        raise Problem(
            f"model.states: expected {n} different names but got {len(set(names))}; name each state once"
        )
    return [values.check_name(name, "model.states") for name in names]


def _linear(model: LinearModel, limits: Limits | None) -> Motion:
    discrete = is_discrete(model, ("A", "Qc"), ("F", "Q", "step"))
    rows, name = model.F or model.A or [], "model.F" if discrete else "model.A"
    n = len(rows)
    if limits:
        limits.check("states", name, n)
    A = values.matrix(rows, n, n, name)
    noise = (
        values.covariance(model.Q, n, "model.Q")[1]
        if discrete
        else values.covariance(model.Qc, n, "model.Qc")[0]
    )
    if model.B is None and model.u is not None:
        raise Problem("model.u: there is no B for the input to act through; add model.B")
    inputs = len(model.B[0]) if model.B else 0
    if limits:
        limits.check("states", "model.B", inputs)
    B = np.zeros((n, 0)) if model.B is None else values.matrix(model.B, n, inputs, "model.B")
    u = np.zeros(inputs) if model.u is None else values.vector(model.u, inputs, "model.u")
    states = [f"x{i + 1}" for i in range(n)] if model.states is None else check_states(model.states, n)
    struct = Model(linearise=linear.linearise, step=model.step or 0.0, A=A, B=B, noise=noise)
    return Motion(struct, states, u=u)
