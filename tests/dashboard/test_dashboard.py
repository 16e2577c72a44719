"""The page in Chromium, against real servers."""

import io
import re
import shlex

import pytest
from PIL import Image
from playwright.sync_api import expect

from support import api, variants
from support.pages import address, chart, colours, draws, names

MARKUP = ['<img src=x onerror="console.error(1)">', "\"'><mark>it &amp; 100% #?é"]
IMM = {"type": "imm", "models": [{"type": "constant_velocity", "dims": 2, "q": 50}]}


def fill(http):
    api.run(http, "bus", api.plane(), api.line(range(30)))
    api.run(http, "plane", api.plane(filter=IMM), api.line(range(30)))
    api.send(http, "ship", [{"t": t, "z": [50 + t / 1e4, -8]} for t in range(30)], profile="gps")
    api.send(http, "oven", [{"t": t, "z": 180 + t % 2} for t in range(30)])


def test_the_empty_states_curl_line_makes_the_first_track_appear(server, visit):
    page = visit(server.url, permissions=["clipboard-read", "clipboard-write"])
    expect(page.get_by_test_id("empty")).to_be_visible()
    page.get_by_test_id("copy-curl").click()
    expect(page.get_by_text("Copied.")).to_be_visible()
    program, url, flag, body = shlex.split(page.evaluate("navigator.clipboard.readText()"))
    assert (program, flag) == ("curl", "-d")
    assert url.startswith(f"{server.url}/")
    # As curl sends it.
    server.http.post(url, content=body, headers={"content-type": "application/x-www-form-urlencoded"})

    expect(names(page)).to_have_text(["probe"])
    expect(page.get_by_test_id("empty")).to_be_hidden()
    api.wait_until(lambda: colours(page.get_by_test_id("plan-planar")))
    server.http.delete(api.path("probe"))
    expect(page.get_by_test_id("empty")).to_be_visible()


def test_the_overview_follows_the_tracks_live(server, visit):
    fill(server.http)
    page = visit(server.url)
    expect(names(page)).to_have_text(["bus", "oven", "plane", "ship"])
    expect(page.get_by_test_id("track-row").nth(2)).to_contain_text("imm")
    expect(page.get_by_test_id("track-count")).to_have_text("4")
    expect(page.get_by_test_id("spark")).to_contain_text("oven")
    plan = page.get_by_test_id("plan-planar")
    api.wait_until(
        lambda: draws(plan, "filtered") and draws(page.get_by_test_id("plan-geographic"), "filtered")
    )

    before = plan.screenshot()
    api.send(server.http, "bus", {"t": 60, "z": None})
    expect(page.get_by_test_id("track-row").first).to_contain_text("coasting")
    api.wait_until(lambda: plan.screenshot() != before)
    expect(page.get_by_test_id("throughput")).to_have_text(re.compile("[1-9]"))

    page.get_by_role("searchbox").fill("coasting")
    expect(names(page)).to_have_text(["bus"])


def test_the_track_view_loads_history_then_marks_what_comes(server, visit):
    api.run(server.http, "bus", api.plane(gate=0.9999), api.line(range(40)))
    page = visit(address(server, "bus"))
    expect(page.get_by_test_id("steps")).to_have_text("40")
    expect(page.get_by_test_id("state-chart")).to_have_count(4)
    plan = page.get_by_test_id("track-plan")
    api.wait_until(lambda: draws(plan, "reading", "filtered", "smoothed", "predicted"))
    api.wait_until(lambda: draws(chart(page, "state"), "filtered", "smoothed"))
    api.wait_until(lambda: colours(chart(page, "nis")))
    assert not draws(plan, "late")
    assert not draws(plan, "outlier")

    results = api.send(server.http, "bus", [*api.line([40, 25.5]), {"t": 41, "z": [100, 0]}])
    assert api.statuses(results) == ["accepted", "reordered", "outlier"]
    for figure, text in {"steps": "43", "reordered": "1", "outlier": "1", "time": "41 s"}.items():
        expect(page.get_by_test_id(figure)).to_have_text(text)
    api.wait_until(lambda: draws(plan, "late", "outlier"))

    server.http.delete(api.path("bus"))
    expect(page.get_by_test_id("track-notice")).to_contain_text("deleted")


