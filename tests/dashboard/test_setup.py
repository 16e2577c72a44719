"""Creating and deleting tracks, the addresses to send to, and the view of the sources."""

import shlex
import socket

from playwright.sync_api import expect

from support import api
from support.pages import address, names


def test_a_track_is_created_from_an_example_or_a_profile_and_deleted(server, visit, errors):
    page = visit(server.url)
    page.get_by_test_id("new").click()
    page.get_by_test_id("new-id").fill("it's a stone")
    page.get_by_test_id("new-from").select_option(label="falling_body")
    page.get_by_test_id("create").click()
    expect(page.get_by_test_id("track-notice")).to_contain_text("no measurements yet")
    _, url, _, body = shlex.split(page.get_by_test_id("track-view").get_by_test_id("curl").inner_text())
    assert api.body(server.http.post(url, content=body))["status"] == "accepted"
    expect(page.get_by_test_id("state-chart")).to_have_count(2)

    page.get_by_test_id("new").click()
    page.get_by_test_id("new-id").fill("it's a stone")
    page.get_by_test_id("new-dims").fill("3")
    page.get_by_test_id("create").click()
    expect(page.get_by_test_id("new-problem")).to_contain_text("exists with another config")
    assert "409" in errors.pop()
    page.get_by_test_id("new-id").fill("drone")
    page.get_by_test_id("create").click()
    expect(page.get_by_test_id("track-notice")).to_contain_text("no measurements yet")
    assert api.track(server.http, "drone")["states"] == ["x", "y", "z", "vx", "vy", "vz"]

    for answer, left in (("Keep it", 2), ("Delete it", 1)):
        page.get_by_test_id("delete").click()
        page.get_by_role("button", name=answer).click()
        expect(page.get_by_test_id("track-count")).to_have_text(str(left))
    expect(names(page)).to_have_text(["it's a stone"])


def test_the_empty_state_has_the_phones_address_and_this_services_url(server, visit):
    page = visit(server.url)
    for command in ("replay", "simulate"):
        expect(page.get_by_test_id(command)).to_contain_text(f"--url {server.url}")
    expect(page.get_by_test_id("loopback")).to_contain_text("cannot reach 127.0.0.1")
    server.http.get(page.get_by_test_id("osmand").inner_text(), params={"id": "phone", "lat": 50, "lon": 8})
    expect(names(page)).to_have_text(["phone"])


def test_sources_show_each_bridges_state_and_why_a_fix_was_rejected(start_server, tmp_path, visit):
    with socket.create_server(("127.0.0.1", 0)) as receiver:
        source = (
            f'[[source]]\nname = "mast"\ntype = "tcp"\nurl = "tcp://127.0.0.1:{receiver.getsockname()[1]}"'
        )
        (tmp_path / "bridges.toml").write_text(source + '\nformat = "nmea"')
        server = start_server(env={"KALMAND_BRIDGES": str(tmp_path / "bridges.toml")})
        page = visit(f"{server.url}/#/sources", viewport={"width": 360, "height": 740})
        bridge = page.get_by_test_id("bridges").get_by_role("listitem")
        expect(bridge).to_contain_text("mastconnectedtcp source")
        expect(page.get_by_test_id("sources")).not_to_have_class("alert")
        server.http.get("/v1/devices/osmand", params={"id": "<b>van", "lat": 95, "lon": 8})
        reason = api.body(server.http.get("/v1/status"))["rejections"][0]["message"]
        expect(page.get_by_test_id("rejections")).to_contain_text(reason)
        expect(page.get_by_test_id("devices")).to_contain_text("1 rejected")
        expect(page.get_by_test_id("sources")).to_have_class("alert")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        receiver.accept()[0].close()
        expect(bridge).to_contain_text("Last error")
        server.kill()
        page.close()


def test_each_role_is_offered_only_what_it_may_do(start_server, visit, errors):
    server = start_server(env={"KALMAND_KEYS": "r:read,w:write:bus,a:admin"})
    server.http.headers["Authorization"] = "Bearer a"
    api.run(server.http, "bus", api.plane(), api.line(range(30)))
    offered = {}
    for key in "rwa":
        page = visit(address(server, "bus"))
        page.get_by_test_id("key-input").fill(key)
        page.keyboard.press("Enter")
        expect(page.get_by_test_id("steps")).to_have_text("30")
        expect(page.get_by_test_id("connection")).to_have_text("Live")
        offered[key] = [
            it for it in ("new", "delete", "fit", "preview") if page.get_by_test_id(it).is_visible()
        ]
        assert page.get_by_text("needs an admin's key").is_visible() == (key != "a")
        page.close()
    assert offered == {"r": [], "w": ["new"], "a": ["new", "delete", "fit", "preview"]}
    # The browser reports each refusal before the key was given.
    errors[:] = [error for error in errors if "401" not in error and "Authentication failed" not in error]
