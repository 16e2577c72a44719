"""Filtering and smoothing whole series."""

import warnings
from typing import Any

import numpy as np

from kalmand.estimation import Integers
from kalmand.estimation.status import REJECTED
from kalmand.library.configs import ConfigLike, document_of, profile_of
from kalmand.library.estimates import Estimates, Kind
from kalmand.library.run import Run
from kalmand.problems import Problem
from kalmand.tracks.history import History
from kalmand_client.frames import Table, table_of


class RejectedWarning(UserWarning):
    """The filter could not take some readings, such as a latitude of 91. They have no step."""


def rows_by_track(table: Table) -> list[Integers]:
    """Each track's rows in time order. Those of one time keep their order."""
    order = np.lexsort((table.t, table.track))
    return np.split(order, np.flatnonzero(np.diff(table.track[order])) + 1)


def run_table(table: Table, config: ConfigLike) -> dict[int, History]:
    """The whole history of each track that took a reading, by its number."""
    profile, pasts, rejected = profile_of(document_of(config) | {"retention": None}), {}, {}
    for rows in rows_by_track(table):
        run = Run(profile)
        for piece, taken in run.take_rows(table, rows):
            for position, problem in taken.problems.items():
                row = int(piece[position])
                rejected[row] = Problem(f"{problem.detail} (row {row})", problem.code)
                if taken.codes[position] == REJECTED:
                    raise rejected[row]
        if run.track and run.track.buffer.count:
            pasts[int(table.track[rows[0]])] = History(run.track)
    if not pasts:
        raise rejected[min(rejected)]
    if rejected:
        count = f"{len(rejected)} of {len(table.t)} readings were rejected, and have no step"
        warnings.warn(f"{count}. The first: {rejected[min(rejected)]}", RejectedWarning, stacklevel=4)
    return pasts


def _estimate(kind: Kind, table: Table, config: ConfigLike) -> Estimates:
    pasts = run_table(table, config)
    ids = None if table.track_ids is None else [table.track_ids[number] for number in pasts]
    return Estimates.of([*pasts.values()], ids, kind, table.form)


def filter(
    z: Any,
    t: Any = None,
    *,
    config: ConfigLike = "default",
    by: Any = None,
    columns: Any = None,
    **fields: Any,
) -> Estimates:
    """The estimate at each step, given the readings up to it.

    `z` has one reading a row, in any order and with NaN for what is missing: an array, a list, or a pandas or
    Polars series or frame. `t` has seconds or datetimes; it defaults to a pandas index of times, or else to
    0, 1, 2, … `by` makes one track for each of its values. `config` is a config or a built-in profile's name.

    The other fields of a measurement (`sensor`, `R`, `H`, `origin`, `u`, `regressors`) have one element a
    row. With a frame, they, `t` and `by` may name columns, and `columns` names those of the reading.
    """
    return _estimate("filtered", table_of(z, t=t, by=by, columns=columns, **fields), config)


def smooth(
    z: Any,
    t: Any = None,
    *,
    config: ConfigLike = "default",
    by: Any = None,
    columns: Any = None,
    **fields: Any,
) -> Estimates:
    """The estimate at each step, given all the readings. The arguments are those of `filter`."""
    return _estimate("smoothed", table_of(z, t=t, by=by, columns=columns, **fields), config)
