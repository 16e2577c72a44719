"""Noise that is `"auto"`: which banks a track needs, and the sections that they add to its filter's."""

import dataclasses
import itertools
from typing import ClassVar

import numpy as np

from kalmand.estimation import Array, assembly, smoothing
from kalmand.estimation.learning import backward, bank, estimates, hearing, learner, memory, model, smoother
from kalmand.estimation.learning.memory import Bank
from kalmand.estimation.learning.settings import Learner, Record, Source
from kalmand.estimation.native.compiler import Sized
from kalmand.estimation.plan import Ability, Kernel, Plan, Setup, Versioned
from kalmand.estimation.sections import MARK, Belief, Section
from kalmand.estimation.sensors import DERIVATIVES
from kalmand.estimation.status import MARKED
from kalmand.problems import Problem

FIRST_Q = 1e-60
"""As good as none in any units, but enough that exact readings cannot contradict the first guess."""
_UNSUITED = 9
"""The rank of a sensor that q cannot be learned from."""


class LearnedNoise(Versioned):
    version: ClassVar[int] = 3

    def upgrade(self, version: int, sections: dict[str, Array]) -> None:
        """Version 1 had another model. Its estimates stay, and the noise is learned again."""
        if version == 1:
            sections.pop("banks", None)
            if "learned.q" in sections:
                sections["fadings"] = np.broadcast_to(sections["learned.fading"], sections["learned.q"].shape)
        elif "plain" in sections:
            sections[MARK] = sections.pop("plain")
            if "flags" in sections:
                sections["flags"] += MARKED * sections[MARK]

    def plan(self, setup: Setup, plain: Plan, abilities: frozenset[Ability]) -> Plan:
        """Make a filter's plan learn what the config leaves to it."""
        ranks, learns_q = _ranks(setup, abilities), "model.q" in setup.learned
        heard = [name for name, rank in ranks.items() if rank != _UNSUITED]
        banks = _tracking(setup, heard) if heard else []
        tracking, own = len(banks), {}
        for name, sensor in setup.sensors.items():
            learns_R = f"sensors.{name}.R" in setup.learned
            if name not in heard or (learns_R and setup.sensor_types[name] not in DERIVATIVES):
                own[name] = {"first": len(banks), "count": sensor.size}
                banks += [_bank(1, 2, 1, fades=True, contested=False)] * sensor.size
        belief, banks = _placed(setup, list(ranks), banks)
        sources = [
            Source(
                derivative=int(ranks[name]) if name in heard else -1,
                channel=heard.index(name) if name in heard else 0,
                implied=ranks[name] == 0.5,
                variances=belief.place(at).start if (at := f"learned.R.{name}") in belief.initial else -1,
                **own.get(name, {"count": tracking}),
            )
            for name in setup.sensors
        ]
        order = setup.motion.struct.order
        places = {name.removeprefix("learned."): place for name, place in belief.places().items()}
        settings = Learner(
            banks=banks,
            tracking=tracking,
            sources=sources,
            lead=[*setup.sensors].index(next(iter(ranks))),
            learns_q=learns_q,
            **{name: place for name, place in places.items() if name in Learner.OFFSETS},
            update=plain.kernels.gaussian_update,
            hear=hearing.hear,
            mixture=estimates.mixture,
            smooth_to=smoother.smooth_to,
            rts_step=smoothing.rts_step,
            switching=[assembly.switching_of(order, it.axes, backward.COUNT) for it in banks[:tracking]],
            backward=np.array(model.BACKWARD_MODES),
        )
        kernels = plain.kernels._replace(
            gaussian_update=learner.gaussian_update,
            predict=learner.predict,
            update=learner.update,
            smooth_step=smoother.smooth_step if tracking else smoothing.rts_step,
            between=smoother.between if tracking else smoothing.between,
            smoothed_estimate=smoother.smoothed_estimate,
            transition=learner.transition if learns_q else plain.kernels.transition,
        )
        messages = sum(backward.carried_size(order, it.axes) for it in banks[:tracking])
        return dataclasses.replace(
            plain,
            belief=belief,
            kernels=kernels,
            settings=settings,
            messages=messages,
            lookahead=model.LOOKAHEAD,
        )


