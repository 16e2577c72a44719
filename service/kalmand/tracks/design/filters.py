"""Filters: which kernels each is made of, and what it cannot be used with."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kalmand.estimation import gate, smoothing
from kalmand.estimation.filters import alpha_beta, cloud, imm, kalman, nominal, particle, sigma
from kalmand.estimation.layout import Method, Sensor
from kalmand.estimation.native import Array
from kalmand.tracks import templates
from kalmand.tracks.config import (
    AlphaBetaFilter,
    Config,
    ExtendedFilter,
    MultipleModelFilter,
    ParticleFilter,
    SigmaPointFilter,
)
from kalmand.tracks.design import models, sensors
from kalmand.tracks.design.models import Motion
from kalmand.tracks.limits import Limits
from kalmand.tracks.problems import Problem

MOST_POINT_VALUES = 100_000
"""Sigma points times states or components. They are kept on the stack."""
PARTICLE_STATES = 16
"""The limit on particles is for models of up to this many states, and shrinks in proportion beyond."""


@dataclass
class Plan:
    functions: dict[str, Callable[..., Any]]
    method: Method
    figures: Array = field(default_factory=lambda: np.zeros(0))
    """As they start."""
    shown: int = 0
    template: bytes = b""
    private: int = 0
    readable: int = 1 << 30
    cost: float = 0.0
    thrifty: bool = False
    modes: list[Motion] = field(default_factory=list)


def gaussian(method: Method | None = None, **functions: Callable[..., Any]) -> Plan:
    """The Kalman filter, with some of its parts replaced."""
    parts: dict[str, Callable[..., Any]] = {
        "transition": kalman.transition,
        "advance": kalman.advance,
        "fuse": kalman.fuse,
        "taylor_fuse": kalman.fuse,
        "challenge": gate.challenge,
        "retreat": smoothing.retreat,
        "conclude": smoothing.conclude,
        **functions,
    }
    return Plan(
        {"predict": parts["advance"], "update": parts["fuse"], **parts}, method or Method(iterations=1)
    )


def build(config: Config, motion: Motion, readers: list[Sensor], prior: Array, limits: Limits | None) -> Plan:
    kind, named = config.filter, dict(zip(config.sensors, readers, strict=True))
    if isinstance(kind, ParticleFilter):
        return _particle(kind, motion, named, limits)
    for name, sensor in named.items():
        if sensor.dof:
            raise Problem(
                f'sensors.{name}.dof: Student-t noise needs "filter": {{"type": "particle"}}; use that'
            )
    if isinstance(kind, AlphaBetaFilter):
        return _alpha_beta(kind, config, motion, named)
    if isinstance(kind, ExtendedFilter):
        return _extended(kind, config, prior[1 : 1 + len(motion.states)])
    if isinstance(kind, SigmaPointFilter):
        return _sigma(kind, motion, readers)
    if isinstance(kind, MultipleModelFilter):
        return _multiple(kind, config, motion, named, limits)
    curved = [f"the sensor {name} ({config.sensors[name].type})" for name, it in named.items() if it.curved]
    if motion.struct.curved or curved:
        what = f"the {config.model.type} model" if motion.struct.curved else curved[0]
        raise Problem(
            f"filter.type: kalman needs everything linear, and {what} is not; use ekf, ukf or particle"
        )
    return gaussian()


def _extended(kind: ExtendedFilter, config: Config, start: Array) -> Plan:
    if kind.linearize == "estimate":
        return gaussian(Method(iterations=kind.iterations))
    if config.initial is None:
        raise Problem("initial: the nominal trajectory starts from initial.mean; add it")
    if kind.iterations > 1:
        raise Problem(
            "filter.iterations: iterating leaves the nominal trajectory; linearize about the estimate"
        )
    if config.frame == "wgs84":
        raise Problem("filter.linearize: the axes of wgs84 follow the estimate; linearize about the estimate")
    plan = gaussian(
        Method(iterations=1, nominal=True), transition=nominal.transition, advance=nominal.advance
    )
    plan.figures = start
    return plan


def _sigma(kind: SigmaPointFilter, motion: Motion, readers: list[Sensor]) -> Plan:
    n = len(motion.states)
    if kind.points == "gauss_hermite":
        if kind.order**n * max(n, *(sensor.size for sensor in readers)) > MOST_POINT_VALUES:
            cure = "use a lower order, or cubature points"
            raise Problem(
                f"filter.points: {kind.order}^{n} Gauss-Hermite points are too many; {cure}", "limit"
            )
        points, weights = sigma.gauss_hermite(n, kind.order)
    elif kind.points == "cubature":
        points, weights = sigma.cubature(n)
    elif n + kind.kappa <= 0:
        raise Problem(f"filter.kappa: the points collapse unless it is above -{n}; raise it")
    else:
        points, weights = sigma.unscented(n, kind.alpha, kind.beta, kind.kappa)
    # On a linear model the fitted line is the model, so there is nothing to fit.
    transition = sigma.transition if motion.struct.curved else kalman.transition
    plan = gaussian(
        Method(iterations=1, points=points, weights=weights), transition=transition, fuse=sigma.fuse
    )
    plan.cost = 100 * points.size
    return plan


def _particle(kind: ParticleFilter, motion: Motion, named: dict[str, Sensor], limits: Limits | None) -> Plan:
    n, count = len(motion.states), kind.particles
    if limits:
        size = max(n, *(sensor.size for sensor in named.values()))
        limits.check("particles", "filter.particles", count * max(1, size / PARTICLE_STATES))
    for name, sensor in named.items():
        sensors.check_noisy(sensor.fields["root"], f"sensors.{name}.R")
    plan = _sigma(SigmaPointFilter(type="ukf"), motion, list(named.values()))
    # Silverman's rule.
    bandwidth = (4 / (count * (n + 2))) ** (1 / (n + 4)) if kind.bandwidth is None else kind.bandwidth
    tries = kind.tries if kind.update == "rejection" else 0
    plan.method = plan.method.replace(
        respawns=True, particles=count, seed=kind.seed, bandwidth=bandwidth, tries=tries
    )
    plan.functions |= {"predict": particle.predict, "update": particle.update}
    plan.figures, plan.shown, plan.template = np.array([count, 0.0]), 1, b',"ess":' + templates.NUMBER
    plan.private, plan.cost = cloud.private_size(n, count), 100 * count * (n + 2) * (1 + tries / 10)
    return plan


def _alpha_beta(kind: AlphaBetaFilter, config: Config, motion: Motion, named: dict[str, Sensor]) -> Plan:
    model = "constant_velocity" if kind.type == "alpha_beta" else "constant_acceleration"
    if config.model.type != model:
        other = {"constant_velocity": "alpha_beta", "constant_acceleration": "alpha_beta_gamma"}
        instead = other.get(config.model.type, "ekf" if motion.struct.curved else "kalman")
        raise Problem(f"filter.type: {kind.type} needs the {model} model; use that, or the {instead} filter")
    for name, sensor in named.items():
        if config.sensors[name].type != "position":
            instead = "ekf" if sensor.curved else "kalman"
            raise Problem(
                f"filter.type: {kind.type} reads only positions, and {name} does not; use {instead}"
            )
    plan = gaussian(
        Method(iterations=1, gains=_gains(kind, motion)),
        predict=alpha_beta.predict,
        update=alpha_beta.update,
        retreat=alpha_beta.retreat,
        conclude=alpha_beta.conclude,
    )
    plan.private, plan.readable = motion.struct.dims, 0
    return plan


def _gains(kind: AlphaBetaFilter, motion: Motion) -> Array:
    alpha, beta, gamma, order = kind.alpha, kind.beta, kind.gamma, motion.struct.order
    if gamma is not None and order == 2:
        raise Problem("filter.gamma: alpha_beta has no gamma; leave it out, or use alpha_beta_gamma")
    if alpha is None:
        if beta is not None or gamma is not None:
            raise Problem("filter.alpha: the other gains need it; add it, or leave them all out")
        if motion.struct.q == 0:
            raise Problem("model.q: with no noise the steady-state gains are zero; give gains, or use kalman")
        return np.zeros(0)
    beta = 2 * (1 - math.sqrt(max(1 - alpha, 0))) ** 2 if beta is None else beta
    gains = np.array([alpha, beta, 0 if order == 2 else beta**2 / (2 * alpha) if gamma is None else gamma])
    F = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])[:order, :order]
    if np.abs(np.linalg.eigvals(F - np.outer(gains[:order], F[0]))).max() > 1 + 1e-6:
        raise Problem("filter.beta: with these gains the error grows without bound; lower beta or gamma")
    return gains


def _multiple(
    kind: MultipleModelFilter, config: Config, motion: Motion, named: dict[str, Sensor], limits: Limits | None
) -> Plan:
    modes, first = [motion], motion.struct
    for i, model in enumerate(kind.models):
        at = f"filter.models.{i}"
        modes.append(mode := models.build(model, at, config.frame == "wgs84", limits, first.dims or 1))
        if (mode.struct.dims, mode.struct.step, len(mode.u)) != (first.dims, first.step, len(motion.u)):
            raise Problem(f"{at}: its dims, step or inputs differ from those of `model`; make them the same")
        if model.type == "constant_acceleration":
            # What the acceleration gains in a sojourn. A diffuse one would throw away what `initial` says.
            known, n = 2 * first.dims, len(mode.states)
            sd = np.where(np.arange(n) < known, 1.0, math.sqrt(mode.struct.q * kind.sojourn))
            mode.ignorance = np.concatenate([[known], np.zeros(n), np.diag(sd).ravel()])
        if model.type == "expression" and not set(mode.states) <= set(motion.states):
            raise Problem(
                f"{at}.states: `initial` cannot start a state that `model` lacks; put this model first"
            )
    shared = np.array([[len(os.path.commonprefix([a.states, b.states])) for b in modes] for a in modes])  # noqa: RUF071
    if not (common := int(shared.min())):
        raise Problem(
            "filter.models: the models have no state in common; begin their states with the same names"
        )
    for name, sensor in named.items():
        if not sensor.curved:
            sensors.check_readable(sensor.fields["H"], False, common, f"sensors.{name}")
    sizes = [len(mode.states) for mode in modes]
    method = Method(iterations=1, respawns=True, shared=shared, largest=max(sizes), sojourn=kind.sojourn)
    plan = gaussian(method, transition=imm.transition, advance=imm.advance, fuse=imm.fuse)
    plan.figures = np.append(
        np.full(len(modes), 1 / len(modes)), np.zeros(sum(1 + n + n * n for n in sizes) + 1)
    )
    plan.shown, plan.template = len(modes), b',"mode_probabilities":' + templates.vector(len(modes))
    plan.readable, plan.modes = common, modes
    return plan
