"""Sending the rows of a table as measurements."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kalmand_client import _columnar
from kalmand_client._encoding import encode
from kalmand_client._lookup import configs_of, sensor_size, tracks_of
from kalmand_client._transport import Transport
from kalmand_client.errors import KalmandError
from kalmand_client.frames import Table
from kalmand_client.replies import Result

BATCH_ROWS = 1000
#: At some 20 bytes each, a quarter of the body that the service takes by default.
BATCH_NUMBERS = 200_000


def ids_of(table: Table, track: str | int | None) -> list[str]:
    """The id of each of the table's tracks, as the service writes it."""
    if table.track_ids is None:
        if not isinstance(track, str | int | np.integer):
            raise TypeError("track: give one id for all rows, or else pass by= for a track for each value")
        return [str(track)]
    if track is not None:
        raise TypeError("track: by= already says which track each row is for; give only one of them")
    # A column of integers turns to floats in pandas once it has had a gap.
    return [str(int(id) if isinstance(id, float) and id.is_integer() else id) for id in table.track_ids]


async def send_table(
    transport: Transport, table: Table, ids: list[str], profile: str | None, reply: str
) -> list[Result]:
    """Send the rows in time order, and return their Results in the table's order."""
    if table.form.counted:
        await _check_unstarted(transport, ids)
    sizes = await _sizes(transport, table, ids, profile)
    order = np.argsort(table.t, kind="stable").tolist()
    numbers = table.z.shape[1] + sum(map(_most_numbers, table.fields.values()))
    step = max(1, min(BATCH_ROWS, BATCH_NUMBERS // numbers))
    query, suits = {"profile": profile, "reply": reply}, _columnar.suits(table, sizes)
    replies: list[dict[str, Any]] = []
    while rows := order[len(replies) : len(replies) + step]:
        packed = suits and transport.takes_arrays
        body = (
            _columnar.encode(table, rows, ids, sizes)
            if packed
            else encode(list(_measurements(table, rows, ids, sizes)))
        )
        try:
            found = await transport.request("POST", "/v1/measurements", query, body)
            replies += (
                _columnar.results_of(found, [ids[it] for it in table.track[rows].tolist()])
                if packed
                else found
            )
        except KalmandError as error:
            # An earlier release takes the bytes for JSON that is not valid, or nests too deep.
            if packed and error.status == 400:
                transport.takes_arrays = False
                continue
            # The service's limits may be lower than its defaults. It stores nothing of a batch it refuses.
            if error.code == "limit" and error.status in (413, 422) and len(rows) > 1:
                step = len(rows) // 2
                continue
            if replies:
                error.add_note(f"The earliest {len(replies)} of the {len(order)} rows had been answered.")
            raise
    return [Result(replies[place]) for place in np.argsort(order).tolist()]


async def _check_unstarted(transport: Transport, ids: list[str]) -> None:
    """Numbered from 0, the rows would be merged into a track's past."""
    for id, track in (await tracks_of(transport, ids)).items():
        if track.filtered is not None:
            raise ValueError(
                f"t: it is not given, so the rows would count from 0, but the track {id!r} is already at "
                f"t={track.filtered.t:.16g}; pass t=, or use a new track"
            )


async def _sizes(transport: Transport, table: Table, ids: list[str], profile: str | None) -> list[int]:
    """How many components to send of each row. Only NaN is ever cut."""
    rows, width = table.z.shape
    present = ~np.isnan(table.z)
    if present[:, -1].all():
        return [width] * rows
    filled = (present * np.arange(1, width + 1)).max(axis=1).tolist()
    sensors = table.fields["sensor"].tolist() if "sensor" in table.fields else [None] * rows
    pairs = list(zip(table.track.tolist(), sensors, strict=True))
    widest: dict[str | None, int] = {}
    for sensor, size in zip(sensors, filled, strict=True):
        widest[sensor] = max(size, widest.get(sensor, 0))
    # A sensor that fills one row has the table's width. In the others, padding looks like a missing reading.
    doubtful = set(pairs) - {pair for pair, size in zip(pairs, filled, strict=True) if size == width}
    configs = await configs_of(transport, {ids[track] for track, _ in doubtful}, profile)
    sizes: dict[tuple[int, str | None], int] = {
        (track, sensor): sensor_size(configs[ids[track]], sensor)
        or (widest[sensor] if "sensor" in table.fields else width)
        for track, sensor in doubtful
    }
    return [
        max(size, min(sizes[pair], width) if pair in sizes else width)
        for pair, size in zip(pairs, filled, strict=True)
    ]


def _most_numbers(field: Any) -> int:
    if field.dtype.kind != "O":
        return int(field[0].size)
    return max(len(value) if isinstance(value, dict) else getattr(value, "size", 1) for value in field)


def _measurements(table: Table, rows: list[int], ids: list[str], sizes: list[int]) -> Iterator[Any]:
    columns = table.track[rows].tolist(), (table.t[rows] / 1e6).tolist(), table.z[rows].tolist()
    for row, track, t, z in zip(rows, *columns, strict=True):
        extras = table.extras(row, sizes[row]) if table.fields else {}
        yield {"track": ids[track], "t": t, "z": z[: sizes[row]] or None, **extras}
