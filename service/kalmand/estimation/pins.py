"""Fixed-point smoothing: the estimate at a chosen time, refined by every later reading at constant cost.

While its time is in the window, a pin is smoothed like any other. As entries leave, their links are
folded into one, which ties the pin to the oldest step that remains. A pin's row is its time, the
time of that step (or NaN), and the link.
"""

import functools
import math

from kalmand.estimation import smoothing
from kalmand.estimation.algebra import copy, fill, multiply
from kalmand.estimation.batch import forecast
from kalmand.estimation.layout import (
    RESTARTED,
    Pinner,
    Spec,
    Track,
    as_entry,
    estimate_of,
    spec_at,
)
from kalmand.estimation.native import (
    Matrix,
    entry_point,
    kernel,
    matrix_of,
    part,
    reference,
    row,
    view,
    zeros,
)
from kalmand.estimation.native.compiler import Table

TIME, UNTIL, LINK = range(3)


@kernel
def severs(entries: Matrix, i: int) -> bool:
    """Whether the track started again at the step that begins with entry i."""
    for k in range(i, entries.rows):
        if entries[k, 0] != entries[i, 0]:
            break
        if as_entry(row(entries, k)).status == RESTARTED:
            return True
    return False


@kernel
def fold(spec: Spec, pins: Matrix, entries: Matrix, until: float) -> None:
    """Extend each pin's link over the steps of some entries, as far as the step at `until`."""
    n, size = spec.n, smoothing.link_size(spec)
    step, probe, G = zeros(1, size), zeros(1, entries.cols), zeros(n, n)
    for i in range(1, entries.rows):
        earlier, later, start, end = row(entries, i - 1), row(entries, i), entries[i - 1, 0], entries[i, 0]
        for p in range(pins.rows if start < end <= until else 0):
            pin, t = row(pins, p), pins[p, TIME]
            link, linked = part(pin, LINK, size), pin[UNTIL] == start
            if not (linked or (math.isnan(pin[UNTIL]) and start <= t < end)):
                continue
            rest = part(step, n + n * n, spec.gaussian_size)
            smoothing.link_between(spec, earlier, later, start if linked else t, probe, step)
            if severs(entries, i):
                fill(0.0, view(step, n, n, n))
                copy(part(estimate_of(spec, probe), 0, rest.cols), rest)
            if linked:
                smoothing.follow_link(spec, link, rest)
                multiply(view(link, n, n, n), view(step, n, n, n), G)
                copy(G, view(step, n, n, n))
            copy(step, link)
            pin[UNTIL] = end


@kernel
def refine(track: Track, pin: Matrix, out: Matrix) -> None:
    """A pin's Gaussian, given all readings so far, or NaN."""
    spec, entries, t, i = track.spec, track.entries, pin[TIME], track.count - 1
    if t >= entries[i, 0]:
        fault = forecast(track, t)
        copy(part(track.spare, 0, out.cols), out)
        out[0] = math.nan if fault else out[0]
        return
    hindsight, link = zeros(1, spec.gaussian_size), zeros(1, smoothing.link_size(spec))
    hindsight[0], linked = smoothing.NOTHING, not math.isnan(pin[UNTIL])
    while i > 0 and (entries[i, 0] > pin[UNTIL] if linked else entries[i - 1, 0] > t):
        i -= 1
        smoothing.step_back(spec, row(entries, i), row(entries, i + 1), hindsight, link, False)
    if linked:
        spec.conclude(spec, row(entries, i), hindsight, out)
        smoothing.follow_link(spec, part(pin, LINK, link.cols), out)
    elif i == 0 or not smoothing.between(spec, row(entries, i - 1), row(entries, i), t, hindsight, out):
        out[0] = math.nan


@functools.cache
def pinner() -> Pinner:
    """Compiled when the first pin is made."""
    return Pinner(fold=fold, refine=refine)


pinner_at = reference(Pinner)


@entry_point
def fold_history(pinner: float, spec: float, pins: Table, entries: Table, until: float) -> None:
    pinner_at(pinner).fold(spec_at(spec), matrix_of(pins), matrix_of(entries), until)
