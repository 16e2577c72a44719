"""One track of the library as a file: a mark, a CRC-32, and the records that a store would hold."""

import zlib

import msgspec

from kalmand.storage import records
from kalmand.storage.base import FORMAT_VERSION, StoreError

MARK = b"kalmand filter\n"


class Contents(records.Versioned):
    profile: bytes
    """The config as it was given, which a track that has no reading yet starts from."""
    latest: int | None
    """The latest time that a reading gave."""
    dated: bool
    track: records.Replace | None


def encode(profile: bytes, latest: int | None, dated: bool, track: records.Replace | None) -> bytes:
    body = msgspec.msgpack.encode(Contents(FORMAT_VERSION, profile, latest, dated, track))
    return MARK + zlib.crc32(body).to_bytes(4) + body


def decode(data: bytes) -> Contents:
    if not data.startswith(MARK):
        raise StoreError("It is not a saved filter. Name a file that `Filter.save` wrote.")
    crc, body = data[len(MARK) : len(MARK) + 4], data[len(MARK) + 4 :]
    if zlib.crc32(body).to_bytes(4) != crc:
        raise StoreError("It is damaged, as it fails its checksum. Restore it from a backup.")
    with records.reading("this filter"):
        return records.decode(body, Contents)
