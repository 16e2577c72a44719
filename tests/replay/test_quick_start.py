"""What a small job imports and compiles. The `start` benchmark says how long that takes."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.special import chdtri

from benchmarks.suites.replay import write_log
from kalmand.estimation.assembly import USUAL_GATE, thresholds_of

PROBE = """
import atexit, sys
from kalmand.estimation.native import loader
atexit.register(lambda: print(*sys.modules, "|", *(it._function.__module__ for it in loader._KEPT)))
"""
JOBS = {
    "replay": "from kalmand.cli import main; sys.argv[1:] = ['replay', 'log.csv', '-o', 'out.csv']; main()",
    "smooth": "import kalmand; kalmand.smooth([[50, 8], [50.0001, 8], [50.0002, 8]], config='gps')",
}
UNUSED = {
    *(
        "fastapi",
        "httpx",
        "matplotlib",
        "pandas",
        "rich.progress",
        "scipy.linalg",
        "scipy.special",
        "sqlite3",
    ),
    *("kalmand.engine", "kalmand.estimation.native.pipeline", "numba.np.linalg"),
}
OTHER_KERNELS = ("filters", "particles", "interacting", "pins", "gate", "constraints", "expressions", "wire")


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_small_job_loads_only_the_modules_and_kernels_that_it_uses(job, tmp_path):
    write_log(tmp_path / "log.csv", 20, 1)
    for _ in range(2):  # The first may have to compile.
        command = [sys.executable, "-c", PROBE + job]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        modules, kernels = (set(it.split()) for it in done.stdout.split("|"))
        if "kalmand.estimation.native.pipeline" not in modules:
            break
    assert not modules & UNUSED
    assert "kalmand.estimation.batch" in kernels
    assert not {part for it in kernels for part in it.split(".")}.intersection(OTHER_KERNELS)


@pytest.mark.parametrize("components", [1, 2, 3, 4])
def test_the_usual_gate_has_the_thresholds_that_scipy_gives(components):
    expected = chdtri(np.arange(components + 1).clip(1), 1 - USUAL_GATE)
    assert thresholds_of(USUAL_GATE, components).tolist() == expected.tolist()
