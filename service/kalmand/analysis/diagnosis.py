"""From the tests of each sensor to flags and advice."""

import math
from datetime import UTC, datetime
from typing import Any, NamedTuple

from kalmand.analysis import clocks
from kalmand.analysis.innovations import Series, series_of
from kalmand.analysis.statistics import Findings, examine
from kalmand.config.compiled import CompiledConfig
from kalmand.estimation.plan import Ability
from kalmand.estimation.views import Table
from kalmand.tracks.spans import Span

FALSE_ALARM = 1e-3
"""The chance of any flag on a right model, shared among all sensors and tests."""
TESTS = 5
FEWEST = 20

# A flag also needs an effect that is worth acting on, as no real model is exact.
RATIO, LOOSE_RATIO = 1.5, 4.0
SHIFT, CORRELATION = 0.3, 0.25
WILD_SHARE, LEARNED_WILD_SHARE = 0.02, 0.2


class Setting(NamedTuple):
    level: float
    """The p below which one test counts."""
    learned: list[str]
    exact: bool
    """Whether a right model gives white Gaussian innovations of just the claimed size."""
    gated: bool
    process: str
    """The field that holds the process noise."""

    @property
    def ratio(self) -> float:
        return RATIO if self.exact else LOOSE_RATIO

    @property
    def wild(self) -> float:
        return WILD_SHARE if self.exact else LEARNED_WILD_SHARE

    def tolerances(self, sensor: str) -> dict[str, float | None]:
        given = f"sensors.{sensor}.R" not in self.learned
        return {
            "least_ratio": 1 / self.ratio if given else None,
            "greatest_ratio": self.ratio if given else None,
            "wild": self.wild,
            "bias": None if "model.q" in self.learned else SHIFT,
            "lag1": CORRELATION if self.exact else None,
        }


def _when(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S} UTC" if t >= 1e8 else f"t = {t:.10g}"


def _size(name: str, found: Findings, setting: Setting, worst: tuple[float, str]) -> dict[str, str]:
    """Too much trust in the readings makes residuals alternate; too much in the model makes them persist."""
    R, q, ratio = f"sensors.{name}.R", setting.process, found.ratio
    if R in setting.learned:
        return {}
    lags = [it.lag1 for it in found.components if it]
    lag1, clear = sum(lags) / max(len(lags), 1), max(2.5 / math.sqrt(found.tested), 0.1)
    limit, fixed_q = setting.ratio, "model.q" not in setting.learned
    whiteness = min((it.white_p for it in found.components if it), default=1.0)
    if not fixed_q and lag1 < -CORRELATION and whiteness < setting.level:
        # A learned q grows until the innovations have the size that is expected.
        sign = f"The innovations of {name} alternate in sign, as the filter takes its noise for motion."
        return {"r_too_small": f"{sign} R is too small: raise {R}."}
    if found.ratio_p > setting.level:
        return {}
    if ratio > limit:
        sign = f"The innovations of {name} are {math.sqrt(ratio):.3g} times as large as the filter expects."
        if worst[0] > 3 * ratio:
            return {"disturbed": f"{sign} Those of {worst[1]} are far larger; put that right first."}
        if fixed_q and lag1 > clear:
            return {
                "q_too_small": f"{sign} It lags the readings, so the process noise is too small: raise {q}."
            }
        also = f", and perhaps {q}" if fixed_q and lag1 > -clear else ""
        return {"r_too_small": f"{sign} R is too small: raise {R}{also}."}
    if ratio < 1 / limit:
        sign = f"The innovations of {name} are only {math.sqrt(ratio):.2g} of what the filter expects."
        if found.against_R < 1 / limit or (setting.exact and lag1 > -clear):
            also = f", and perhaps {q}" if fixed_q and lag1 < clear else ""
            return {"r_too_large": f"{sign} R is too large: lower {R}{also}."}
        if setting.exact:
            return {"q_too_large": f"{sign} It chases noise, so the process noise is too large: lower {q}."}
    return {}


