"""The config that a fit starts from, and the parameters that it takes if none are named."""

import copy
from typing import Any

import numpy as np
import orjson

from kalmand.fitting.likelihood import Readings
from kalmand.fitting.parameters import Document, Path, get, put
from kalmand.tracks import templates

_NOISE = ("q", "q_turn", "Q", "Qc")
_COMPONENTS = ("level", "trend", "variance", "drift")
"""The noise of time-series models, where zero says that a component is constant."""


def learned(readings: Readings) -> dict[Path, Any]:
    """A number for each `"auto"`."""
    design = readings.past.design
    spec, config = design.spec, design.config
    figures = readings.entries[-1, spec.entry_size - spec.figures :][: spec.shown].copy()
    text = templates.render([design.templates.figures + templates.END], figures)[0]
    shown = orjson.loads(b'{"":0%b}' % text).get("learned", {})
    values: dict[Path, Any] = {("model", "q"): float(np.mean(shown["q"]))} if "q" in shown else {}
    for name, variances in shown.get("R", {}).items():
        level = spec.geographic and config.sensors[name].type == "position" and len(variances) == 2
        each = [float(it) or 1.0 for it in variances]
        values["sensors", name, "R"] = each[0] if level or len(each) == 1 else each
    return values


def working(document: Document, values: dict[Path, Any], linear: bool) -> tuple[Document, list[str]]:
    """The config with fixed noise and a filter whose likelihood is smooth, and warnings about that."""
    result, kind = copy.deepcopy(document), document["filter"]["type"]
    for path, value in values.items():
        put(result, path, value)
    if kind not in ("particle", "alpha_beta", "alpha_beta_gamma"):
        return result, []
    result["filter"] = {"type": "kalman" if linear else "ukf"}
    for sensor in result["sensors"].values():
        sensor.pop("dof", None)
    stand_in = result["filter"]["type"]
    return result, [f"The likelihood is that of the {stand_in} filter with Gaussian noise, not of {kind}."]


def _noise(document: Document, path: Path) -> list[str]:
    node, found = get(document, path), []
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        if key in _NOISE or (key in _COMPONENTS and np.any(node[key])):
            found.append(".".join(map(str, (*path, key))))
        elif key != "params":
            found += _noise(document, (*path, key))
    return found


def default_names(document: Document, readings: Readings) -> tuple[list[str], list[str]]:
    """The noise of the models and of each sensor that the readings depend on, and warnings of the others."""
    names, warnings = _noise(document, ("model",)) + _noise(document, ("filter",)), []
    for index, name in enumerate(document["sensors"]):
        if readings.count(index):
            names.append(f"sensors.{name}.R")
        else:
            warnings.append(f"sensors.{name}.R was not fitted: its sensor has no reading without its own R.")
    return names, warnings
