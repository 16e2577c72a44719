"""A track's health, and changing its config, in Chromium."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from support import api
from support.pages import chart, draws


def wandering():
    """Readings whose R is 4."""
    rng = np.random.default_rng(0)
    z = np.cumsum(np.cumsum(rng.normal(0, 0.7, (400, 2)), axis=0), axis=0) + rng.normal(0, 2, (400, 2))
    return [{"t": t, "z": value} for t, value in enumerate(z.tolist())]


def test_a_wrong_track_is_flagged_fitted_and_put_right(visit, url, http, track_id):
    readings = wandering()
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


def test_a_change_is_seen_beside_the_present_one_before_it_is_applied(visit, url, http, track_id, errors):
    api.run(http, track_id, api.plane(sensors={"gps": {"type": "position", "R": 400}}), wandering())
    before, page = api.beliefs(http, track_id), visit(f"{url}/#/track/{track_id}")
    expect(page.get_by_test_id("diagnostics-status")).to_have_text("needs attention")
    expect(page.get_by_test_id("health").locator(".off").first).to_be_visible()
    page.get_by_label("R of gps").fill("-1")
    page.get_by_test_id("preview").click()
    expect(page.get_by_test_id("proposal")).to_contain_text("sensors.gps.R")
    assert "422" in errors.pop()

    page.get_by_label("R of gps").fill("4")
    page.get_by_test_id("panel-proposal").get_by_label("Filter").select_option("ukf")
    page.get_by_test_id("preview").click()
    expect(page.get_by_test_id("proposal-status")).to_have_text("no fault found")
    for canvas in (page.get_by_test_id("track-plan"), chart(page, "state")):
        canvas.scroll_into_view_if_needed()
        api.wait_until(lambda canvas=canvas: draws(canvas, "proposed"))
    assert api.beliefs(http, track_id) == before

    page.get_by_test_id("proposal-apply").click()
    expect(page.get_by_test_id("filter")).to_have_text("ukf")
    expect(page.get_by_test_id("diagnostics-status")).to_have_text("no fault found")
    expect(page.get_by_test_id("health").locator(".off")).to_have_count(0)
    assert api.track(http, track_id)["config"]["sensors"]["gps"]["R"] == 4


def test_one_huge_innovation_does_not_stand_against_a_good_verdict(visit, url, http, track_id):
    readings = wandering()
    readings[-1]["z"][0] += 1e4
    api.run(http, track_id, api.plane(), readings)
    found = api.body(http.get(api.path(track_id, "/diagnostics")))
    assert found["sensors"]["gps"]["nis"]["mean"] > 1000
    page = visit(f"{url}/#/track/{track_id}")
    expect(page.get_by_test_id("diagnostics-status")).to_have_text("no fault found")
    ratio = found["sensors"]["gps"]["nis"]["ratio"]
    expect(page.get_by_test_id("health")).to_contain_text(f"Median NIS ratio{ratio:.2f} (0.67 to 1.50)")
    expect(page.get_by_test_id("health")).to_contain_text(re.compile(r"Wild readings0\.\d+% \(up to 2%\)"))
    assert page.get_by_text("no fault found").count() == 1
