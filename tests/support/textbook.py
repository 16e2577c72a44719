"""Extended and sigma-point filters and smoothers, in the covariance form of Särkkä's textbook (2013).

A `transform` takes a function and a Gaussian to the output's mean and covariance and the cross-covariance.
"""

import itertools

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from support.motion import jacobian
from support.oracle import Gaussian


def linearised(function, mean, cov, about=None):
    about = mean if about is None else about
    J = jacobian(function, about)
    return function(about) + J @ (mean - about), J @ cov @ J.T, cov @ J.T


def unit_points(n, points="unscented", alpha=1, beta=2, kappa=0, order=3):
    """Points of a standard normal, with their weights for the mean and for the covariance."""
    if points == "gauss_hermite":
        nodes, weights = hermegauss(order)
        weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=n)), axis=1)
        return np.array(list(itertools.product(nodes, repeat=n))), weights, weights
    if points == "cubature":
        alpha, beta, kappa = 1, 0, 0
    spread = alpha**2 * (n + kappa)
    weights = np.r_[1 - n / spread, np.full(2 * n, 0.5 / spread)]
    extra = np.r_[1 - alpha**2 + beta, np.zeros(2 * n)]
    return np.sqrt(spread) * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)]), weights, weights + extra


def sigma_points(**options):
    def transform(function, mean, cov, about=None):
        unit, for_mean, for_cov = unit_points(len(mean), **options)
        offsets = unit @ np.linalg.cholesky(cov).T
        images = np.array([function(mean + offset) for offset in offsets])
        centre = for_mean @ images
        spread = images - centre
        return centre, spread.T * for_cov @ spread, offsets.T * for_cov @ spread

    return transform


class Textbook:
    """Runs a config's `filter` over readings (t, z, h, R) at distinct times. NaN in z is missing."""

    def __init__(self, config, motion, readings):
        options = dict(config["filter"])
        self.transform = sigma_points(**options) if options.pop("type") == "ukf" else linearised
        self.motion, self.iterations = motion, options.get("iterations", 1)
        initial = config["initial"]
        state = Gaussian(initial["t"], np.array(initial["mean"], dtype=float), np.diag(initial["cov"]))
        nominal = state.mean if options.get("linearize") == "nominal" else None
        self.filtered, self.innovations, self.priors = [], [], []
        for t, z, h, R in readings:
            prior, cross = self.predict(state, t, nominal)
            if nominal is not None:
                nominal = motion(nominal, state.t, t - state.t)[0]
            state = self.update(prior, np.array(z, dtype=float), h, R, nominal)
            self.priors.append((prior, cross))
            self.filtered.append(state)

    def predict(self, state, t, about=None):
        gap = state.t, t - state.t
        mean, cov, cross = self.transform(lambda x: self.motion(x, *gap)[0], state.mean, state.cov, about)
        return Gaussian(t, mean, cov + self.motion(state.mean if about is None else about, *gap)[1]), cross

    def update(self, prior, z, h, R, about):
        present = ~np.isnan(z)
        for iteration in range(self.iterations):
            expected, S, cross = self.transform(lambda x: h(x)[present], prior.mean, prior.cov, about)
            S, residual = S + R[np.ix_(present, present)], z[present] - expected
            if iteration == 0:
                self.innovations.append((residual, S))
            gain = np.linalg.solve(S, cross.T).T
            about = prior.mean + gain @ residual
        return Gaussian(prior.t, about, prior.cov - gain @ S @ gain.T)

    def smoothed(self):
        states = [self.filtered[-1]]
        for state, (prior, cross) in zip(self.filtered[-2::-1], self.priors[:0:-1], strict=True):
            gain, later = np.linalg.solve(prior.cov, cross.T).T, states[-1]
            mean = state.mean + gain @ (later.mean - prior.mean)
            states.append(Gaussian(state.t, mean, state.cov + gain @ (later.cov - prior.cov) @ gain.T))
        return states[::-1]
