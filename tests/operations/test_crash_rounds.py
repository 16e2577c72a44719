import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the script forks its servers")
def test_a_few_rounds_of_kill_9_under_mixed_load():
    command = [sys.executable, "-m", "scripts.crash_rounds", "--rounds", "3"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "3 rounds: nothing acknowledged was lost" in done.stdout
    assert "Traceback" not in done.stderr
