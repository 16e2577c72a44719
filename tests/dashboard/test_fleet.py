"""The overview on data as it comes from the field, and its map."""

import io
import math
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from support import api
from support.pages import address, names, picture

CREDIT = '<img src=x onerror="console.error(1)">'


def test_vague_ellipses_leave_the_fleet_and_its_whole_paths_clear(server, visit):
    vague = api.plane(sensors={"gps": {"type": "position", "R": 1e5}})
    for k in range(30):
        api.run(server.http, f"buoy-{k}", vague, [{"t": 0, "z": [30 * k, 500]}])
    # Its last thousand steps are at rest.
    api.run(server.http, "ferry", api.plane(), [{"t": t, "z": [min(t, 1000), 0]} for t in range(2000)])
    plan = visit(server.url).get_by_test_id("plan-planar")

    def longest_row():
        pixels = np.array(picture(plan), float)
        blue = pixels[..., 2] > pixels[..., 0] + 40
        return blue.sum(axis=1).max() / pixels.shape[1]

    api.wait_until(lambda: longest_row() > 0.6)
    assert (np.array(picture(plan))[..., 3] > 0).mean() < 0.12
    plan.page.get_by_test_id("planar").get_by_label("Paths").select_option("none")
    api.wait_until(lambda: longest_row() < 0.4)


def test_a_click_on_a_heap_of_tracks_zooms_in_on_it(server, visit):
    places = [[0, 0], [1e6, 0], *([5e5 + 100 * k, 0] for k in range(-3, 4))]
    batch = [{"track": f"car-{k}", "t": 0, "z": z} for k, z in enumerate(places)]
    api.body(server.http.put("/v1/profiles/plain", json=api.plane()), 201)
    api.body(server.http.post("/v1/measurements?profile=plain", json=batch))
    page = visit(server.url)
    plan, fit = (
        page.get_by_test_id("plan-planar"),
        page.get_by_test_id("planar").get_by_role("button", name="Fit"),
    )
    expect(names(page)).to_have_count(9)
    api.wait_until(lambda: plan.hover() or "pointing" in (plan.get_attribute("class") or ""))
    plan.click()
    expect(fit).to_have_attribute("aria-pressed", "false")
    api.wait_until(lambda: plan.click() or page.url.endswith("car-5"))


def test_a_vast_fleet_is_followed_only_by_a_prefix_that_few_tracks_have(start_server, visit):
    server = start_server()
    batch = [{"track": f"car-{k}", "t": 0, "z": k} for k in range(1200)]
    api.body(server.http.post("/v1/measurements?reply=ack", json=batch))
    status = api.body(server.http.get("/v1/status")) | {"tracks": 10**6}
    page = visit(server.url)
    page.route("**/v1/status", lambda route: route.fulfill(json=status))
    expect(page.get_by_test_id("vast")).to_be_visible()
    api.wait_until(lambda: api.body(server.http.get("/v1/status"))["subscribers"] == 0)
    page.get_by_role("searchbox").fill("car-119")
    expect(names(page)).to_have_count(11)
    expect(page.get_by_test_id("vast")).to_be_hidden()
    page.get_by_role("searchbox").fill("car")
    expect(page.get_by_test_id("vast")).to_be_visible()
    expect(page.get_by_test_id("connection")).to_have_text("Live")


@pytest.fixture
def tiles():
    """A server of green tiles: its address, and the (z, x, y) of each that it was asked for."""
    green, asked = io.BytesIO(), []
    Image.new("RGB", (256, 256), "lime").save(green, "png")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(tuple(map(int, re.findall(r"\d+", self.path))))
            self.send_response(200)
            self.send_header("Content-Type", "image/png")
            self.end_headers()
            self.wfile.write(green.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as mock:
        threading.Thread(target=mock.serve_forever, args=[0.05]).start()
        yield f"http://127.0.0.1:{mock.server_port}", asked
        mock.shutdown()


def is_green(canvas):
    red, green, blue = (
        Image.open(io.BytesIO(canvas.screenshot())).convert("RGB").resize((1, 1)).getpixel((0, 0))
    )
    return green > max(red, blue) + 60


def test_the_map_is_fetched_only_once_the_viewer_asks(start_server, tiles, visit):
    origin, asked = tiles
    server = start_server(
        env={"KALMAND_TILES": origin + "/{z}/{x}/{y}.png", "KALMAND_TILES_ATTRIBUTION": CREDIT}
    )
    lat, lon = 50.3, -8.2
    api.send(server.http, "ship", {"z": [lat, lon]}, profile="gps")
    page = visit(server.url, also=[origin])
    card, plan = page.get_by_test_id("geographic"), page.get_by_test_id("plan-geographic")
    expect(card.get_by_test_id("map")).to_have_attribute("aria-pressed", "false")
    api.wait_until(lambda: picture(plan).getbbox())
    expect(card.get_by_test_id("attribution")).to_be_hidden()
    assert asked == []

    card.get_by_test_id("map").click()
    expect(card.get_by_test_id("attribution")).to_have_text(CREDIT)
    api.wait_until(lambda: is_green(plan))
    # The numbering of Web Mercator tiles.
    x, y = (lon + 180) / 360, (1 - math.asinh(math.tan(math.radians(lat))) / math.pi) / 2
    z = asked[-1][0]
    assert z > 10
    assert (z, int(x * 2**z), int(y * 2**z)) in asked
    policy = server.http.get("/").headers["content-security-policy"].split("; ")
    assert [rule.split()[0] for rule in policy if origin in rule] == ["img-src"]

    page.goto(address(server, "ship"))
    page.reload()
    api.wait_until(lambda: is_green(page.get_by_test_id("track-plan")))
    page.get_by_test_id("panel-plan").get_by_test_id("map").click()
    api.wait_until(lambda: not is_green(page.get_by_test_id("track-plan")))


def test_a_map_is_offered_by_default_and_the_operator_can_forbid_it(server, start_server, visit):
    forbidding = start_server(env={"KALMAND_TILES": "off"})
    for own, offered in ((server, 1), (forbidding, 0)):
        api.send(own.http, "ship", {"z": [50, 0]}, profile="gps")
        page = visit(own.url)
        expect(page.get_by_test_id("track-count")).to_have_text("1")
        expect(page.get_by_test_id("plan-geographic")).to_be_visible()
        expect(page.get_by_role("button", name="Map")).to_have_count(offered)
    assert "OpenStreetMap" in api.body(server.http.get("/v1/status"))["map"]["attribution"]
    assert "img-src 'self'" in forbidding.http.get("/").headers["content-security-policy"].split("; ")
