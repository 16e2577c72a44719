"""kalmand with one setting changed: `python -m benchmarks.harness.configured NAME VALUE serve ...`.

`servers.serve` keeps the caller's variables from a server, so a case that needs one names it here.
"""

import os
import runpy
import sys

if __name__ == "__main__":
    os.environ[sys.argv[1]] = sys.argv[2]
    del sys.argv[1:3]
    runpy.run_module("kalmand", run_name="__main__")
