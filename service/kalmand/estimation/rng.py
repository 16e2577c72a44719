"""Random numbers that are a pure function of a seed and a counter, so that a replay draws the same.

Bits come from SplitMix64 (Steele, Lea and Flood), and normals from Marsaglia and Tsang's ziggurat.
"""

import math

import numpy as np

from kalmand.estimation.native import Matrix, kernel

_GOLDEN, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_LAYERS, _TAIL, _AREA = 256, 3.6541528853610088, 4.928673233974658e-3


def _ziggurat() -> list[float]:
    """The right edge of each layer of equal area under exp(-x²/2), from the bottom."""
    edges = [_AREA / math.exp(-(_TAIL**2) / 2), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(_AREA / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return [*edges, 0.0]


_EDGES = np.array(_ziggurat())


@kernel
def scramble(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * _FIRST
    state = (state ^ (state >> np.uint64(27))) * _SECOND
    return state ^ (state >> np.uint64(31))


@kernel
def stream(seed: int, counter: Matrix) -> np.uint64:
    """The start of a fresh stream. `counter[0]` counts those that were taken."""
    counter[0] += 1.0
    return scramble(scramble(np.uint64(seed) + _GOLDEN) + np.uint64(counter[0]) * _GOLDEN)


@kernel
def unit(bits: np.uint64) -> float:
    """Within (0, 1], from the upper 53 bits."""
    return (float(np.int64(bits >> np.uint64(11))) + 1.0) * 2.0**-53


@kernel
def uniforms(seed: int, counter: Matrix, out: Matrix) -> None:
    state = stream(seed, counter)
    for p in range(out.cols):
        state += _GOLDEN
        out[p] = unit(scramble(state))


@kernel
def normals(seed: int, counter: Matrix, out: Matrix) -> None:
    state, p = stream(seed, counter), 0
    while p < out.cols:
        state += _GOLDEN
        bits = scramble(state)
        layer = bits & np.uint64(_LAYERS - 1)
        outer, inner = _EDGES[layer], _EDGES[layer + np.uint64(1)]
        x = out[p] = (2.0 * unit(bits) - 1.0) * outer
        if abs(x) < inner:
            p += 1
        elif layer == 0:
            while True:
                beyond = -math.log(unit(scramble(state + _GOLDEN))) / _TAIL
                state += _GOLDEN + _GOLDEN
                if -2.0 * math.log(unit(scramble(state))) > beyond * beyond:
                    break
            out[p] = math.copysign(_TAIL + beyond, x)
            p += 1
        else:
            state += _GOLDEN
            low, high = math.exp(-outer * outer / 2), math.exp(-inner * inner / 2)
            p += low + unit(scramble(state)) * (high - low) < math.exp(-x * x / 2)
