"""Motion models."""

import math

import numpy as np

from kalmand.config import expressions, finite, series, values
from kalmand.config.limits import Limits
from kalmand.config.schema import (
    AutoregressionModel,
    ExpressionModel,
    FiniteModel,
    KinematicModel,
    LinearModel,
    ModelConfig,
    RegressionModel,
    StructuralModel,
    TurnModel,
)
from kalmand.estimation import Array
from kalmand.estimation.expressions.evaluator import GIVEN, STATE
from kalmand.estimation.models import Motion, autoregression, flow, kinematic, linear, recurrence, turn
from kalmand.estimation.sections import Gaussian
from kalmand.estimation.spec import Model
from kalmand.problems import Problem

ORDERS = {"random_walk": 1, "constant_velocity": 2, "constant_acceleration": 3}


def build(model: ModelConfig, at: str, frame: str, limits: Limits | None, dims: int = 1) -> Motion:
    """`at` is the model's place in the config."""
    if isinstance(model, KinematicModel):
        return _kinematic(model, model.dims or dims, at, frame, limits)
    if isinstance(model, TurnModel) and frame != "angle":
        return _turn(model, frame)
    if isinstance(model, TurnModel) or frame != "cartesian":
        raise Problem(f"frame: {frame} needs a kinematic model, not {model.type}; use the cartesian frame")
    if isinstance(model, StructuralModel):
        return _series(model, series.structural(model, at, limits))
    if isinstance(model, RegressionModel):
        return _series(model, series.regression(model, at, limits))
    if isinstance(model, AutoregressionModel):
        return _autoregression(model, at, limits)
    if isinstance(model, FiniteModel):
        return finite.build(model, at, limits)
    return _linear(model, at, limits) if isinstance(model, LinearModel) else _expression(model, at, limits)


def kinematic_names(dims: int, order: int, frame: str) -> list[str]:
    if frame == "angle":
        return ["heading", "rate", "acceleration"][:order]
    if frame == "wgs84":
        positions, axes = ["lat", "lon", "alt"][:dims], ["_north", "_east", "_up"][:dims]
    else:
        positions = axes = list("xyz"[:dims]) if dims <= 3 else [f"x{i + 1}" for i in range(dims)]
    return positions + [prefix + axis for prefix in "va"[: order - 1] for axis in axes]


def _kinematic(model: KinematicModel, dims: int, at: str, frame: str, limits: Limits | None) -> Motion:
    order, discrete_noise = ORDERS[model.type], model.noise == "discrete"
    if limits:
        limits.check("states", f"{at}.dims", dims * order)
    if frame == "angle" and dims != 1:
        raise Problem(f"{at}.dims: the angle frame has one angle, not {dims}; use a track for each")
    if frame == "wgs84" and dims not in (2, 3):
        raise Problem(f"{at}.dims: wgs84 has 2 dimensions, or 3 with altitude, not {dims}; use [lat, lon]")
    struct = Model(
        linearise=kinematic.linearise,
        dims=dims,
        order=order,
        q=1.0 if model.q == "auto" else model.q,
        discrete_noise=discrete_noise,
    )
    return Motion(model.type, struct, kinematic_names(dims, order, frame))


def _turn(model: TurnModel, frame: str) -> Motion:
    struct = Model(
        linearise=turn.linearise,
        propagate=turn.propagate,
        nonlinear=True,
        dims=2,
        order=2,
        q=model.q,
        turns=True,
        q_turn=model.q_turn,
    )
    prior = Gaussian(np.zeros(5), np.diag([1, 1, 1, 1, turn.FIRST_RATE_SD]), diffuse=4)
    return Motion(model.type, struct, [*kinematic_names(2, 2, frame), "turn_rate"], partial_prior=prior)


def _noise(
    model: LinearModel | ExpressionModel, at: str, continuous: str, discrete: str
) -> tuple[str, Array]:
    """The name of the motion's field, and Qc or the root of Q. Just one form must be given, whole."""
    forms = (continuous, "Qc"), (discrete, "Q", "step")
    given = [name for form in forms for name in form if getattr(model, name) is not None]
    wanted = forms[bool(given) and (given[0] in forms[1] or (discrete in given and continuous not in given))]
    cure = f"give {continuous} and Qc for a continuous model, or {discrete}, Q and step for a discrete one"
    for name in given:
        if name not in wanted:
            raise Problem(f"{at}.{name}: cannot be used with {wanted[0]}; {cure}")
    for name in wanted:
        if name not in given:
            raise Problem(f"{at}.{name}: this field is required; {cure}")
    n = len(model.states) if isinstance(model, ExpressionModel) else len(getattr(model, wanted[0]))
    full, root = values.covariance(getattr(model, wanted[1]), n, f"{at}.{wanted[1]}")
    return wanted[0], root if model.step else full


