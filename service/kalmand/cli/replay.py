"""`kalmand replay`."""

import gc
import math
import os
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Option

from kalmand.cli.connecting import Key
from kalmand.cli.failure import fail
from kalmand.cli.reading import File, load, load_config, reads_a_file

_FORMATS = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".geojson": "geojson", ".gpx": "gpx"}
_PICTURES = (".png", ".svg", ".pdf")
_LIVE = "Feeding a running service"


@reads_a_file
def replay(
    file: File,
    profile: Annotated[
        str | None,
        Option(metavar="NAME", help="The profile.", show_default="gps or default, to suit the file"),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A config in JSON, in place of a profile.")
    ] = None,
    format: Annotated[
        Literal["csv", "table", "jsonl", "geojson", "gpx"] | None,
        Option(
            help="table is your own, with the estimates after it; "
            "jsonl has a Result a line; the others a step each.",
            show_default="csv, or as --output ends",
        ),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write here, not to standard output.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw readings, estimates and bands: .png, .svg or .pdf.")
    ] = None,
    url: Annotated[
        str | None,
        Option(
            help="The service to feed.", show_default="none: filter in this process", rich_help_panel=_LIVE
        ),
    ] = None,
    key: Key = None,
    speed: Annotated[
        float | None,
        Option(help="Send at this many times real time.", show_default="flat out", rich_help_panel=_LIVE),
    ] = None,
    prefix: Annotated[str, Option(help="Put this before each track's id.", rich_help_panel=_LIVE)] = "",
    replace: Annotated[
        bool, Option("--replace", help="Delete tracks of the same ids first.", rich_help_panel=_LIVE)
    ] = False,
    **reading: Any,
) -> None:
    """Filter and smooth a recorded file, and print the estimates."""
    if profile is not None and config:
        fail("--profile and --config exclude each other; give one.")
    if speed is not None and not 0 < speed < math.inf:
        fail(f"--speed is {speed:g}; give a number above 0, such as 1 for real time.")
    if plot and plot.suffix.lower() not in _PICTURES:
        fail(f"--plot is {plot}; end the name with one of {', '.join(_PICTURES)}.")
    output = None if str(output) == "-" else output
    _check_targets({"FILE": file, "--config": config}, {"--output": output, "--plot": plot})
    chosen = format or _FORMATS.get(output.suffix.lower() if output else "", "csv")
    if output and not format and output.suffix.lower() in (".json", ".xlsx", ".gz", *_PICTURES):
        fail(f"--output is {output}; end the name with one of {', '.join(_FORMATS)}, or give --format.")
    settings = load_config(config) if config else None

    # Modules and rows are many objects with few cycles, which would keep the collector busy.
    usual = gc.get_threshold()
    gc.set_threshold(200_000)

    from kalmand.cli.replaying import Job, ReplayError, run

    try:
        recording = load(file, reading, keep_table=chosen == "table")
        title = "standard input" if str(file) == "-" else file.name
        run(Job(title, profile, settings, chosen, output, plot, url, speed, prefix, replace, key), recording)
    except ReplayError as error:
        fail(str(error))
    except BrokenPipeError:
        # Python flushes standard output as it exits, and would complain a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        raise typer.Exit(130) from None
    finally:
        gc.set_threshold(*usual)


def _check_targets(sources: dict[str, Path | None], targets: dict[str, Path | None]) -> None:
    """Before a long run, not after it."""
    taken = {name: path for name, path in sources.items() if path}
    for option, path in targets.items():
        if not path:
            continue
        if path.is_dir() or not path.parent.is_dir():
            fail(f"{option} is {path}; name a file in a folder that exists.")
        for name, other in taken.items():
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                fail(f"{option} would overwrite {name}, {other}; choose another name.")
        taken[option] = path
