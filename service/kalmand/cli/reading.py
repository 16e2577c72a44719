"""The options that say how to read a file, for every command that takes one."""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from kalmand.cli.failure import fail, say

if TYPE_CHECKING:
    from kalmand_client.files import Recording

File = Annotated[
    Path,
    Argument(
        metavar="FILE",
        help="CSV, TSV, xlsx, JSON, JSON Lines, GPX or NMEA, perhaps gzipped; - is standard input.",
    ),
]


def _option(panel: str, metavar: str, text: str, kind: Any = str) -> Any:
    return Annotated[kind | None, Option(metavar=metavar, help=text, rich_help_panel=panel)]


_column = functools.partial(_option, "Columns (found by name unless given)", "COLUMN")
_form = functools.partial(_option, "The file's form (detected unless given)")

OPTIONS = {
    "time": _column("The time; date,time for two columns; none to number the rows."),
    "track": _column("The object's name; none for one track."),
    "lat": _column("Latitude in degrees."),
    "lon": _column("Longitude in degrees."),
    "values": _column("What to filter. Repeat it, or put commas between names.", list[str]),
    "accuracy": _column("Each reading's standard deviation; none to use none."),
    "sensor": _column("Each reading's sensor, as the config names it."),
    "input_format": _form("FORMAT", "csv, tsv, xlsx, json, jsonl, gpx or nmea."),
    "encoding": _form("NAME", "Such as utf-8 or cp1252."),
    "delimiter": _form("CHAR", "One character, or tab or space."),
    "decimal": _form("CHAR", "The decimal mark: a point or a comma."),
    "sheet": _form("NAME", "A sheet's name, or its number from 1."),
    "time_unit": _form("UNIT", "Of a numeric time: s, ms, us, ns, min, h, d or excel."),
    "date_order": _form("ORDER", "dmy, mdy or ymd."),
    "timezone": _form("ZONE", "Of times that state none, as Europe/Oslo or +02:00. UTC by default."),
    "max_bytes": _form("N", "The most to read, after decompression. 1 GiB by default.", int),
}


def reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options above. It receives them as its `**` argument, to pass to `load`."""
    signature = inspect.signature(command)
    own = [it for it in signature.parameters.values() if it.kind is not it.VAR_KEYWORD]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in OPTIONS.items()
    ]
    command.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    command.__annotations__ = {it.name: it.annotation for it in (*own, *added)}
    return command


def load(file: Path, options: dict[str, Any]) -> "Recording":
    """Read the file, and say on standard error what was chosen and what was left out."""
    from kalmand_client.files import FileError, ReadOptions, read

    values = [name for names in options["values"] or () for name in names.split(",")]
    try:
        source = sys.stdin.buffer if str(file) == "-" else file
        recording = read(source, ReadOptions(**{**options, "values": values or None}))
    except FileError as error:
        fail(str(error))
    except OSError as error:
        fail(f"cannot read {file}: {error.strerror}")
    for choice in recording.choices:
        say(choice)
    if recording.unusable:
        say(f"{counted(recording.unusable, 'unusable row')} left out:")
        for example in recording.examples:
            say(f"  {example}")
    if not len(recording):
        fail(f"{file} holds no readings.")
    return recording


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def load_config(path: Path) -> dict[str, Any]:
    import orjson

    try:
        config = orjson.loads(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    except OSError as error:
        fail(f"--config: cannot read {path}: {error.strerror}")
    except orjson.JSONDecodeError as error:
        fail(f"--config: {path} is not JSON: {error}")
    if not isinstance(config, dict):
        fail(f"--config: {path} must hold an object with `model` and `sensors`.")
    return config
