from playwright.sync_api import expect

KEY = "a/b(c)=:d"


def test_the_page_asks_for_a_key_and_keeps_it_for_the_tab(start_server, visit, errors):
    server = start_server(env={"KALMAND_KEYS": f"{KEY}:read,sensor:write"})
    server.http.post("/v1/tracks/bus/measurements", json={"z": 1}, headers={"Authorization": "Bearer sensor"})
    page = visit(server.url)
    addresses = []
    page.on("request", lambda request: addresses.append(request.url))
    page.on("websocket", lambda socket: addresses.append(socket.url))
    for asked, key in [("needs a key", "wrong"), ("does not know", KEY)]:
        expect(page.get_by_test_id("key-message")).to_contain_text(asked)
        page.get_by_test_id("key-input").fill(key)
        page.keyboard.press("Enter")
    expect(page.get_by_test_id("connection")).to_have_text("Live")
    expect(page.get_by_test_id("track-count")).to_have_text("1")
    assert page.evaluate("[localStorage.length, sessionStorage.length]") == [0, 1]
    assert not [address for address in addresses if "wrong" in address]

    page.get_by_test_id("key-change").click()
    page.get_by_test_id("key-forget").click()
    expect(page.get_by_test_id("key-message")).to_contain_text("needs a key")
    page.close()
    # The browser reports each refusal on its console.
    errors[:] = [error for error in errors if "401" not in error and "Authentication failed" not in error]