def _ranks(setup: Setup, abilities: frozenset[Ability]) -> dict[str, float]:
    """The sensors in the order that they show the motion, best first, each with the derivative it reads."""
    motion, field = setup.motion.struct, setup.learned[0]
    cure = "give a number, which POST /v1/tracks/{id}/fit can find"
    if motion.nonlinear or not motion.order:
        raise Problem(f'{field}: "auto" needs a kinematic model, not {setup.motion.type}; {cure}')
    if Ability.LEARNED_NOISE not in abilities:
        raise Problem(f'{field}: "auto" needs the kalman, ekf or ukf filter, following its estimate; {cure}')
    ranks = {
        name: DERIVATIVES.get(setup.sensor_types[name], 0.5 if it.locates else _UNSUITED)
        for name, it in setup.sensors.items()
    }
    if any(rank != _UNSUITED and name not in setup.motion.biases for name, rank in ranks.items()):
        # The banks know of no bias, and would take it for a disagreement between sensors.
        ranks |= dict.fromkeys(setup.motion.biases, _UNSUITED)
    if "model.q" in setup.learned and min(ranks.values()) == _UNSUITED:
        cause = '"auto" needs a position, velocity, acceleration, speed_course or range_bearing sensor'
        raise Problem(f"model.q: {cause}; {cure}")
    return dict(sorted(ranks.items(), key=lambda it: it[1]))


def _sized(kernel: Kernel, order: int) -> Kernel | Sized:
    return Sized(kernel, (("order", order),)) if order == 2 else kernel


def _bank(axes: int, order: int, channels: int, fades: bool, contested: bool) -> Bank:
    return Bank(
        axes=axes,
        order=order,
        channels=channels,
        modes=model.modes(order, fades, axes == 2),
        rivals=model.rivals(order, fades, axes == 2),
        contested=contested,
        take=_sized(bank.take, order),
        foresee=_sized(bank.foresee, order),
        size=memory.size(axes, order, channels),
        level=axes == 2,
    )


def _tracking(setup: Setup, heard: list[str]) -> list[Bank]:
    """A bank for each axis. North and east share one."""
    motion = setup.motion.struct
    fades = motion.order == 2 and not motion.discrete_noise and setup.sensor_types[heard[0]] in DERIVATIVES
    contested = "model.q" in setup.learned and setup.sensor_types[heard[0]] == "position"
    sizes = [2] * setup.geographic + [1] * (motion.dims - 2 * setup.geographic)
    return [_bank(axes, motion.order, len(heard), fades, contested) for axes in sizes]


def _placed(setup: Setup, names: list[str], banks: list[Bank]) -> tuple[Belief, list[Bank]]:
    """The sections, and the banks with their places among them."""
    dims = (setup.motion.struct.dims,)
    aux = [
        Section("learned.q", dims, FIRST_Q, ("learned", "q")),
        Section("learned.fading", reported=("learned", "fading")),
        Section("fadings", dims),
    ] * ("model.q" in setup.learned)
    for name in names:
        if f"sensors.{name}.R" in setup.learned:
            guess = np.diag(setup.sensors[name].fields["R"])
            aux.append(Section(f"learned.R.{name}", guess.shape, guess, ("learned", "R", name)))
    aux += [Section("inflation", dims, 1.0), Section("bias", (int(setup.geographic),))]
    firsts = [0, *itertools.accumulate(it.axes for it in banks)]
    starts = [0, *itertools.accumulate(it.size for it in banks)]
    kept = [
        Section("latest", (firsts[-1],)),
        Section("records", (len(names), Record.SIZE)),
        Section("waiting", initial=learner.PATIENCE if setup.initial else 0),
        Section(MARK),
        Section("memory", (starts[-1],)),
    ]
    belief = Belief(setup.n, aux, kept, revises=True)
    start = belief.place("memory").start
    return belief, [it.replace(first=firsts[b], start=start + starts[b]) for b, it in enumerate(banks)]
