"""A long, unevenly sampled series, and what statsmodels makes of it."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from support.oracle import Gaussian

Q, R = 0.5, 4.0
CONFIG = {
    "model": {"type": "constant_velocity", "dims": 2, "q": Q},
    "sensors": {"gps": {"type": "position", "R": R}},
    "initial": {"mean": [0, 0, 1, -1], "cov": 25},
}


def long_series(length, seed):
    """Measurements for CONFIG, and their filtered and smoothed Gaussians and log-likelihood."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.integers(100, 2000, size=length)) / 1000
    z = np.cumsum(rng.normal(size=(length, 2)), axis=0) + rng.normal(scale=2, size=(length, 2))
    z[rng.random(z.shape) < 0.1] = np.nan
    gaps = np.diff(times, append=times[-1] + 1)

    reference = KalmanSmoother(k_endog=2, k_states=4, tolerance=0)
    reference.bind(z)
    reference["design"], reference["obs_cov"], reference["selection"] = np.eye(2, 4), R * np.eye(2), np.eye(4)
    reference["transition"] = np.dstack([np.eye(4) + dt * np.eye(4, k=2) for dt in gaps])
    blocks = [Q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]) for dt in gaps]
    reference["state_cov"] = np.dstack([np.kron(block, np.eye(2)) for block in blocks])
    reference.initialize_known(np.array(CONFIG["initial"]["mean"]), CONFIG["initial"]["cov"] * np.eye(4))
    fit = reference.smooth()

    def gaussians(means, covs):
        return [Gaussian(t, means[:, k], covs[:, :, k]) for k, t in enumerate(times)]

    readings = np.where(np.isnan(z), None, z).tolist()
    measurements = [{"t": t, "z": reading} for t, reading in zip(times.tolist(), readings, strict=True)]
    return measurements, {
        "filtered": gaussians(fit.filtered_state, fit.filtered_state_cov),
        "smoothed": gaussians(fit.smoothed_state, fit.smoothed_state_cov),
        "log_likelihood": fit.llf_obs.sum(),
    }
