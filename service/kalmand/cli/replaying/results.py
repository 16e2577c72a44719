"""Fetching a track's history, and setting what was read beside it."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from kalmand.cli.replaying.feed import CODES, STATUSES
from kalmand.cli.replaying.job import ReplayError
from kalmand.export import Estimates, Readings, Steps
from kalmand.export.steps import Array
from kalmand_client import AsyncClient, Track


async def fetch(
    client: AsyncClient,
    track: Track,
    t: Array,
    z: Array,
    codes: NDArray[np.int8],
    advance: Callable[[float], None],
) -> Steps:
    """`t`, `z` and `codes` are the track's readings. `advance` is told of progress, in readings."""
    n, left = len(track.states), len(t)

    async def history(kind: Literal["filtered", "smoothed"]) -> tuple[Array, Estimates]:
        nonlocal left
        # No track has more steps than readings, unless something else is writing to it too.
        table, count = np.empty((len(t), 1 + 2 * n)), 0
        async for page in client.history_pages(track.id, kind):
            if count + len(page) > len(table):
                raise _shared(track)
            table[count : count + len(page)] = np.column_stack([page.t, page.mean, page.sd])
            count += len(page)
            left -= len(page) // 2
            advance(len(page) // 2)
        return table[:count, 0], Estimates(table[:count, 1 : 1 + n], table[:count, 1 + n :])

    (times, filtered), (again, smoothed) = await history("filtered"), await history("smoothed")
    if not np.array_equal(times, again):
        raise _shared(track)
    advance(left)
    used = codes != CODES["rejected"]
    slack = (track.config["model"].get("step") or 0) / 2 + 1e-6
    used &= t >= (times[0] - slack if len(times) else np.inf)  # Retention may have let the start go.
    return Steps(
        track.id, track.states, times, filtered, smoothed, _by_step(times, t[used], z[used], codes[used])
    )


def _shared(track: Track) -> ReplayError:
    return ReplayError(
        f"something else is writing to track {track.id!r}; give --prefix to keep apart from it."
    )


def _by_step(times: Array, t: Array, z: Array, codes: NDArray[np.int8]) -> Readings:
    """Each reading goes to the nearest step, since a discrete model moves times to its grid."""
    step = np.searchsorted(times[:-1] + np.diff(times) / 2, t, "right")
    order = np.lexsort((np.isnan(z).all(axis=1), codes, step))
    shown = order[np.flatnonzero(np.diff(step[order], prepend=-1))]
    read, status = np.full((len(times), z.shape[1]), np.nan), np.full(len(times), "", object)
    read[step[shown]], status[step[shown]] = z[shown], np.array(STATUSES, object)[codes[shown]]
    return Readings(read, status, np.bincount(step, minlength=len(times)))


def measured_states(config: dict[str, Any], states: list[str], size: int) -> list[int]:
    """The state that each component of a reading measures, or nothing if it is not that simple."""
    found = set()
    for sensor in config["sensors"].values():
        if sensor["type"] == "position":
            named = [states.index(axis) for axis in "xyz" if axis in states]
            found.add(tuple(named or range(min(size, len(states)))))
        elif sensor["type"] == "expression" and set(sensor["h"]) <= set(states):
            found.add(tuple(map(states.index, sensor["h"])))
        elif sensor["type"] == "linear":
            H = np.atleast_2d(sensor["H"])
            picked = H.argmax(axis=1)
            found.add(tuple(picked.tolist()) if np.array_equal(H, np.eye(len(states))[picked]) else ())
        else:
            return []
    return list(found.pop())[:size] if len(found) == 1 else []
