"""Whether a reading is true or wild, in the light of those that follow it.

A verdict depends on the state before its entry and on the next `LOOKAHEAD` entries, and on nothing else.
So it comes out the same in whatever order the readings arrive.
"""

import math

from kalmand.estimation import sensors
from kalmand.estimation.algebra import copy
from kalmand.estimation.layout import z_of
from kalmand.estimation.learning.hearing import HEARING, Hearing, as_hearing
from kalmand.estimation.learning.memory import as_head, rate
from kalmand.estimation.learning.model import DECISIVE, LEAP, LOOKAHEAD, PRIOR_READINGS, RETURN, SLOWEST, WILD
from kalmand.estimation.learning.settings import bank_of, learner_of, memory_of, record_of
from kalmand.estimation.native import Matrix, kernel, row, zeros
from kalmand.estimation.spec import Spec


@kernel
def is_no_fix(spec: Spec, entry: Matrix) -> bool:
    """Receivers without a fix send exactly 0, 0."""
    z = z_of(spec, entry)
    return spec.geographic and sensors.locates(spec, entry) and z[0] == 0.0 and z[1] == 0.0


@kernel
def note(spec: Spec, belief: Matrix, entry: Matrix, wild: bool, nis: float) -> None:
    """Enter a verdict in its sensor's record."""
    if is_no_fix(spec, entry):
        return
    record, z = record_of(spec, belief, entry), z_of(spec, entry)
    record.readings, record.run = record.readings + 1, record.run + 1 if wild else 0
    record.share += (wild - WILD - record.share) * rate(record.readings + PRIOR_READINGS, SLOWEST)
    record.nis = min(nis, 1e100) if wild else 0.0
    if wild and spec.geographic and not math.isnan(z[0] + z[1]):
        record.latitude, record.longitude = z[0], z[1]


@kernel
def follow(spec: Spec, belief: Matrix, entry: Matrix, trusting: bool) -> float:
    """Take a later reading as it would be taken at first sight, or else as true. Returns its log density."""
    if sensors.present(spec, entry) == 0 or is_no_fix(spec, entry):
        return 0.0
    after, hearing = zeros(1, belief.cols), zeros(1, HEARING)
    copy(belief, after)
    learner_of(spec).hear(spec, after, entry, 1.0, hearing)
    found = as_hearing(hearing)
    wild = found.wild > found.true and not trusting
    if not wild:
        copy(after, belief)
    note(spec, belief, entry, wild, found.nis)
    return found.wild if wild else found.true


@kernel
def look_ahead(
    spec: Spec, before: Matrix, after: Matrix, entries: Matrix, found: Hearing
) -> tuple[float, bool]:
    """The log odds that the first entry is wild, and whether they are final.

    If it is true, those that follow may look wild only because the target goes on as oddly. So that case
    is run both ways. Readings that agree and then return to the old track may also be a true pulse, as of a
    load that was on, unless they are fixes.
    """
    runs, if_wild, if_true, if_all_true = zeros(3, before.cols), found.wild, found.true, found.true
    # Until another fix speaks, one that a vehicle could have got to has the benefit of the doubt.
    odds = min(found.wild - found.true, 0.0 if found.reachable else math.inf)
    for k in range(3):
        copy(before if k == 0 else after, row(runs, k))
        note(spec, row(runs, k), row(entries, 0), k == 0, found.nis)
    for i in range(1, entries.rows):
        run, pulse = (
            record_of(spec, row(runs, 0), row(entries, 0)).run,
            if_all_true + math.log(RETURN) - if_wild,
        )
        if_wild += follow(spec, row(runs, 0), row(entries, i), False)
        if_true += follow(spec, row(runs, 1), row(entries, i), False)
        if_all_true += follow(spec, row(runs, 2), row(entries, i), True)
        odds = if_wild - max(if_true, if_all_true)
        if (
            run > 1
            and record_of(spec, row(runs, 0), row(entries, 0)).run == 0
            and pulse > 0.0
            and not spec.geographic
        ):
            return -pulse, True
        if not abs(odds) < DECISIVE:
            return odds, True
    return odds, entries.rows > LOOKAHEAD


@kernel
def look_back(spec: Spec, entries: Matrix) -> tuple[float, bool]:
    """The same for one of a track's first readings: the last of those that follow it, run backward."""
    learner, belief, hearing = learner_of(spec), zeros(1, spec.at.belief_size), zeros(1, HEARING)
    for i in range(entries.rows - 1, -1, -1):
        for b in range(learner.tracking if i == 0 else 0):
            # So few readings say nothing of how common leaps are.
            head = as_head(memory_of(bank_of(spec, b), belief))
            head.leaps = min(head.leaps, LEAP)
        if sensors.present(spec, row(entries, i)) > 0 and not is_no_fix(spec, row(entries, i)):
            learner.hear(spec, belief, row(entries, i), -1.0, hearing)
    found = as_hearing(hearing)
    odds = -math.inf if found.reachable else found.wild - found.true
    return odds, entries.rows > LOOKAHEAD or (found.judged and odds == -math.inf and entries.rows > 4)


@kernel
def decide(
    spec: Spec, before: Matrix, after: Matrix, entries: Matrix, hearing: Matrix
) -> tuple[float, bool, bool]:
    """The log odds that the first entry is wild, whether they are final, and whether later entries count."""
    found = as_hearing(hearing)
    if spec.thresholds[1] == math.inf:
        return -math.inf, True, False
    if is_no_fix(spec, row(entries, 0)):
        return math.inf, True, False
    if not found.judged:
        odds, final = look_back(spec, entries)
    elif found.wild == -math.inf:
        return -math.inf, True, False
    else:
        odds, final = look_ahead(spec, before, after, entries, found)
    return odds, final, True
