"""Naming a track's states after the columns that were read into them."""

import re
from typing import Any

from kalmand.config.models import ORDERS, kinematic_names
from kalmand_client.files import Recording

_WITH_UNIT = re.compile(r"(.+?)\s*(?:\((.{1,32})\)|\[(.{1,32})\])")
_NAMELESS = re.compile(r"|value|z\d*|z\[\d+\]|(column )?\d+", re.IGNORECASE)


def _label(column: str) -> dict[str, str]:
    if found := _WITH_UNIT.fullmatch(column):
        return {"name": found[1][:128], "unit": found[2] or found[3]}
    return {"name": column[:128]}


def labels_of(recording: Recording, track: int, config: dict[str, Any]) -> dict[str, dict[str, str]]:
    """Empty unless the columns are plainly the config's positions, and say more than their names."""
    columns = [recording.quantities[track]] if recording.quantities else recording.names
    model, sensors = config["model"], config["sensors"].values()
    plain = model["type"] in ORDERS and all(it["type"] == "position" for it in sensors)
    if not plain or config["frame"] == "wgs84" or "labels" in config or recording.whole is not None:
        return {}
    states = kinematic_names(model.get("dims") or len(columns), 1, config["frame"])
    if len(states) != len(columns):
        return {}
    pairs = zip(states, columns, strict=True)
    return {state: _label(it) for state, it in pairs if it.lower() != state and not _NAMELESS.fullmatch(it)}
