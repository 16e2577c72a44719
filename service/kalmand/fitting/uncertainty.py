"""What the shape of the likelihood at its top says: standard errors, boundaries and level directions."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from kalmand.estimation import Array, Mask
from kalmand.fitting import search
from kalmand.fitting.likelihood import Likelihood
from kalmand.fitting.parameters import REACH, Covariance, Space

STEP = 0.03
"""Of the differences, in widths."""
LEVEL = 1e-4
"""An eigenvalue of the information, scaled to a unit diagonal, that is not told from zero."""
SHORTFALL = 1e-3
"""The most log-likelihood that a Newton step may still promise at a maximum."""


class Verdict(NamedTuple):
    converged: bool
    errors: dict[str, Any]
    warnings: list[str]


def _information(f: Likelihood, x: Array, centre: float, moves: Array) -> tuple[Array, Array]:
    """The score and the observed information, in units of the moves."""
    up, down = (np.array([f(x + sign * move) for move in moves]) for sign in (1, -1))
    bends = 2 * centre - up - down
    information = np.diag(bends)
    for i, j in itertools.combinations(range(len(moves)), 2):
        both = 2 * centre - f(x + moves[i] + moves[j]) - f(x - moves[i] - moves[j])
        information[i, j] = information[j, i] = (both - bends[i] - bends[j]) / 2
    return (up - down) / 2, information


def _errors(space: Space, x: Array, covariance: Array, unknown: Mask) -> dict[str, Any]:
    """By the delta method, in the shape of each value; None where a number has no standard error."""
    errors = {}
    for it, part in space.parts:
        moves = 1e-6 * np.eye(len(it.start))
        jacobian = np.array([(it.value(x[part] + h) - it.value(x[part] - h)).ravel() / 2e-6 for h in moves])
        variances = np.einsum("ai,ab,bi->i", jacobian, covariance[part, part], jacobian)
        void = (np.abs(jacobian[unknown[part]]) > 1e-8 * np.abs(jacobian).max(axis=0)).any(axis=0)
        void |= ~jacobian.any(axis=0) | ~np.isfinite(variances)
        found = [None if no else math.sqrt(max(v, 0)) for no, v in zip(void, variances, strict=True)]
        errors[it.name] = np.array(found, object).reshape(it.shape).tolist()
    return errors


def unfinished(space: Space, warning: str) -> Verdict:
    return Verdict(False, {it.name: None for it in space.parameters}, [warning])


def assess(f: Likelihood) -> Verdict:
    space, x, centre = f.space, f.best, f.highest
    if (runaway := np.abs(x) > REACH - 10).any():
        cause = "the likelihood grows without limit, as it does for readings with no noise"
        return unfinished(space, f"The fit has not converged in {space.names(runaway)}: {cause}.")
    moves = np.diag(STEP * search.widths(f))
    idle, zero, edge = np.zeros((3, len(x)), bool)
    for i, axis in enumerate(np.eye(len(x))):
        reach = 20 if space.logarithmic[i] else 1
        lower, higher = (f(x + sign * reach * axis) - centre for sign in (-1, 1))
        if max(abs(lower), abs(higher)) < 1e-9 and not space.logarithmic[i]:
            idle[i] = True
        elif space.logarithmic[i] and lower > -SHORTFALL:
            idle[i] = abs(f(np.where(axis, 150.0, x)) - centre) < 1e-9
            zero[i] = not idle[i]
        else:
            edge[i] = not math.isfinite(f(x + 10 * moves[i]) + f(x - 10 * moves[i]))
    for it, part in space.parts:
        if isinstance(it, Covariance):
            edge[part] |= ~it.logarithmic & (np.abs(x[part]) > 100)

    free = np.flatnonzero(~(idle | zero | edge))
    with np.errstate(invalid="ignore"):
        score, information = _information(f, x, centre, moves[free])
    if not np.isfinite(information).all():
        return unfinished(space, "The fit has not converged: it stopped at the edge of what is valid.")
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-3 * STEP**2))
    curvatures, directions = np.linalg.eigh(information / np.outer(size, size))
    firm, pull = curvatures > LEVEL, directions.T @ (score / size)
    shortfall = max((pull**2 / np.maximum(curvatures, 10 * LEVEL)).sum() / 2, f.highest - centre)
    if shortfall > SHORTFALL or (curvatures < -0.01).any():
        cure = "start nearer the answer, or fit fewer parameters"
        return unfinished(space, f"The fit has not converged: it stopped short of a maximum; {cure}.")

    tied, covariance = np.zeros(len(x), bool), np.zeros((len(x), len(x)))
    tied[free] = np.linalg.norm(directions[:, ~firm], axis=1) > 0.02
    root = (np.diag(moves)[free] / size)[:, None] * directions[:, firm] / np.sqrt(curvatures[firm])
    covariance[np.ix_(free, free)] = root @ root.T
    vague = space.logarithmic & ~tied & (np.diag(covariance) > 1)
    findings = (
        (idle, "Not identifiable: {}. The readings do not depend on it, so its value means nothing."),
        (tied, "Not identifiable: {}. Other values fit just as well; hold one fixed, or add a sensor."),
        (zero, "On the boundary: {}. The best variance is zero, where no standard error applies."),
        (edge, "On the boundary: {}. It is at the edge of what is valid, where no standard error applies."),
        (vague, "Poorly determined: {}. The standard error exceeds the value; more readings would help."),
    )
    warnings = [text.format(space.names(chosen)) for chosen, text in findings if chosen.any()]
    return Verdict(True, _errors(space, x, covariance, idle | zero | edge | tied), warnings)
