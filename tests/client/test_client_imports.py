"""What importing the package loads, and the reply views on their own."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import kalmand_client
from kalmand_client import Result

NETWORK = {"httpx", "websockets", "asyncio"}


@pytest.mark.parametrize(
    ("modules", "unwanted"),
    [(["frames", "replies"], NETWORK | {"orjson", "pandas", "polars"}), (["files"], NETWORK)],
)
def test_the_offline_modules_load_no_more_than_they_need(modules, unwanted):
    imports = "".join(f"import kalmand_client.{name}; " for name in modules)
    command = [sys.executable, "-c", imports + "import sys; print(*sys.modules)"]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert f"kalmand_client.{modules[0]}" in loaded
    assert not loaded & unwanted


def test_every_public_name_is_there():
    for name in kalmand_client.__all__:
        assert getattr(kalmand_client, name).__name__ == name
        assert name in dir(kalmand_client)
    with pytest.raises(AttributeError, match="Clent"):
        _ = kalmand_client.Clent


def result(convert):
    gaussian = {"t": 1.0, "mean": convert([1.0, 2.0]), "cov": convert([[4.0, 0.0], [0.0, 9.0]])}
    return Result({"status": "accepted", "filtered": gaussian, "pinned": [gaussian], "other": 7})


@pytest.mark.parametrize("convert", [list, np.array])
def test_views_hold_lists_or_arrays_and_pickle(convert):
    view = result(convert)
    assert view.filtered.sd.tolist() == view.pinned[0].sd.tolist() == [2, 3]
    assert view["other"] == 7
    assert "other" in view
    assert "ess" not in view
    with pytest.raises(KeyError):
        view["ess"]
    copy = pickle.loads(pickle.dumps(view))  # noqa: S301
    assert copy == view == result(list)
    assert copy != result(lambda values: 2 * np.array(values))
    assert copy.filtered.mean.tolist() == [1, 2]
