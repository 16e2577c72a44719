"""Seeded random configs and measurements that use every feature of a linear track at once."""

import numpy as np

from support.dynamics import DERIVATIVES, ORDERS

MODELS = [f"{kind}/{noise}" for kind in [*ORDERS, "linear"] for noise in ("continuous", "discrete")]
STARTS = ["diffuse", "prior", "timed_prior", "singular_prior"]
STEP = 0.5


def random_covariance(rng, size):
    """Positive definite, and written in any of the three forms."""
    root = rng.normal(size=(size, size))
    full = root @ root.T + 0.2 * np.eye(size)
    return [full[0, 0], np.diag(full), (full + full.T) / 2][rng.integers(3)].tolist()


def singular_covariance(rng, size):
    """Quarters multiply exactly, so that the matrix is singular as written and not only nearly."""
    root = rng.integers(-6, 7, size=(size, rng.integers(size))) / 4
    return (root @ root.T).tolist()


def random_model(rng, name):
    """A model, and the size of its state."""
    kind, noise = name.split("/")
    if kind != "linear":
        dims = int(rng.integers(1, 4 if kind == "random_walk" else 3))
        return {"type": kind, "dims": dims, "q": rng.uniform(0.1, 3), "noise": noise}, dims * ORDERS[kind]
    size, inputs = int(rng.integers(1, 5)), rng.integers(1, 3)
    Q = (singular_covariance if rng.random() < 0.4 else random_covariance)(rng, size)
    drift = rng.normal(size=(size, size)) / np.sqrt(size)
    if noise == "continuous":
        model = {"A": (0.4 * drift - 0.2 * np.eye(size)).tolist(), "Qc": Q}
    else:
        model = {"F": (0.2 * drift + 0.9 * np.eye(size)).tolist(), "Q": Q, "step": STEP}
    model |= {"type": "linear", "B": rng.normal(size=(size, inputs)).tolist()}
    if rng.random() < 0.7:
        model["u"] = rng.normal(size=inputs).tolist()
    return model, size


def random_config(rng, name, start, epoch):
    model, size = random_model(rng, name)
    widths = {"default": int(rng.integers(1, 4)), "second": int(rng.integers(1, 3))}
    sensors = {key: {"type": "linear", "H": rng.normal(size=(m, size)).tolist()} for key, m in widths.items()}
    if "dims" in model:
        derivative = list(DERIVATIVES)[rng.integers(ORDERS[model["type"]])]
        sensors |= {"default": {"type": "position"}, "third": {"type": derivative}}
        widths |= {"default": model["dims"], "third": model["dims"]}
    for key, sensor in sensors.items():
        sensor["R"] = random_covariance(rng, widths[key])
    horizon = STEP * int(rng.integers(1, 4))
    config = {"model": model, "sensors": sensors, "lag": int(rng.integers(5)), "horizon": horizon}
    if start != "diffuse":
        cov = (singular_covariance if start == "singular_prior" else random_covariance)(rng, size)
        config["initial"] = {"mean": rng.normal(size=size).tolist(), "cov": cov}
    if start == "timed_prior":
        config["initial"]["t"] = epoch - STEP * int(rng.integers(3))
    return config, widths


def random_measurement(rng, config, widths, t):
    name = "default" if rng.random() < 0.5 else str(rng.choice(list(widths)))
    sensor, width = config["sensors"][name], widths[name]
    z = [None if rng.random() < 0.15 else value for value in rng.normal(scale=3, size=width).tolist()]
    measurement = {"t": t, "z": z[0] if width == 1 and rng.random() < 0.5 else z}
    if name != "default":
        measurement["sensor"] = name
    if rng.random() < 0.25:
        measurement["R"] = random_covariance(rng, width)
    if "H" in sensor and rng.random() < 0.25:
        measurement["H"] = rng.normal(size=np.shape(sensor["H"])).tolist()
    if "B" in config["model"] and rng.random() < 0.3:
        measurement["u"] = rng.normal(size=len(config["model"]["B"][0])).tolist()
    return measurement


def random_case(model, start, seed, length=12):
    """A config and its measurements in time order, with uneven gaps, equal times and holes."""
    rng = np.random.default_rng([MODELS.index(model), STARTS.index(start), seed])
    t = epoch = float(rng.choice([0, -50, 1_700_000_000]))
    config, widths = random_config(rng, model, start, epoch)
    discrete = "step" in config["model"]
    measurements, empty_at = [], set()
    while len(measurements) < length:
        jitter = rng.uniform(0, 0.2 * STEP) if discrete else 0
        measurement = random_measurement(rng, config, widths, round(t + jitter, 6))
        if rng.random() < 0.1:
            measurement["z"] = None
        empty = np.isnan(np.array(measurement["z"], dtype=float)).all()
        # Two empty measurements at one time could be duplicates of each other.
        if not (empty and t in empty_at):
            measurements.append(measurement)
        if empty:
            empty_at.add(t)
        if rng.random() < 0.75:
            t += STEP * int(rng.integers(1, 4)) if discrete else round(rng.uniform(0.1, 2), 3)
    return config, measurements


def shuffled(measurements, seed, reach=None):
    """Any order; or, with `reach`, one in which no item is overtaken by more than that many others."""
    delays = np.random.default_rng(seed).uniform(0, reach or 1e6, size=len(measurements))
    return [measurements[i] for i in np.argsort(np.arange(len(measurements)) + delays)]
