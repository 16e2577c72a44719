import json
from pathlib import Path

SCRIPT = Path(__file__).with_name("sharing_probe.py")


def test_code_that_processes_cached_at_once_works_together(start_python, tmp_path):
    """Each process counts its functions alike, so Numba would give both versions the same symbols."""
    env = {"KALMAND_CACHE": str(tmp_path), "NUMBA_BOUNDSCHECK": "0"}

    def run(*starts):
        processes = [start_python(SCRIPT, *amounts, **env | changes) for amounts, changes in starts]
        return [json.loads(output) for output in [process.finish() for process in processes]]

    expected = [[4.0, "below zero"], [9.0, "below zero"]]
    assert [result["outcomes"][0] for result in run(([2], {}), ([3], {}))] == expected
    assert len(list(tmp_path.glob("*/*"))) == 3

    together, checked = run(([2, 3], {}), ([2], {"NUMBA_BOUNDSCHECK": "1"}))
    assert together == {"outcomes": expected, "compiled": 0}
    assert checked == {"outcomes": expected[:1], "compiled": 2}