def test_each_kind_of_track_gets_its_own_panels(server, visit):
    fill(server.http)
    api.run(server.http, "cloud", api.plane(filter={"type": "particle"}), api.line(range(30)))
    page = visit(address(server, "plane"))
    last = api.track(server.http, "plane")["mode_probabilities"]
    expect(page.get_by_test_id("panel-modes")).to_contain_text(" · ".join(f"{p:.0%}" for p in last))

    page.goto(address(server, "cloud"))
    expect(page.get_by_test_id("panel-particles")).to_contain_text(
        f"{api.track(server.http, 'cloud')['ess']:,.0f}"
    )
    api.wait_until(lambda: draws(page.get_by_test_id("track-plan"), "late"))
    expect(page.get_by_test_id("panel-modes")).to_have_count(0)

    sent = variants.measurements_of(range(20), [0] * 10 + [70] * 10)
    last = api.run(server.http, "machine", variants.example("machine"), sent)[-1]["probabilities"]
    page.goto(address(server, "machine"))
    expect(page.get_by_test_id("panel-probabilities")).to_contain_text(" · ".join(f"{p:.0%}" for p in last))
    expect(page.get_by_test_id("panel-probabilities")).to_contain_text("running")

    page.goto(address(server, "oven"))
    expect(page.get_by_test_id("state-chart")).to_have_count(2)
    api.wait_until(lambda: draws(chart(page, "state"), "reading", "filtered", "smoothed"))
    expect(page.get_by_test_id("track-plan")).to_have_count(0)


def test_the_csv_download_is_the_whole_history(server, visit):
    api.run(server.http, "bus", api.plane(), api.line(range(1100)))
    page = visit(address(server, "bus"))
    for kind in ("filtered", "smoothed"):
        with page.expect_download() as download:
            page.get_by_test_id(f"download-{kind}").click()
        assert download.value.suggested_filename == f"bus-{kind}.csv"
        query = {"kind": kind, "format": "csv", "limit": 2000}
        assert (
            download.value.path().read_bytes()
            == server.http.get("/v1/tracks/bus/history", params=query).content
        )


def test_both_views_go_stale_and_come_back_after_a_restart(start_server, tmp_path, visit, errors):
    server = start_server(tmp_path)
    api.run(server.http, "bus", api.plane(), api.line(range(20)))
    overview, track = pages = visit(server.url), visit(address(server, "bus"))
    expect(names(overview)).to_have_text(["bus"])
    expect(track.get_by_test_id("steps")).to_have_text("20")
    assert errors == []

    server.kill()
    for page in pages:
        expect(page.get_by_test_id("connection")).to_have_text("Stale")
        expect(page.get_by_role("alert")).to_be_visible()
    expect(track.get_by_test_id("steps")).to_have_text("20")

    server = start_server(tmp_path, server.port)
    api.send(server.http, "bus", api.line(range(20, 25)))
    api.send(server.http, "van", {"z": 1})
    expect(names(overview)).to_have_text(["bus", "van"])
    expect(track.get_by_test_id("steps")).to_have_text("25")
    for page in pages:
        expect(page.get_by_test_id("connection")).to_have_text("Live")
        expect(page.get_by_role("alert")).to_be_hidden()
    # Chromium itself logs each connection that fails, and no page can prevent that.
    errors[:] = [error for error in errors if not re.search(r"net::ERR_|^WebSocket connection to", error)]


