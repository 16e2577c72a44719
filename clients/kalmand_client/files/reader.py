"""From a file to a recording."""

import csv
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from kalmand_client.files.options import FileError, ReadOptions
from kalmand_client.files.recording import Recording


def read(source: Path | BinaryIO, options: ReadOptions | None = None) -> Recording:
    """Read a clean CSV file whose first column is the time."""
    data = source.read_bytes() if isinstance(source, Path) else source.read()
    header, *rows = csv.reader(data.decode().splitlines())
    names = [name.lower() for name in header]
    position = [i for key in ("lat", "lon") for i, name in enumerate(names) if name.startswith(key)]
    owner = next((i for i, name in enumerate(names) if name in ("mmsi", "track", "vehicle_id")), None)
    dated = ":" in rows[0][0]
    try:
        t = np.array(
            [
                datetime.fromisoformat(r[0]).replace(tzinfo=UTC).timestamp() if dated else float(r[0])
                for r in rows
            ]
        )
        z = np.array([[float(row[i] or "nan") for i in position or [-1]] for row in rows])
    except ValueError as error:
        raise FileError(str(error)) from error
    ids, track = np.unique(["track" if owner is None else row[owner] for row in rows], return_inverse=True)
    order = np.argsort(t, kind="stable")
    return Recording(
        ids.tolist(),
        track[order],
        t[order],
        z[order],
        order + 2,
        ["lat", "lon"] if position else names[-1:],
        geographic=bool(position),
        absolute_time=dated,
    )
