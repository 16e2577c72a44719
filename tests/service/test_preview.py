"""A preview shows what the patch then does, and changes nothing."""

import pytest

from support import api


@pytest.mark.parametrize(
    ("count", "patch"),
    [
        (0, {"model": {"q": 9}}),
        (300, {"sensors": {"gps": {"R": 400}}, "gate": 0.99}),
        (300, {"filter": {"type": "particle", "particles": 200}}),
        (300, {"model": {"q": "auto"}}),
        (26_000, {"model": {"q": 9}}),
    ],
)
def test_it_is_what_the_patch_gives(start_server, http, tmp_path, track_id, count, patch):
    http = start_server(tmp_path, env={"KALMAND_CHECKPOINT_EVERY": "1000"}).http if count > 300 else http
    api.create(http, track_id, api.plane())
    for start in range(0, count, 2000):
        api.send(http, track_id, api.line(range(start, min(start + 2000, count))), reply="ack")

    def shown(**params):
        return api.body(http.get(api.path(track_id, "/history"), params={"width": 100} | params))

    before = api.track(http, track_id), shown()
    found = api.body(http.post(api.path(track_id, "/preview"), json=patch, params={"width": 100}))
    assert (api.track(http, track_id), shown()) == before

    assert found.pop("config") == api.patch(http, track_id, patch)["config"]
    assert found.pop("diagnostics") == api.body(http.get(api.path(track_id, "/diagnostics")))
    since = found.pop("refiltered_from")
    assert (since is None) == (count <= 300)
    assert found == shown()
    assert (found != before[1]) == bool(count)


def test_it_refuses_what_the_patch_refuses(http, track_id):
    api.run(http, track_id, api.plane(), api.line(range(5)))
    for patch, status in (({"model": {"dims": 3}}, 409), ({"lag": -1}, 422), ([], 422)):
        refusal = api.problem(http.post(api.path(track_id, "/preview"), json=patch), status)
        assert refusal == api.problem(http.patch(api.path(track_id), json=patch), status)
    api.problem(http.post(api.path(f"{track_id}-not", "/preview"), json={}), 404)
