"""The filters, one module each."""

from kalmand.estimation.filters import alpha_beta, ekf, imm, kalman, particle, ukf
from kalmand.estimation.plan import Filter

FILTERS: list[type[Filter]] = [
    kalman.KalmanFilter,
    alpha_beta.AlphaBetaFilter,
    ekf.ExtendedFilter,
    ukf.SigmaPointFilter,
    particle.ParticleFilter,
    imm.MultipleModelFilter,
]
"""The config's schema is made from these when `kalmand.config.schema` is first imported."""