def test_markup_in_ids_and_names_stays_text(server, visit):
    config = {
        "model": {"type": "linear", "states": ["level"], "A": [[0]], "Qc": 1},
        "sensors": {MARKUP[1]: {"type": "linear", "H": [[2]], "R": 1}},
    }
    api.run(server.http, MARKUP[0], api.plane(), api.line(range(5)))
    api.run(server.http, MARKUP[1], config, [{"t": t, "z": t} for t in range(5)])
    page = visit(server.url)
    for track_id in MARKUP:
        page.get_by_test_id("track-list").get_by_role("link", name=track_id, exact=True).click()
        expect(page.get_by_test_id("steps")).to_have_text("5")
        page.reload()
        expect(page.get_by_test_id("steps")).to_have_text("5")
        expect(page.get_by_role("heading", level=1)).to_have_text(track_id)
        assert track_id in page.title()
        expect(page.locator("main img, main mark")).to_have_count(0)
        page.get_by_test_id("back").click()
    expect(names(page)).to_have_count(2)
    expect(page.locator("main img, main mark")).to_have_count(0)

    policy = server.http.get("/").headers["content-security-policy"]
    assert {"default-src 'none'", "script-src 'self'"} <= set(policy.split("; "))
    assert "unsafe" not in policy


def tab_to(page, target):
    for _ in range(40):
        page.keyboard.press("Tab")
        if target.evaluate("(node) => node === document.activeElement"):
            return
    pytest.fail(f"Tab does not reach {target}")


def test_the_keyboard_pans_searches_opens_a_track_and_returns(server, visit):
    fill(server.http)
    page = visit(server.url)
    expect(names(page)).to_have_count(4)
    fit = page.get_by_test_id("planar").get_by_role("button", name="Fit")
    tab_to(page, page.get_by_test_id("plan-planar"))
    for key, following in [("ArrowLeft", "false"), ("0", "true"), ("+", "false")]:
        page.keyboard.press(key)
        expect(fit).to_have_attribute("aria-pressed", following)

    page.keyboard.type("/bu")
    expect(names(page)).to_have_text(["bus"])
    tab_to(page, names(page))
    page.keyboard.press("Enter")
    expect(page.get_by_test_id("track-title")).to_be_focused()
    expect(page.get_by_test_id("time")).to_have_text("29 s")
    tab_to(page, chart(page, "state"))
    page.keyboard.press("ArrowLeft")
    expect(page.get_by_test_id("time")).to_have_text("28 s")
    tab_to(page, page.get_by_test_id("back"))
    page.keyboard.press("Enter")
    expect(names(page)).to_be_visible()


def test_a_dark_phone_shows_each_view_without_scrolling_sideways(server, visit):
    page = visit(server.url, viewport={"width": 360, "height": 740}, has_touch=True, color_scheme="dark")

    def check(test_id):
        expect(page.get_by_test_id(test_id).first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

    def brightness():
        return Image.open(io.BytesIO(page.screenshot())).convert("L").resize((1, 1)).getpixel((0, 0))

    check("empty")
    page.get_by_test_id("new").tap()
    check("new-config")
    page.go_back()
    fill(server.http)
    api.run(server.http, "w" * 128, api.plane(filter=IMM), api.line(range(20)))
    expect(names(page)).to_have_count(5)
    check("plan-planar")
    names(page).last.tap()
    check("track-plan")
    assert brightness() < 80
    page.get_by_test_id("theme").tap()
    api.wait_until(lambda: brightness() > 180)


def test_a_fleet_of_2000_is_searchable_with_few_rows_in_the_page(start_server, visit):
    server = start_server()
    batch = [{"track": f"car-{k}", "t": 0, "z": [k % 50, k // 50]} for k in range(2000)]
    api.body(server.http.post("/v1/measurements?reply=ack", json=batch))
    page = visit(server.url)
    expect(page.get_by_test_id("match-count")).to_have_text("2,000")
    assert page.get_by_test_id("track-row").count() < 100
    page.get_by_role("searchbox").fill("1999")
    expect(names(page)).to_have_text(["car-1999"])


def test_the_api_docs_load_nothing_from_outside(server, visit):
    page = visit(f"{server.url}/docs")
    expect(page.get_by_text("/v1/status", exact=True)).to_be_visible()
    page.wait_for_load_state("networkidle")
