import numpy as np
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

from support import api


def test_pages_of_a_long_smoothed_history_join_up_and_follow_new_readings(http, track_id):
    rng = np.random.default_rng(1)
    z = np.cumsum(rng.normal(size=30_000)) + rng.normal(scale=10, size=30_000)
    config = {"model": {"type": "random_walk", "q": 1e-4}, "sensors": {"a": {"type": "position", "R": 100}}}
    api.create(http, track_id, config)
    for start, stop in (0, 29_000), (29_000, 30_000):
        api.send(http, track_id, [{"t": t, "z": z[t]} for t in range(start, stop)], reply="ack")
        rows = api.history(http, track_id, kind="smoothed", limit=7000)
        reference = UnobservedComponents(z[:stop], "llevel", use_exact_diffuse=True)
        reference.ssm.tolerance = 0
        expected = reference.smooth([100, 1e-4])
        assert_allclose([row["mean"][0] for row in rows], expected.smoothed_state[0], rtol=1e-8, atol=1e-8)
        assert_allclose([row["cov"][0][0] for row in rows], expected.smoothed_state_cov[0, 0], rtol=1e-8)
