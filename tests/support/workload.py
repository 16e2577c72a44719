"""An endless, seeded mix of every kind of write."""

import itertools
from typing import NamedTuple

import numpy as np

from support import api

DRIVEN = {
    "model": {"type": "linear", "F": [[1, 1], [0, 0.9]], "Q": [0, 1], "step": 0.5, "B": [[0], [1]]},
    "sensors": {"both": {"type": "linear", "H": [[1, 0], [1, 1]], "R": [[4, 1], [1, 4]]}},
}
CONFIGS = [
    api.plane(lag=2, window=4, gate=0.999),
    api.plane(initial={"mean": [50, 0, 0, 0], "cov": 9}, retention=20),
    api.plane(frame="wgs84", gate=0.9999, lag=3, window=6),
    DRIVEN | {"lag": 1, "window": 3},
]
TRACKS = [f"track-{number}" for number in range(8)]


class Write(NamedTuple):
    method: str
    route: str
    body: object = None

    def send(self, http):
        response = http.request(self.method, self.route, json=self.body)
        assert response.status_code < 500, response.text
        return response.status_code, response.json() if self.method == "POST" else None


def writes(seed):
    rng = np.random.default_rng(seed)
    clocks = dict.fromkeys(TRACKS, 0)

    def measurement():
        name = TRACKS[rng.integers(len(TRACKS))]
        clocks[name] += 1
        t = clocks[name] - (int(rng.integers(12)) / 2 if rng.random() < 0.2 else 0)
        # The place is a function of the time, so that a repeated time is a retry; it jumps now and then.
        z = [50 + 1e-5 * np.sin(t), 100.0 * (t // 25 % 2)]
        extras = [{"z": None}, {"z": [z[0], None]}, {"z": [-40, 9]}, {"z": [1]}, {"R": [2, 3]}, {"u": [0.5]}]
        return {"track": name, "t": t, "z": z} | (extras[rng.integers(6)] if rng.random() < 0.2 else {})

    yield Write("PUT", "/v1/profiles/fleet", CONFIGS[0])
    for name, config in zip(TRACKS, itertools.cycle(CONFIGS)):
        yield Write("PUT", api.path(name), config)
    while True:
        name, config, dice = rng.choice(TRACKS[4:]), CONFIGS[rng.integers(len(CONFIGS))], rng.random()
        if dice < 0.08:
            yield Write("PUT", api.path(name, "?replace=true"), config)
        elif dice < 0.16:
            yield Write("DELETE", api.path(name))
        elif dice < 0.2:
            yield Write("PUT", "/v1/profiles/fleet", config)
        else:
            route = f"/v1/measurements?profile={rng.choice(['fleet', 'default', 'gps'])}"
            yield Write("POST", route, [measurement() for _ in range(rng.integers(1, 40))])
