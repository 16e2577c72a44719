"""The diagnostics panel in Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect

from support import api


def test_a_wrong_track_is_flagged_fitted_and_put_right(visit, url, http, track_id):
    rng = np.random.default_rng(0)
    z = np.cumsum(np.cumsum(rng.normal(0, 0.7, (400, 2)), axis=0), axis=0) + rng.normal(0, 2, (400, 2))
    readings = [{"t": t, "z": value} for t, value in enumerate(z.tolist())]
    api.run(http, track_id, api.plane(sensors={"gps": {"type": "position", "R": 400}}), readings)
    page = visit(f"{url}/#/track/{track_id}")
    expect(page.get_by_test_id("advice")).to_contain_text("R is too large")
    expect(page.get_by_test_id("learned")).to_be_hidden()

    page.get_by_test_id("fit").click()
    expect(page.get_by_test_id("fit-result")).to_contain_text("sensors.gps.R")
    assert api.track(http, track_id)["config"]["sensors"]["gps"]["R"] == 400
    page.get_by_test_id("fit-apply").click()
    expect(page.get_by_test_id("diagnostics-status")).to_have_text("no fault found")
    assert api.track(http, track_id)["config"]["sensors"]["gps"]["R"] == pytest.approx(4, rel=0.2)

    api.send(http, f"{track_id}-auto", readings)
    page.goto(f"{url}/#/track/{track_id}-auto")
    expect(page.get_by_test_id("learned")).to_contain_text("Learned noise: q ")