def _input(u: float | list[float] | None, size: int, at: str, through: str, limits: Limits | None) -> Array:
    if limits:
        limits.check("states", f"{at}.{through}", size)
    if u is not None and not size:
        raise Problem(f"{at}.u: there is nothing for the input to act through; add {at}.{through}")
    return np.zeros(size) if u is None else values.vector(u, size, f"{at}.u")


def _linear(model: LinearModel, at: str, limits: Limits | None) -> Motion:
    rows = model.F or model.A or []
    n, inputs = len(rows), len(model.B[0]) if model.B else 0
    if limits:
        limits.check("states", f"{at}.{'F' if model.F else 'A'}", n)
    name, noise = _noise(model, at, "A", "F")
    A, u = values.matrix(rows, n, n, f"{at}.{name}"), _input(model.u, inputs, at, "B", limits)
    B = np.zeros((n, 0)) if model.B is None else values.matrix(model.B, n, inputs, f"{at}.B")
    states = [f"x{i + 1}" for i in range(n)] if model.states is None else model.states
    if len(states) != n or len(set(states)) != n:
        raise Problem(f"{at}.states: expected {n} different names but got {len(set(states))}; name each once")
    struct = Model(linearise=linear.linearise, step=model.step or 0.0, A=A, B=B, noise=noise)
    return Motion(model.type, struct, [values.check_name(state, f"{at}.states") for state in states], u)


def _series(model: StructuralModel | RegressionModel, built: series.Series) -> Motion:
    n, step = len(built.states), model.step or 0.0
    struct = Model(linearise=linear.linearise, step=step, A=built.A, B=np.zeros((n, 0)), noise=built.noise)
    prior = Gaussian(np.zeros(n), built.start, built.diffuse)
    return Motion(model.type, struct, built.states, partial_prior=prior, value=built.value[None])


def _autoregression(model: AutoregressionModel, at: str, limits: Limits | None) -> Motion:
    n = model.order
    if limits:
        limits.check("states", f"{at}.order", n)
    if model.forgetting < (least := 1 - 1 / (2 * n + 4)):
        cause = f"it leaves too few readings for {n} coefficients"
        raise Problem(f"{at}.forgetting: {cause}; give {math.ceil(least * 1000) / 1000} or more")
    struct = Model(step=model.step)
    states = ["value", *(f"lag{lag}" for lag in range(1, n))]
    return Motion(
        model.type, struct, states, value=np.eye(1, n), own=autoregression.Predictor(model.forgetting)
    )


def _expression(model: ExpressionModel, at: str, limits: Limits | None) -> Motion:
    n, inputs = len(model.states), model.inputs or []
    if limits:
        limits.check("states", f"{at}.states", n)
        limits.check("work", f"{at}.work", model.work or 0)
    name, noise = _noise(model, at, "dxdt", "f")
    texts, u = getattr(model, name), _input(model.u, len(inputs), at, "inputs", limits)
    if len(texts) != n:
        raise Problem(f"{at}.{name}: expected {n} expressions but got {len(texts)}; give one for each state")
    names = expressions.state_names([])
    names = expressions.declare(
        names, ((it, (STATE, i)) for i, it in enumerate(model.states)), f"{at}.states"
    )
    names = expressions.declare(names, ((it, (GIVEN, 1 + i)) for i, it in enumerate(inputs)), f"{at}.inputs")
    names = expressions.with_params(names, model.params, f"{at}.params")
    program = expressions.build(texts, names, n, f"{at}.{name}", limits)
    evaluation = 10 * len(program.fields["code"]) + 6 * n**3 + 200
    module = recurrence if model.step else flow
    struct = Model(
        linearise=module.linearise,
        propagate=module.propagate,
        nonlinear=True,
        step=model.step or 0.0,
        noise=noise,
        program=program,
        budget=max((model.work or Limits().work) // (evaluation * (1 if model.step else 6)), 1),
    )
    return Motion(model.type, struct, model.states, u, names=names, unbounded=True)
