"""Bytes to text: size limits, gzip and character encodings."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, BinaryIO, TextIO

from kalmand_client.files.options import MAX_BYTES, FileError, ReadOptions
from kalmand_client.files.report import Report

BLOCK = 2**20
MAX_LINE = 2**20
# Logs shrink by a factor of 5 to 50; deflate's ceiling, which bombs approach, is 1,032.
MAX_RATIO = 200
RATIO_FROM = 2**24

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "cp850",
]


def check_size(size: int, options: ReadOptions, packed: int | None = None) -> None:
    """Refuse `size` bytes, which came from `packed` bytes if they were compressed."""
    limit = options.max_bytes or MAX_BYTES
    if size > limit:
        raise FileError(f"The input holds more than {limit:,} bytes. Split it, or raise --max-bytes.")
    if packed is not None and options.max_bytes is None and size > max(RATIO_FROM, MAX_RATIO * packed):
        raise FileError(
            f"The input expands to more than {MAX_RATIO} times its size, which no ordinary log does. "
            "If you trust it, give --max-bytes."
        )


def open_bytes(source: Path | BinaryIO, options: ReadOptions, stack: ExitStack) -> IO[bytes]:
    """The decompressed input, seekable. Pipes and gzip go through a temporary file to spare memory."""
    stream: IO[bytes] = stack.enter_context(source.open("rb")) if isinstance(source, Path) else source
    if isinstance(source, Path) and source.is_file():
        check_size(source.stat().st_size, options)
    else:
        stream = _spool(stream, options, stack)
    compressed = stream.read(2) == b"\x1f\x8b"
    stream.seek(0)
    if not compressed:
        return stream
    try:
        return _spool(gzip.GzipFile(fileobj=stream, mode="rb"), options, stack, packed=stream)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FileError(f"The gzip data is damaged or cut short: {error}.") from error


def _spool(
    stream: IO[bytes] | gzip.GzipFile, options: ReadOptions, stack: ExitStack, packed: IO[bytes] | None = None
) -> IO[bytes]:
    copy = stack.enter_context(TemporaryFile())  # noqa: SIM115
    while block := stream.read(BLOCK):
        check_size(copy.tell() + len(block), options, packed.tell() if packed else None)
        copy.write(block)
    copy.seek(0)
    return copy


def open_text(stream: IO[bytes], options: ReadOptions, report: Report, *, noisy: bool = False) -> TextIO:
    """Decode the input. A `noisy` one, such as a capture of a serial line, may hold any bytes."""
    encoding = options.encoding or marked_encoding(stream)
    if encoding is None and not noisy:
        encoding = _unmarked_encoding(stream, report)
    if encoding is None:
        encoding, noisy = "utf-8", True
    try:
        if codecs.lookup(encoding).name == "utf-8":
            encoding = "utf-8-sig"
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding, errors="replace" if noisy else "strict")  # type: ignore[type-var, unused-ignore]
    except LookupError as error:
        raise FileError(f"{encoding!r} is no known encoding. Give --encoding, such as cp1252.") from error
    return text


def marked_encoding(stream: IO[bytes]) -> str | None:
    """The encoding that a byte-order mark, UTF-16's zero bytes or an XML declaration shows."""
    stream.seek(0)
    head = stream.read(4096)
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8"
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"'](?!utf-?(?:8|16))([\w-]+)", head, re.IGNORECASE)
    return declared[1].decode() if declared else None


def _unmarked_encoding(stream: IO[bytes], report: Report) -> str | None:
    """None for UTF-8, perhaps with stray bytes."""
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    seen_utf8 = False
    while block := stream.read(BLOCK):
        if stream.tell() <= BLOCK and len(re.findall(rb"[\0-\x08]", block[:1024].rstrip(b"\0"))) > 4:
            raise FileError("The input is not text, xlsx or gzip. Export it as CSV, or give --encoding.")
        try:
            decoder.decode(block, final=len(block) < BLOCK)
        except UnicodeDecodeError:
            wide = re.findall(r"[^\x00-\x7f]", block.decode(errors="replace"))
            if seen_utf8 or 2 * wide.count("\ufffd") <= len(wide):
                report.say("The text is UTF-8 with stray bytes, which were replaced; --encoding overrides.")
                return None
            encoding = _code_page(block)
            report.say(f"The text is not UTF-8 and was read as {encoding}; --encoding overrides.")
            return encoding
        seen_utf8 |= not block.isascii()
    return None


def _code_page(block: bytes) -> str:
    from charset_normalizer import from_bytes

    words = [word for word in re.split(rb"[\s,;\"]+", block) if not word.isascii()]
    sample = b" ".join(list(dict.fromkeys(words))[:2000])
    # Statistics cannot tell the Latin code pages apart on a few accents; the western is the commonest.
    western = sample.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f]{3}", western):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise FileError(
            "The text is not UTF-8, and its code page is unclear. Give --encoding, such as cp1252."
        )
    return best.encoding


def lines(text: TextIO) -> Iterator[str]:
    """Every line from the start, refusing one too long to be a row."""
    text.seek(0)
    number = 0
    while line := text.readline(MAX_LINE + 1):
        number += 1
        if len(line) > MAX_LINE:
            raise FileError(f"Line {number} is longer than {MAX_LINE:,} characters, too long for a row.")
        yield line
