"""The Results of a commit's readings, each in the form that its batch came in."""

from collections.abc import Iterator, Sequence

import numpy as np
import orjson

from kalmand.engine.commit import IN_BULK, Commit
from kalmand.engine.stepping import Stepped
from kalmand.estimation import Integers
from kalmand.estimation.status import RAISED, REJECTED
from kalmand.problems import Problem
from kalmand.tracks import measurements
from kalmand.tracks.columns import numbered
from kalmand.wire import typesetting
from kalmand.wire.measurements import rejection, warned
from kalmand.wire.results import Arrays, Group, form_of


class Answers:
    def __init__(self, commit: Commit) -> None:
        self._commit = commit
        self._texts: Sequence[bytes] = [b""] * len(commit.tracks)
        self._unread: list[Stepped] = []
        self._stepped: list[tuple[Stepped, Integers]] = []
        """Each with its positions."""
        self._rejections: dict[int, bytes] = {}
        self.raised: set[int] = set()
        """The positions of readings on which a kernel raised an exception."""
        self._as_text = np.ones(len(commit.tracks), np.bool_) if commit.columnar else None
        for span in commit.columnar:
            self._as_text[span.start : span.stop] = False  # type: ignore[index]

    def collect(self, stepped: Stepped) -> None:
        self._unread.append(stepped)

    def catch_up(self) -> None:
        """Make the Results of all that was collected. It is put off so that the next kernels start first."""
        while self._unread:
            self._read(self._unread.pop(0))

    def _read(self, stepped: Stepped) -> None:
        commit, (tracks, _, _, positions), outcome = self._commit, stepped.work, stepped.outcome
        if outcome and self._as_text is not None:
            self._stepped.append((stepped, places := _array(positions)))
            chosen = np.flatnonzero(self._as_text[places])
            tracks, positions = [tracks[i] for i in chosen], [positions[i] for i in chosen]
            outcome = outcome.only(chosen) if len(chosen) else None
        if outcome:
            pairs = zip(tracks, outcome.shapes.tolist(), strict=True)
            templates, openings = [it.templates[shape] for it, shape in pairs], [it.opening for it in tracks]
            texts = typesetting.fill(templates, outcome.reports, openings)
            if len(texts) == len(self._texts):
                self._texts = texts if len(texts) >= IN_BULK else [*texts]
            else:
                apart = self._apart()
                for at, text in zip(positions, texts, strict=True):
                    apart[at] = text
        for at, why in stepped.rejected:
            track = commit.tracks[at]
            if why == RAISED:
                self.raised.add(at)
            problem = (
                why if isinstance(why, Problem) else measurements.fault(why, track.compiled, commit.limits)
            )
            text = commit.refused.get(at) or rejection(commit.item(at), track.id, problem)
            self._apart()[at] = self._rejections[at] = text

    def _apart(self) -> list[bytes]:
        if not isinstance(self._texts, list):
            self._texts = [*self._texts]
        return self._texts

    def texts(self, span: range) -> Sequence[bytes]:
        warnings = self._commit.warnings
        for at in warnings.keys() & span if warnings else ():
            self._apart()[at] = warned(self._texts[at], warnings[at])
        return self._texts[span.start : span.stop]

    def arrays(self, span: range) -> Arrays:
        singles = {at: text for at, text in self._rejections.items() if at in span}
        for at, warning in self._commit.warnings.items():
            if at in span:
                singles[at] = (
                    warned(singles[at], warning) if at in singles else orjson.dumps({"warnings": [warning]})
                )
        groups = [group for it in self._stepped for group in _groups(*it, span)]
        return Arrays(groups, {at - span.start: text for at, text in singles.items()})


def _array(positions: list[int] | range) -> Integers:
    return (
        np.arange(positions.start, positions.stop)
        if isinstance(positions, range)
        else np.array(positions, int)
    )


def _groups(stepped: Stepped, positions: Integers, span: range) -> Iterator[Group]:
    outcome = stepped.outcome
    first, stop = np.searchsorted(positions, [span.start, span.stop]).tolist()
    if outcome is None or first == stop:
        return
    configs, kind = numbered([it.compiled for it in stepped.work.tracks[first:stop]])
    keys = np.where(
        outcome.codes[first:stop] < REJECTED, outcome.shapes[first:stop] * len(configs) + kind, -1
    )
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        if (key := int(keys[rows[0]])) >= 0:
            form, own = form_of(configs[key % len(configs)], key // len(configs)), first + rows
            yield Group(form, positions[own] - span.start, outcome.table(own))
