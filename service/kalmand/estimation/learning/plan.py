"""Noise that is `"auto"`: which banks a track needs, and the sections that they add to its filter's."""

import dataclasses

import numpy as np

from kalmand.estimation.learning import bank, learner
from kalmand.estimation.learning.bank import Bank
from kalmand.estimation.plan import Ability, Plan, Setup, Versioned
from kalmand.estimation.sections import STARTED, Belief, Section
from kalmand.estimation.sensors import DERIVATIVES
from kalmand.problems import Problem

FIRST_Q = 1e-60
"""As good as none in any units, but enough that exact readings cannot contradict the first guess."""
PRIOR_PATIENCE = 10
"""Readings for which `initial` outweighs the banks, which do not know of it."""
_UNSUITED = 9
"""The rank of a sensor that q cannot be learned from."""


class LearnedNoise(Versioned):
    def plan(self, setup: Setup, plain: Plan, abilities: frozenset[Ability]) -> Plan:
        """Make a filter's plan learn what the config leaves to it."""
        model, field, learns_q = setup.motion.struct, setup.learned[0], "model.q" in setup.learned
        cure = "give a number, which POST /v1/tracks/{id}/fit can find"
        if model.nonlinear or not model.order:
            raise Problem(f'{field}: "auto" needs a kinematic model, not {setup.motion.type}; {cure}')
        if Ability.LEARNED_NOISE not in abilities:
            raise Problem(
                f'{field}: "auto" needs the kalman, ekf or ukf filter, following its estimate; {cure}'
            )
        ranks = {
            name: DERIVATIVES.get(setup.sensor_types[name], 0.5 if it.locates else _UNSUITED)
            for name, it in setup.sensors.items()
        }
        lead = min(ranks, key=ranks.__getitem__)
        if learns_q and ranks[lead] == _UNSUITED:
            cause = '"auto" needs a position, velocity, acceleration or range_bearing sensor'
            raise Problem(f"model.q: {cause}; {cure}")

        names = sorted(setup.sensors, key=lambda name: name != lead)
        aux = [
            Section("learned.q", (model.dims,), FIRST_Q, ("learned", "q")),
            Section("learned.fading", reported=("learned", "fading")),
        ] * learns_q
        for name in names:
            if f"sensors.{name}.R" in setup.learned:
                guess = np.diag(setup.sensors[name].fields["R"])
                aux.append(Section(f"learned.R.{name}", guess.shape, guess, ("learned", "R", name)))
        estimate = Belief(setup.n, [*aux, Section(STARTED)]).estimate
        variances = {
            name: estimate.start(f"learned.R.{name}") if f"learned.R.{name}" in estimate.shapes else -1
            for name in setup.sensors
        }
        banks, start = [], estimate.size
        for name in names:
            for each in _banks(setup, name, learns_q and name == lead, variances[name]):
                banks.append(each.replace(start=start, size=bank.size(each.axes, each.order)))
                start += banks[-1].size
        belief = Belief(setup.n, [*aux, Section(STARTED)], [Section("banks", (start - estimate.size,))])
        settings = learner.Learner(
            banks=banks,
            bank_count=len(banks),
            **{name: belief.place(f"learned.{name}") for name in ("q", "fading") if learns_q},
            variances=np.array([*variances.values()]),
            adopts=learns_q and [*ranks.values()] == [0],
            patience=PRIOR_PATIENCE if setup.initial else 0,
            update=plain.kernels.gaussian_update,
        )
        kernels = plain.kernels._replace(gaussian_update=learner.gaussian_update, update=learner.update)
        if learns_q:
            kernels = kernels._replace(transition=learner.transition)
        return dataclasses.replace(
            plain, belief=belief, kernels=kernels, settings=settings, adaptive=True, large=True
        )


def _banks(setup: Setup, name: str, leads: bool, variances: int) -> list[Bank]:
    """Those that read one sensor. The one that leads gives q."""
    model, kind, index = setup.motion.struct, setup.sensor_types[name], list(setup.sensors).index(name)
    direct, banks = kind in DERIVATIVES, []
    if variances >= 0 or (leads and direct):
        order = model.order - DERIVATIVES[kind] if direct else 2
        fades = order == 2 and not (leads and direct and (model.order != 2 or model.discrete_noise))
        traits = {"leads": leads and direct, "fades": fades, "level": setup.geographic and kind == "position"}
        banks.append(
            Bank(sensor=index, axes=setup.sensors[name].size, order=order, variances=variances, **traits)
        )
    if leads and not direct:
        traits = {"leads": True, "fades": model.order == 2 and not model.discrete_noise, "implied": True}
        banks.append(Bank(sensor=index, axes=2, order=model.order, variances=-1, **traits))
    return banks
