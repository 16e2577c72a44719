"""The references themselves, against Stone Soup."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater

from support.motion import kinematic, radar
from support.textbook import Textbook

# Stone Soup's state is [x, vx, y, vy], and sigma points depend on the order. It reads [bearing, range].
ORDER = [0, 2, 1, 3]


class PlainRadar(CartesianToBearingRange):
    """Gives plain numbers, since Stone Soup takes a circular mean of its own angle type."""

    def function(self, state, noise=False, **kwargs):
        return super().function(state, noise, **kwargs).astype(float)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_the_textbook_filters_agree_with_stone_soup(kind):
    mean, cov, R = np.array([30.0, 10, -1, 2]), np.array([9.0, 16, 1, 2]), np.diag([1, 0.004])
    readings = [
        (t, radar([32 - t, 7 + 3 * t, 0, 0])[:2], lambda x: radar(x[ORDER])[:2], R) for t in (0.5, 2, 2.75)
    ]
    config = {"filter": {"type": kind}, "initial": {"t": 0, "mean": mean[ORDER], "cov": cov[ORDER]}}

    def reordered(x, t, dt):
        x, Q = kinematic(2, 2, 0.3)(x[ORDER], t, dt)
        return x[ORDER], Q[np.ix_(ORDER, ORDER)]

    ours = Textbook(config, reordered, readings)

    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.3)] * 2)
    sensor = PlainRadar(ndim_state=4, mapping=(0, 2), noise_covar=R[::-1, ::-1])
    updater = ExtendedKalmanUpdater() if kind == "ekf" else UnscentedKalmanUpdater(alpha=1, beta=2, kappa=0)
    epoch, track = datetime(2020, 1, 1, tzinfo=UTC), Track()
    state = GaussianState(mean[ORDER], np.diag(cov[ORDER]), epoch)
    for t, z, *_ in readings:
        prior = KalmanPredictor(motion).predict(state, timestamp=epoch + timedelta(seconds=t))
        detection = Detection(z[::-1], timestamp=prior.timestamp, measurement_model=sensor)
        state = updater.update(SingleHypothesis(prior, detection))
        track.append(state)

    theirs = [*track, *KalmanSmoother(motion).smooth(track)]
    for actual, expected in zip([*ours.filtered, *ours.smoothed()], theirs, strict=True):
        assert_allclose(actual.mean, np.ravel(expected.state_vector).astype(float), atol=1e-5)
        assert_allclose(actual.cov, expected.covar.astype(float), atol=1e-5)
