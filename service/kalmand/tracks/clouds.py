"""A particle filter's cloud, for those who want more than its moments."""

import math

import numpy as np
import orjson

from kalmand.estimation.filters import cloud
from kalmand.tracks.config import ParticleFilter
from kalmand.tracks.problems import Problem
from kalmand.tracks.track import Track


def describe(track: Track, limit: int, levels: list[float]) -> bytes:
    design = track.design
    if not isinstance(design.config.filter, ParticleFilter):
        raise Problem('filter: only a particle filter has a cloud; use {"type": "particle"}', "conflict", 409)
    rows = np.empty((design.config.filter.particles, 1 + design.spec.n))
    if track.buffer.diffuse or math.isnan(track.buffer.state("t")):
        raise Problem(
            "The track has no cloud until its state is known; send more readings", "no_estimate", 409
        )
    cloud.export(track.buffer.address, rows)
    weights, states = rows[:, 0] / rows[:, 0].sum(), rows[:, 1:]
    ess = 1 / float(weights @ weights)
    quantiles = np.quantile(states, levels, axis=0, weights=weights, method="inverted_cdf")
    if len(rows) > limit:
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(limit) + 0.5) / limit)
        weights, states = np.full(limit, 1 / limit), states[chosen]
    document = {
        "t": track.buffer.state("t") / 1e6,
        "states": design.states,
        "ess": ess,
        "particles": np.ascontiguousarray(states),
        "weights": weights,
        "quantiles": dict(zip(map(str, levels), quantiles.tolist(), strict=True)),
    }
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)
