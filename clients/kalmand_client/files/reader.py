"""From a file to a recording: finds the format, and hands over to its reader."""

import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, BinaryIO

from kalmand_client.files.columns import worth_keeping
from kalmand_client.files.dates import zone_named
from kalmand_client.files.delimited import read_delimited
from kalmand_client.files.gpx import read_gpx
from kalmand_client.files.json_records import COMMENT, document_records, is_json_lines, line_records
from kalmand_client.files.json_tables import read_records
from kalmand_client.files.options import FileError, ReadOptions
from kalmand_client.files.recording import Recording
from kalmand_client.files.report import Report
from kalmand_client.files.source import marked_encoding, open_bytes, open_text
from kalmand_client.files.tabular import from_table


def read(source: Path | BinaryIO, options: ReadOptions | None = None) -> Recording:
    """Read a file or a binary stream. The format is found from the content, never from the name."""
    options = options or ReadOptions()
    options.check()
    if options.timezone is not None:
        zone_named(options.timezone)
    try:
        with ExitStack() as stack:
            return _read(open_bytes(source, options, stack), options, stack)
    except OSError as error:
        name = source if isinstance(source, Path) else "the input"
        raise FileError(f"Cannot read {name}: {error.strerror or error}.") from error
    except UnicodeError as error:
        raise FileError(f"The text cannot be decoded ({error}). Give --encoding, such as cp1252.") from error


def _read(stream: IO[bytes], options: ReadOptions, stack: ExitStack) -> Recording:
    report, wanted = Report(), partial(worth_keeping, options=options)
    kind = options.input_format or _sniff(stream)
    if kind == "xlsx":
        from kalmand_client.files.workbook import read_workbook

        return from_table(read_workbook(stream, options, wanted, report), options, report)
    text = stack.enter_context(open_text(stream, options, report, noisy=kind == "nmea"))
    if kind in ("json", "jsonl"):
        by_line = kind == "jsonl" or is_json_lines(text)
        report.say(f"Format: JSON{' Lines' * by_line}.")
        return read_records(
            (line_records if by_line else document_records)(text, report), options, wanted, report
        )
    if kind == "nmea":
        from kalmand_client.files.nmea import read_nmea

        table = read_nmea(text, report)
    elif kind == "gpx":
        table = read_gpx(text, report)
    else:
        table = read_delimited(text, options, wanted, report)
    return from_table(table, options, report)


def _sniff(stream: IO[bytes]) -> str:
    head = stream.read(2**16)
    if head.startswith(b"PK\x03\x04"):
        return "xlsx"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError("The input is an old (.xls) or encrypted workbook. Save it as plain xlsx or as CSV.")
    marked = marked_encoding(stream) or ""
    wide = marked in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")
    text = head.decode(marked if wide else "utf-8", "replace").lstrip("\ufeff \t\r\n")
    if re.match(r"<([?!]|[\w:]+[\s>])", text) and not re.match(r"<\w+>[,;\t]", text):
        return "gpx"
    while comment := COMMENT.match(text):
        text = text[comment.end() :].lstrip()
    if re.match(r'\{\s*["}]|\[\s*([-\d"{\[\]]|null|$)', text):
        return "json"
    return "nmea" if re.search(r"\$[A-Z]{2}(RMC|GGA|GLL|GSV|GSA|VTG),", text) else "csv"
