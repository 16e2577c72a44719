"""Noise that is `"auto"`: which banks a track needs, and where their figures lie."""

import numpy as np
import orjson

from kalmand.estimation.layout import Bank, Sensor
from kalmand.estimation.tuning import bank, learner
from kalmand.tracks import templates
from kalmand.tracks.config import Config, KinematicModel
from kalmand.tracks.design.filters import Plan
from kalmand.tracks.design.models import Motion
from kalmand.tracks.design.sensors import DERIVATIVES
from kalmand.tracks.problems import Problem

FIRST_Q = 1e-60
"""As good as none in any units, but enough that exact readings cannot contradict the first guess."""
PRIOR_PATIENCE = 10
"""Readings for which `initial` outweighs the banks, which do not know of it."""


def automatic(config: Config) -> list[str]:
    """The fields that are learned."""
    others = getattr(config.filter, "models", [])
    models = {"model": config.model} | {f"filter.models.{i}": model for i, model in enumerate(others)}
    fields = [f"{at}.q" for at, model in models.items() if getattr(model, "q", None) == "auto"]
    return fields + [f"sensors.{name}.R" for name, sensor in config.sensors.items() if sensor.R == "auto"]


def attach(config: Config, motion: Motion, readers: list[Sensor], plan: Plan) -> None:
    """Make a plan learn what the config leaves to it."""
    if not (fields := automatic(config)):
        return
    cure = "give a number, which POST /v1/tracks/{id}/fit can find"
    if not isinstance(config.model, KinematicModel):
        raise Problem(f'{fields[0]}: "auto" needs a kinematic model, not {config.model.type}; {cure}')
    if plan.private or plan.figures.size:
        raise Problem(
            f'{fields[0]}: "auto" needs the kalman, ekf or ukf filter, following its estimate; {cure}'
        )
    dims, order, kinds = motion.struct.dims, motion.struct.order, list(config.sensors.values())
    learns_q = config.model.q == "auto"
    ranks = [
        DERIVATIVES.get(kind.type, 0.5 if it.locates else 9) for kind, it in zip(kinds, readers, strict=True)
    ]
    lead = ranks.index(min(ranks))
    if learns_q and ranks[lead] == 9:
        raise Problem(
            f'model.q: "auto" needs a position, velocity, acceleration or range_bearing sensor; {cure}'
        )

    figures, members = (
        [FIRST_Q] * dims + [0.0],
        [b'"q":%b,"fading":%b' % (templates.vector(dims), templates.NUMBER)],
    )
    figures, members = (figures, members) if learns_q else ([], [])
    learned, variances, wanted = np.full(len(readers), -1), [], []
    for index in sorted(range(len(readers)), key=lambda index: index != lead):
        kind, reader, leads = kinds[index], readers[index], learns_q and index == lead
        if kind.R == "auto":
            learned[index] = len(figures)
            figures += np.diag(reader.fields["R"]).tolist()
            variances.append(
                b"%b:%b" % (orjson.dumps(list(config.sensors)[index]), templates.vector(reader.size))
            )
        direct = kind.type in DERIVATIVES
        if kind.R == "auto" or (leads and direct):
            own = order - DERIVATIVES[kind.type] if direct else 2
            fades = own == 2 and not (leads and direct and (order != 2 or motion.struct.held))
            level = config.frame == "wgs84" and kind.type == "position"
            traits = {"leads": leads and direct, "fades": fades, "level": level, "variances": learned[index]}
            wanted.append(Bank(sensor=index, axes=reader.size, order=own, **traits))
        if leads and not direct:
            fades = order == 2 and not motion.struct.held
            wanted.append(
                Bank(sensor=index, axes=2, order=order, leads=True, fades=fades, implied=True, variances=-1)
            )

    n = len(motion.states)
    start, banks = 1 + n + n * n + len(figures) + 1, []
    for each in wanted:
        banks.append(each.replace(start=start + plan.private, size=bank.size(each.axes, each.order)))
        plan.private += banks[-1].size
    plan.method = plan.method.replace(
        respawns=True,
        fuse=plan.functions["fuse"],
        banks=banks,
        bank_count=len(banks),
        learned=learned,
        adopts=learns_q and ranks == [0],
        patience=PRIOR_PATIENCE if config.initial else 0,
    )
    plan.functions |= {"fuse": learner.fuse, "update": learner.update}
    if learns_q:
        plan.functions["transition"] = learner.transition
    members += [b'"R":{%b}' % b",".join(variances)] if variances else []
    plan.figures, plan.shown = np.array([*figures, 0.0]), len(figures)
    plan.template, plan.thrifty = b',"learned":{%b}' % b",".join(members), True
