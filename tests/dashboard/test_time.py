"""Names, units and times, and moving through a track's history."""

import re

import pytest
from playwright.sync_api import expect

from support import api
from support.pages import address, chart, drag, draws, picture

NOON = 1_720_094_400
"""2024-07-04 12:00 UTC."""


def span(page):
    return [float(page.get_by_test_id(f"range-{end}").input_value()) for end in ("from", "to")]


def shown_time(page):
    return float(page.get_by_test_id("time").inner_text().removesuffix(" s"))


def test_labels_name_the_states_and_times_are_local_or_utc(server, visit):
    config = {
        "model": {"type": "constant_velocity", "q": 1e-6},
        "sensors": {"probe": {"type": "position", "R": 0.01}},
        "labels": {"x": {"name": "Temperature", "unit": "°C"}},
    }
    api.run(server.http, "oven", config, [{"t": NOON - 60 * k, "z": 21.5} for k in range(30)][::-1])
    page = visit(server.url, timezone_id="Asia/Kolkata")
    expect(page.get_by_test_id("spark")).to_contain_text(re.compile(r"21\.50 ± [\d.]+ °C · Temperature"))
    page.get_by_test_id("spark").click()
    titles = page.get_by_test_id("state-chart").locator("b")
    expect(titles).to_have_text(["Temperature (°C)", "Temperature, rate (°C/s)"])
    expect(page.get_by_test_id("time")).to_have_text("2024-07-04 17:30:00 UTC+5:30")

    page.get_by_test_id("range-to").fill("2024-07-04T17:20:30")
    expect(page.get_by_test_id("time")).to_have_text("2024-07-04 17:20:00 UTC+5:30")
    page.get_by_test_id("zone").click()
    expect(page.get_by_test_id("time")).to_have_text("2024-07-04 11:50:00 UTC")
    expect(page.get_by_test_id("range-to")).to_have_value("2024-07-04T11:50:30")


def test_a_geographic_track_shows_its_speed_and_course(server, visit):
    # On the equator a degree is 110,574 m north and 111,319 m east: this is 4 m/s south and 3 m/s west.
    fixes = [{"t": t, "z": [-4 * t / 110_574, -3 * t / 111_319]} for t in range(60)]
    api.run(server.http, "ship", api.plane(frame="wgs84"), fixes)
    page = visit(address(server, "ship"))
    titles = page.get_by_test_id("state-chart").locator("b")
    expect(titles).to_have_text(["Latitude (°)", "Longitude (°)", "Speed (m/s)", "Course (deg)"])
    expect(page.get_by_test_id("motion")).to_have_text("5.0 m/s, 217°")
    page.get_by_label("Speed in").select_option("kn")
    expect(page.get_by_test_id("motion")).to_have_text("9.7 kn, 217°")
    page.get_by_role("button", name="North, east").click()
    expect(titles.last).to_have_text("v_east (m/s)")


def test_the_charts_zoom_and_pan_together_and_a_range_can_be_picked(server, visit):
    api.run(server.http, "bus", api.plane(), api.line(range(1001)))
    page = visit(address(server, "bus"))
    steps, nis = page.get_by_test_id("steps"), chart(page, "nis")
    expect(steps).to_contain_text("thinned")

    drag(page, page.get_by_test_id("timeline"), 0.3, 0.5)
    api.wait_until(lambda: span(page) == pytest.approx([300, 500], abs=10))
    expect(steps).to_have_text(re.compile(r"^(19|20)\d$"))
    api.wait_until(lambda: draws(chart(page, "state"), "smoothed"))

    nis.scroll_into_view_if_needed()
    before, drawn = span(page), picture(nis)
    drag(page, chart(page, "state"), 0.7, 0.4)
    api.wait_until(lambda: span(page)[0] > before[0] + 50 and picture(nis) != drawn)
    assert span(page)[1] - span(page)[0] == pytest.approx(before[1] - before[0], abs=0.1)

    page.keyboard.down("Control")
    page.mouse.wheel(0, -500)
    page.keyboard.up("Control")
    api.wait_until(lambda: span(page)[1] - span(page)[0] < 100)
    for _ in range(12):
        page.keyboard.press("+")
    # Between two steps, the lines still run from one to the other.
    expect(steps).to_have_text(re.compile("^[23]$"))
    page.get_by_test_id("range-reset").click()
    expect(steps).to_contain_text("thinned")
    api.send(server.http, "bus", api.line([1001]))
    page.mouse.move(0, 0)
    expect(page.get_by_test_id("time")).to_have_text("1001 s")


def test_playback_moves_through_the_range_with_the_plan_following(server, visit):
    api.run(server.http, "bus", api.plane(), api.line(range(200)))
    page = visit(address(server, "bus"))
    plan, play = page.get_by_test_id("track-plan"), page.get_by_test_id("play")
    page.get_by_test_id("range-from").fill("100")
    page.get_by_test_id("range-to").fill("150")
    page.get_by_label("Playback").select_option("1")
    play.click()
    api.wait_until(lambda: 100 < shown_time(page) <= 150)
    early = picture(plan)

    page.get_by_label("Playback").select_option("60")
    expect(play).to_have_text("Play")
    expect(page.get_by_test_id("time")).to_have_text("150 s")
    api.wait_until(lambda: picture(plan) != early)
    # The object is in the middle, and nothing else there is opaque.
    api.wait_until(lambda: (it := picture(plan)).getpixel((it.width // 2, it.height // 2))[3] == 255)
    page.get_by_test_id("stop").click()
    expect(page.get_by_test_id("panel-plan").get_by_role("button", name="Fit")).to_have_attribute(
        "aria-pressed", "true"
    )


def test_a_long_track_opens_on_its_newest_steps_and_shows_an_old_outlier_when_whole(server, visit):
    readings = api.line(range(24_000))
    readings[777]["z"][1] += 500
    api.create(server.http, "long", api.plane(gate=0.9999))
    for start in range(0, len(readings), 8000):
        api.send(server.http, "long", readings[start : start + 8000], reply="ack")
    page = visit(address(server, "long"))
    expect(page.get_by_test_id("steps")).to_have_text("1,000")
    assert not draws(chart(page, "state"), "outlier")
    api.wait_until(lambda: draws(page.get_by_test_id("timeline"), "outlier"))

    page.get_by_label("History").select_option("all")
    expect(page.get_by_test_id("steps")).to_have_text(re.compile(r"^[\d,]{3,5}, thinned"))
    api.wait_until(lambda: draws(chart(page, "state"), "outlier"))
    page.get_by_test_id("range-from").fill("700")
    page.get_by_test_id("range-to").fill("800")
    page.keyboard.press("Enter")
    expect(page.get_by_test_id("steps")).to_have_text("101")
    api.wait_until(lambda: draws(chart(page, "state"), "outlier", "smoothed"))
