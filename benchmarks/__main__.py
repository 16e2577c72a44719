"""Run the benchmarks and print their tables."""

import argparse
import importlib
import os
import pkgutil
import platform
import tempfile
from pathlib import Path

from rich.console import Console

from benchmarks import suites
from benchmarks.harness.options import Options

ON_REQUEST = ("replay", "start", "tuning")
"""These take minutes each, and are not about the speed of the service."""


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    choices = f"of {', '.join(names)} (default: all but {' and '.join(ON_REQUEST)})"
    parser.add_argument("names", nargs="*", metavar="NAME", help=choices)
    parser.add_argument("--seconds", type=float, default=5, help="to time each contender (default: 5)")
    parser.add_argument("--match", default="", metavar="TEXT", help="run only the cases whose name has this")
    # Not the system's temporary folder: that is often in memory, where fsync costs nothing.
    parser.add_argument("--disk", type=Path, default=Path("build"), help="where stores go (default: build)")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.names) - set(names)):
        parser.error(f"there is no benchmark called {', '.join(unknown)}; choose from {', '.join(names)}")
    if not 0 < arguments.seconds <= 60:
        parser.error("--seconds must be above 0 and at most 60, because loads are prepared in memory")

    console = Console()
    if not console.is_terminal:
        console.width = 170
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    console.print(f"{machine}, Python {platform.python_version()}", highlight=False)
    arguments.disk.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or [name for name in names if name not in ON_REQUEST]:
        suite = importlib.import_module(f"{suites.__name__}.{name}")
        with tempfile.TemporaryDirectory(prefix=f"bench-{name}-", dir=arguments.disk) as scratch:
            console.print(suite.run(Options(arguments.seconds, arguments.match, Path(scratch).resolve())))


if __name__ == "__main__":
    main()
