import json
import subprocess
import sys

import pytest


def kalmand_fit(*arguments):
    command = [sys.executable, "-m", "kalmand", "fit", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, check=False)


def test_the_nile_needs_no_first_guess(shared_data):
    done = kalmand_fit(shared_data / "classic" / "nile.csv", "--model", "random_walk", "--method", "em")
    assert done.returncode == 0, done.stderr
    config = json.loads(done.stdout)
    assert config["model"]["q"] == pytest.approx(1469.1, rel=0.002)
    assert config["sensors"]["default"]["R"] == pytest.approx(15099, rel=0.002)
    assert "standard error" in done.stderr


def test_a_named_parameter_of_a_chosen_track(tmp_path):
    rows = [f"{t},a,{t}" for t in range(9)] + [f"{t},b,{z}" for t, z in enumerate([1, 2, 3, 4, 5])]
    (tmp_path / "log.csv").write_text("\n".join(["t,track,value", *rows]))
    config = {"model": {"type": "random_walk", "q": 0}, "sensors": {"s": {"type": "position", "R": 1}}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    options = tmp_path / "log.csv", "--config", tmp_path / "config.json", "--id", "b", "--parameter"
    fitted = json.loads(kalmand_fit(*options, "sensors.s.R").stdout)
    assert (fitted["model"]["q"], fitted["sensors"]["s"]["R"]) == pytest.approx((0, 2.5), rel=1e-3)
    refused = kalmand_fit(*options, "sensors.s.r")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "did you mean 'R'" in refused.stderr
