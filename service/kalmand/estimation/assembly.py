"""From a setup and a filter's plan to the struct that kernels run on."""

import math

import numpy as np
import scipy

from kalmand.estimation import Array, altitude, gate, gaussian, multilateration, smoothing, switching
from kalmand.estimation.layout import Layout, Needs
from kalmand.estimation.native.compiler import Sized
from kalmand.estimation.plan import Kernel, Plan, Setup
from kalmand.estimation.sections import Belief
from kalmand.estimation.spec import Spec

KEYFRAME_BYTES, KEYFRAME_SHARE = 200_000, 16
"""A keyframe follows at least that much history, and that many times its own size."""

USUAL_GATE, _USUAL_THRESHOLDS = 0.9999, (15.136705226623606, 18.420680743952584, 21.107513466160444)
"""The built-in profiles'. Importing `scipy.special` to work them out would add a quarter to a start."""

SIZED: dict[tuple[object, int], Sized] = {
    (function, n): Sized(function, (("n", n), ("gaussian_size", 1 + n + n * n)))
    for function, sizes in ((smoothing.rts_step, (1, 2, 4)), (gaussian.gaussian_predict, (1, 2)))
    for n in sizes
} | {(switching.step, 2): Sized(switching.step, (("n", 2),))}
"""Kernels that are compiled again for the commonest numbers of states, where that was measured to pay."""


def sized(function: Kernel, n: int) -> Kernel | Sized:
    return SIZED.get((function, n), function)


def switching_of(n: int, blocks: int, count: int) -> switching.Switching:
    return switching.Switching(n=n, blocks=blocks, count=count, step=sized(switching.step, n))


def layout_of(setup: Setup, belief: Belief) -> Layout:
    sensors, model = setup.sensors.values(), setup.motion.struct
    needs = Needs(
        sensors=[sensor.size for sensor in sensors],
        dim_origin=max(sensor.fields["origin"].size for sensor in sensors),
        dim_u=len(setup.motion.u),
        snaps=model.step > 0,
        altitude=setup.geographic and model.dims == 3 and any(sensor.locates for sensor in sensors),
        ranged=model.dims * setup.ranged,
        biases={name: len(it.sd) for name, it in setup.motion.biases.items()},
    )
    return Layout(belief, needs)


def thresholds_of(gate: float | None, components: int) -> Array:
    """The chi-square quantile for each number of degrees of freedom. That of none is that of one."""
    degrees = np.arange(components + 1).clip(1)
    if gate is None:
        return np.full(len(degrees), math.inf)
    if gate == USUAL_GATE and components <= len(_USUAL_THRESHOLDS):
        return np.array([_USUAL_THRESHOLDS[it - 1] for it in degrees])
    return np.asarray(scipy.special.chdtri(degrees, 1 - gate), float)


def spec_of(setup: Setup, plan: Plan, layout: Layout) -> Spec:
    """`layout` is that of the entries that it will read. The first use of a kernel compiles it."""
    kernels = plan.kernels._asdict()
    kernels["predict"] = plan.kernels.predict or plan.kernels.gaussian_predict
    kernels["update"] = plan.kernels.update or plan.kernels.gaussian_update
    restrains = setup.bounds.size > 0 or any(it.struct.turns for it in plan.modes or (setup.motion,))
    kernels["restrain"] = restrains and plan.kernels.restrain
    kernels = {name: sized(function, setup.n) for name, function in kernels.items() if function}
    prior = setup.prior.row()
    return Spec(
        n=setup.n,
        shown=len(setup.motion.shown.states),
        reported=len(setup.motion.shown.states),
        gaussian_size=prior.size,
        max_dim_z=layout.max_dim_z,
        dim_origin=layout.dim_origin,
        dim_u=layout.dim_u,
        at=layout.offsets(),
        model=setup.motion.struct,
        sensors=list(setup.sensors.values()),
        geographic=setup.geographic,
        circular=setup.circular,
        bounds=setup.bounds,
        lag=setup.lag,
        window=setup.window,
        backfill=round(setup.backfill * 1e6),
        keyframes=max(KEYFRAME_BYTES, KEYFRAME_SHARE * 8 * layout.state.size) // layout.entry_bytes,
        horizon=round(setup.horizon * 1e6),
        start=setup.start,
        thresholds=thresholds_of(setup.gate, layout.max_dim_z),
        prior=prior,
        restrains=restrains,
        lookahead=plan.lookahead,
        carried_size=prior.size + plan.messages,
        kept_size=plan.kept,
        attached=layout.belief.attached.size,
        condenses=plan.kernels.condense is not None,
        **kernels,
        settings=plan.settings or 0,
        gaussian_settings=plan.gaussian_settings or 0,
        ekf_update=gaussian.ekf_update,
        reacquire=0 if layout.belief.revises else gate.reacquire,
        screen=altitude.screen if layout.needs.altitude else 0,
        gather=multilateration.gather if layout.needs.ranged else 0,
    )
