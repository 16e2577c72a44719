import os
import subprocess
import sys

import pytest


@pytest.fixture(scope="session")
def start_python():
    """Starts a script in a new process. `finish` gives what it printed."""

    class Process(subprocess.Popen):
        def finish(self):
            output, errors = self.communicate()
            assert self.returncode == 0, errors
            return output

    def start(script, *arguments, **env):
        command = [sys.executable, script, *map(str, arguments)]
        return Process(
            command, env=os.environ | env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )

    return start
