"""Other libraries' filters, each as a careful user would write it.

A peer takes one track's gaps and readings, and does its setting up. It returns the work to be timed,
which gives a mean and a covariance for each step.
"""

import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks.filterpy_service import Track, motion
from benchmarks.harness.fleet import PRIOR_VARIANCE, PROCESS_NOISE, SENSOR_VARIANCE
from benchmarks.harness.series import GROWTH, RANGE_BEARING_VARIANCES, SIGMA_POINTS, START, Array, grow

Estimates = tuple[Any, Any]
Work = Callable[[], Estimates]
Peer = Callable[[Array, Array], Work]

_P0, _H, _R = PRIOR_VARIANCE * np.eye(4), np.eye(2, 4), SENSOR_VARIANCE * np.eye(2)


def _stepwise(step: Callable[[Any, Any], Estimates], times: list[Any], readings: Any) -> Work:
    def work() -> Estimates:
        means, covs = zip(*map(step, times, readings), strict=True)
        return means, covs

    return work


def filterpy_smoother(gaps: Array, readings: Array) -> Work:
    """Until the lag is full, a step gives the filtered estimate."""
    track = Track(0.0)
    track.filter.x = START.copy()

    def step(dt: float, z: tuple[float, float]) -> Estimates:
        track.update(track.t + dt, z)
        estimate = track.smoothed() or track.filtered()
        return estimate["mean"], estimate["cov"]

    return _stepwise(step, gaps.tolist(), readings)


def statsmodels(gaps: Array, readings: Array) -> Work:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    F, Q = (np.dstack(matrices) for matrices in zip(*map(motion, gaps), strict=True))
    # A tolerance of zero keeps it from freezing the gain, which uneven gaps make wrong.
    model = KalmanFilter(k_endog=2, k_states=4, tolerance=0)
    model.bind(readings)
    model["design"], model["obs_cov"], model["selection"] = _H, _R, np.eye(4)
    # Its matrices at step k lead out of that step, and its prior is the prediction for the first.
    model["transition"], model["state_cov"] = np.roll(F, -1, axis=2), np.roll(Q, -1, axis=2)
    model.initialize_known(F[..., 0] @ START, F[..., 0] @ _P0 @ F[..., 0].T + Q[..., 0])
    # The first run builds the compiled model, which is setting up.
    model.filter()

    def work() -> Estimates:
        result = model.filter()
        return result.filtered_state.T, result.filtered_state_cov.T

    return work


def opencv(gaps: Array, readings: Array) -> Work:
    import cv2

    kalman = cv2.KalmanFilter(4, 2, 0, cv2.CV_64F)
    kalman.measurementMatrix, kalman.measurementNoiseCov = _H, _R
    kalman.statePost, kalman.errorCovPost = START[:, None].copy(), _P0.copy()

    def step(dt: float, z: Array) -> Estimates:
        kalman.transitionMatrix, kalman.processNoiseCov = motion(dt)
        kalman.predict()
        return kalman.correct(z)[:, 0].copy(), kalman.errorCovPost.copy()

    return _stepwise(step, gaps.tolist(), readings[:, :, None])


def stone_soup(gaps: Array, readings: Array) -> Work:
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    # Its state is [x, vx, y, vy].
    order, start = np.array([0, 2, 1, 3]), datetime(2000, 1, 1, tzinfo=UTC)
    both = np.ix_(order, order)
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(PROCESS_NOISE)] * 2))
    updater = KalmanUpdater(LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=_R))
    state = GaussianState(START[order], _P0, timestamp=start)

    def step(t: datetime, detection: Any) -> Estimates:
        nonlocal state
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=t), detection))
        return np.asarray(state.state_vector)[order, 0], np.asarray(state.covar)[both]

    times = [start + timedelta(seconds=t) for t in np.cumsum(gaps).tolist()]
    return _stepwise(step, times, [Detection(z, timestamp=t) for z, t in zip(readings, times, strict=True)])


def _range_bearing(x: Array) -> Array:
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def _range_bearing_jacobian(state: Array) -> Array:
    x, y = state[:2].tolist()
    r = math.hypot(x, y)
    return np.array([[x / r, y / r, 0, 0], [-y / r**2, x / r**2, 0, 0]])


def filterpy_ekf(gaps: Array, readings: Array) -> Work:
    ekf = ExtendedKalmanFilter(4, 2)
    ekf.x, ekf.P, ekf.R = START.copy(), _P0.copy(), np.diag(RANGE_BEARING_VARIANCES)

    def step(dt: float, z: Array) -> Estimates:
        ekf.F, ekf.Q = motion(dt)
        ekf.predict()
        ekf.update(z, _range_bearing_jacobian, _range_bearing)
        return ekf.x, ekf.P

    return _stepwise(step, gaps.tolist(), readings)


def filterpy_ukf(gaps: Array, readings: Array, *, redraw: bool = False) -> Work:
    """FilterPy updates with points that lack the step's process noise, unless they are drawn again."""
    points = MerweScaledSigmaPoints(4, **SIGMA_POINTS)
    ukf = UnscentedKalmanFilter(4, 2, 1.0, _range_bearing, lambda x, _, F: F @ x, points)
    ukf.x, ukf.P, ukf.R = START.copy(), _P0.copy(), np.diag(RANGE_BEARING_VARIANCES)

    def step(dt: float, z: Array) -> Estimates:
        F, ukf.Q = motion(dt)
        ukf.predict(F=F)
        if redraw:
            ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
        ukf.update(z)
        return ukf.x, ukf.P

    return _stepwise(step, gaps.tolist(), readings)


def numpy_bootstrap(gaps: Array, readings: Array) -> Work:
    """Systematic resampling, whenever the effective sample size falls below half."""
    rng, count = np.random.default_rng(1), GROWTH["filter"]["particles"]
    x, even = rng.normal(0, math.sqrt(5), count), np.zeros(count)
    log_weights, comb = even, np.arange(count) / count

    def step(k: int, z: float) -> Estimates:
        nonlocal x, log_weights
        x = grow(x, k) + math.sqrt(10) * rng.standard_normal(count)
        log_weights = log_weights - 0.5 * (z - x * x / 20) ** 2
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        mean = weights @ x
        variance = weights @ (x - mean) ** 2
        if weights @ weights > 2 / count:
            x = x.take(weights.cumsum().searchsorted(comb + rng.random() / count), mode="clip")
            log_weights = even
        return [mean], [[variance]]

    return _stepwise(step, list(range(len(gaps))), readings[:, 0].tolist())
