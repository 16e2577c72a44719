"""The Results of many measurements, which can become a frame."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kalmand_client.frames import Form, frame_of
from kalmand_client.frames.form import NO_TIME
from kalmand_client.replies import Result, unnamed_states

Lookup = Callable[[Collection[str]], Mapping[str, list[str]]]


class Results(list[Result]):
    """A list of Results.

    `form` is that of the input, and `labels` has its value for each track's id. `states` has the names for
    each id, and `lookup` asks the service for those that it lacks.
    """

    def __init__(
        self,
        results: Iterable[Result] = (),
        *,
        form: Form | None = None,
        labels: Mapping[str, Any] | None = None,
        states: Mapping[str, list[str]] | None = None,
        lookup: Lookup | None = None,
    ) -> None:
        super().__init__(results)
        self._form = form or Form()
        self._labels = dict(labels or {})
        self._states = dict(states or {})
        self._lookup = lookup

    def __getstate__(self) -> dict[str, Any]:
        # The lookup holds a connection and its key.
        return {**vars(self), "_lookup": None}

    def to_frame(self, backend: str | None = None, *, states: Sequence[str] | None = None) -> Any:
        """A row for each Result: the track, the time, the filtered states, their `_sd`, and `status`.

        The estimates are NaN where the Result has none for its own time. `backend` is "pandas" or "polars",
        and defaults to that of the input. `states` replaces the names that the service gives.
        """
        rows: dict[tuple[str, int], list[int]] = {}
        for row, result in enumerate(self):
            if _has_own_estimate(result):
                rows.setdefault((result["track"], len(result["filtered"]["mean"])), []).append(row)
        names = self._names(rows, states)
        # Tracks with different models share the columns of the states that they have in common.
        columns = list(states or dict.fromkeys(name for own in names.values() for name in own))
        mean, sd = np.full((2, len(self), len(columns)), np.nan)
        for key, places in rows.items():
            cells = np.ix_(places, [columns.index(name) for name in names[key]])
            estimates = [self[row]["filtered"] for row in places]
            mean[cells] = [estimate["mean"] for estimate in estimates]
            sd[cells] = np.sqrt(np.diagonal([estimate["cov"] for estimate in estimates], axis1=1, axis2=2))
        return frame_of(
            replace(self._form, backend=None) if backend else self._form,
            [NO_TIME if (t := result.raw.get("t")) is None else round(t * 1e6) for result in self],
            columns,
            mean,
            sd,
            track=[self._labels.get(id := result["track"], id) for result in self],
            extra={"status": [result["status"] for result in self]},
            backend=backend,
        )

    def _names(
        self, wanted: Collection[tuple[str, int]], given: Sequence[str] | None
    ) -> dict[tuple[str, int], Sequence[str]]:
        """The names of the states for each track and number of states."""
        if given is not None:
            for id, size in wanted:
                if size != len(given) or size != len(set(given)):
                    raise ValueError(f"states: the track {id!r} has {size}; give a different name for each")
            return dict.fromkeys(wanted, given)
        if self._lookup and (unknown := {id for id, _ in wanted} - self._states.keys()):
            self._states.update(self._lookup(unknown))
        # Rows without estimates still get the columns of their tracks.
        known = {(id, len(names)): names for id, names in self._states.items()}
        return {**known, **{key: unnamed_states(key[1]) for key in wanted if key not in known}}


def _has_own_estimate(result: Result) -> bool:
    """After a late or repeated reading, `filtered` is of the newest step and not of the reading's time."""
    filtered = result.raw.get("filtered")
    return filtered is not None and (result["status"] == "accepted" or filtered["t"] <= result["t"])
