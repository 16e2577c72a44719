"""One awkward load, sent as arrays, as long lists and as short ones."""

import numpy as np

from kalmand_client._columnar import results_of
from kalmand_client.packing import pack, unpack
from support import api, variants

SENSORS = {"default": {"type": "position", "R": 4}, "range": {"type": "range", "R": 1, "origin": [-900, 0]}}
CONFIGS = {
    "plane": api.plane(gate=0.9999),
    "two": api.plane(sensors=SENSORS),
    "imm": api.plane(filter={"type": "imm", "models": [{"type": "constant_velocity", "dims": 2, "q": 50}]}),
    "cloud": api.plane(filter={"type": "particle", "particles": 100, "seed": 1}),
    "machine": variants.example("machine"),
    "ship": api.plane(frame="wgs84"),
}


def load(count=900):
    """Mostly plain, with new tracks, late and repeated readings, and each kind of rejection."""
    rng, sent = np.random.default_rng(0), []
    for k in range(count):
        name = str(rng.choice([*CONFIGS, "new"]))
        z = [round(k / 100 + rng.normal(), 3), 1.5][: 1 if name == "machine" else 2]
        sent.append({"track": name, "t": k - 300 + round(rng.random(), 7), "z": z})
        if name == "two" and k > 100 and k % 2:
            sent[-1] |= {"sensor": "range", "z": [900 + z[0]]}
        if k % 5 == 0 and k > count / 2:
            sent[-1]["R"] = 9.0
    faults = [
        *(
            {"t": -7.0},
            {"t": 2e11},
            {"t": 9e10},
            {"t": -1e7},
            {"z": [1e200, 0]},
            {"z": [None, 2.0]},
            {"z": None},
        ),
        *({"z": [1.0, 2, 3]}, {"sensor": "none"}, {"R": -1.0}, {"R": 0.0}, {"track": "a/b"}, {"track": None}),
        *({"track": "ship", "z": [95.0, 0]}, {"track": "plane", "z": [1e4, 0]}, sent[840]),
    ]
    for at, fault in enumerate(faults):
        sent[200 + 43 * at] = sent[200 + 43 * at] | fault
    # Last, since later Results would depend on when it is put in place.
    return [*sent[:-1], {"track": "plane", "t": -250.0, "z": [0.5, 1.5]}]


def as_arrays(sent):
    sizes = np.array([len(it["z"] or ()) for it in sent])
    z = np.array([[*(it["z"] or ()), *[7] * (3 - size)] for it, size in zip(sent, sizes, strict=True)], float)
    columns = {name: np.array([it.get(name) for it in sent], float) for name in ("t", "R")}
    return pack(
        {name: [it.get(name) for it in sent] for name in ("track", "sensor")}
        | columns
        | {"z": z, "size": sizes}
    )


def assert_same_as_short_lists(http, reply):
    params, sent, found = {"reply": reply, "profile": "default"}, load(), {}

    def as_json(part):
        return api.body(http.post("/v1/measurements", json=part, params=params))

    def packed(part):
        response = http.post("/v1/measurements", content=as_arrays(part), params=params)
        assert response.status_code == 200, response.text
        assert len(unpack(response.content)["singles"]) < len(part) / 3
        return results_of(unpack(response.content), [it["track"] for it in part])

    for way, send, size in (("short", as_json, 20), ("long", as_json, 300), ("arrays", packed, 300)):
        http.delete(api.path("new"))
        for name, config in CONFIGS.items():
            api.body(http.put(api.path(name), json=config, params={"replace": True}), 201)
        results = [it for at in range(0, len(sent), size) for it in send(sent[at : at + size])]
        for it in results:
            if it.get("reason", {}).get("code") == "future":
                it["reason"].pop("message")  # It says how far ahead of the clock.
        found[way] = results, {name: api.beliefs(http, name) for name in (*CONFIGS, "new")}
    assert set(api.statuses(found["short"][0])) >= {"accepted", "rejected", "outlier", "backfilled"}
    for way in ("long", "arrays"):
        for row, pair in enumerate(zip(found[way][0], found["short"][0], strict=True)):
            assert pair[0] == pair[1], (way, row, sent[row])
        assert found[way][1] == found["short"][1]