def _pattern(name: str, found: Findings, setting: Setting, explained: bool) -> dict[str, str]:
    """The first pattern that fits, as a manoeuvre also shows as bias, and either as correlation."""
    parts = {i: it for i, it in enumerate(found.components) if it}
    if "model.q" in setting.learned or not parts:
        return {}
    level = setting.level / len(parts)
    if (run := min(parts.values(), key=lambda it: it.run_p)).run_p < level:
        return {
            "manoeuvre": f"Around {_when(run.run_t)} the readings of {name} ran away to one side: "
            f"the filter missed a manoeuvre or a jump. Raise {setting.process}, or use the imm filter "
            "with a livelier model."
        }
    for i, it in parts.items():
        if it.shift_p < level and abs(it.shift) > SHIFT:
            side = "above" if it.shift > 0 else "below"
            return {
                "bias": f"Component {i} of {name} reads {abs(it.mean):.3g} {side} the prediction on average. "
                "Look for an offset in the sensor, or a steady force or manoeuvre that the model lacks."
            }
    for it in parts.values() if setting.exact and not explained else ():
        if it.white_p < level and (abs(it.lag1) > CORRELATION or it.white_p < level**3):
            cure = "Raise" if it.lag1 > 0 else "Lower"
            return {
                "correlated": f"The innovations of {name} are correlated. {cure} {setting.process} relative "
                "to R; if that does not help, the model lacks a state, such as a drift or a cycle."
            }
    return {}


def _advice(name: str, found: Findings, setting: Setting, worst: tuple[float, str]) -> dict[str, str]:
    advice = _size(name, found, setting, worst)
    advice |= _pattern(name, found, setting, bool(advice))
    if "bias" in advice and all(it.spread**2 < RATIO for it in found.components if it) and found.ratio > 1:
        return {"bias": advice["bias"]}  # The offset alone accounts for the large innovations.
    share = found.wild / found.tested
    explained = advice.keys() & {"r_too_small", "q_too_small", "disturbed", "manoeuvre"}
    if found.wild_p < setting.level and share > setting.wild and not explained:
        cure = "Check the sensor." if setting.gated else 'Set "gate": 0.9999 to keep them out.'
        advice["outliers"] = f"{share:.0%} of the readings of {name} are far from the track. {cure}"
    return advice


def _figures(series: Series, found: Findings | None) -> dict[str, Any]:
    figures: dict[str, Any] = {
        "readings": series.readings,
        "outlier_rate": series.outliers / max(series.readings, 1),
        "late_rate": series.late / max(series.readings, 1),
    }
    if found is None:
        return figures | dict.fromkeys(("nis", "bias", "whiteness", "miss"))

    def each(field: str) -> list[float | None]:
        return [it and getattr(it, field) for it in found.components]

    nis = {"mean": found.mean, "bounds": found.bounds, "inside": found.inside, "ratio": found.ratio}
    return figures | {
        "nis": nis | {"wild": found.wild / found.tested},
        "miss": each("miss"),
        "bias": {"mean": each("mean"), "in_sd": each("shift"), "p": each("shift_p")},
        "whiteness": {"lag1": each("lag1"), "p": each("white_p")},
    }


def diagnose(compiled: CompiledConfig, span: Span, last: int, times: Table) -> dict[str, Any]:
    """`times` are the track's clocks."""
    if not len(span.entries):
        return {
            "status": "too_few_readings",
            "from": None,
            "to": None,
            "sensors": {},
            "flags": [],
            "advice": [],
        }
    config, learned = compiled.config, compiled.config.learned()
    coloured = not compiled.can(Ability.WHITE_INNOVATIONS)
    process = next((it for it in ("q", "Qc", "Q") if getattr(config.model, it, None) is not None), None)
    setting = Setting(
        level=FALSE_ALARM / (TESTS * len(config.sensors)),
        learned=learned,
        exact=not (learned or coloured) and compiled.can(Ability.GAUSSIAN_INNOVATIONS),
        gated=config.gate is not None,
        process=f"model.{process}" if process else "the model's noise",
    )
    series = {name: it for name, it in series_of(compiled, span, last).items() if name in config.sensors}
    leading = clocks.advice(compiled, series, times, setting.level)
    findings = {name: examine(it, coloured) for name, it in series.items()}
    judged = {name: it for name, it in findings.items() if it and it.tested >= FEWEST}
    worst = max(((it.ratio, name) for name, it in judged.items()), default=(0.0, ""))
    sensors: dict[str, dict[str, Any]] = {}
    for name, found in findings.items():
        advice = _advice(name, judged[name], setting, worst) if name in judged else {}
        advice = ({"clock": leading[name]} if name in leading else {}) | advice
        sensors[name] = _figures(series[name], found) | {
            "tolerances": setting.tolerances(name) if name in judged else None,
            "flags": [*advice],
            "advice": [*advice.values()],
        }
    flags = sorted({flag for it in sensors.values() for flag in it["flags"]})
    return {
        "status": "flagged" if flags else "ok" if judged else "too_few_readings",
        "from": float(span.entries.last(last).t[0]) / 1e6,
        "to": float(span.entries.t[-1]) / 1e6,
        "sensors": sensors,
        "flags": flags,
        "advice": [text for it in sensors.values() for text in it["advice"]],
    }
