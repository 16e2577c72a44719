"""What became of each batch of a call, as its partition's owner tells the node that asked.

Nodes of format 1 send and expect a bare list of lists of texts. Later ones send a map, in which
rejections and problems are extension types, so that neither end looks at the other Results.
"""

import msgspec
import orjson
from msgspec.msgpack import Ext

from kalmand.engine.commit import Batch
from kalmand.problems import Problem
from kalmand.wire.measurements import Rejection, rejection
from kalmand.wire.results import Arrays, Results

Outcome = Results | Problem
"""A batch's Results, or the fault of the filter that failed it."""

_REJECTION, _PROBLEM, _ARRAYS = 1, 2, 3


def _to_extension(value: Rejection | Problem | Arrays) -> Ext:
    if isinstance(value, Arrays):
        return Ext(_ARRAYS, value.dumps())
    if isinstance(value, Rejection):
        return Ext(_REJECTION, bytes(value))
    return Ext(_PROBLEM, msgspec.msgpack.encode((value.detail, value.code, value.status)))


def _from_extension(code: int, data: memoryview) -> Rejection | Problem | Arrays:
    if code == _ARRAYS:
        return Arrays.loads(bytes(data))
    return Rejection(data) if code == _REJECTION else Problem(*msgspec.msgpack.decode(data))


_encode = msgspec.msgpack.Encoder(enc_hook=_to_extension).encode
_decode = msgspec.msgpack.Decoder(ext_hook=_from_extension).decode


def encode(outcomes: list[Outcome]) -> bytes:
    return _encode({"outcomes": outcomes})


def encode_for_format_1(outcomes: list[Outcome], batches: list[Batch]) -> bytes:
    """Such a node would take a problem for an outage and repeat the call, so each item carries it."""

    def texts(outcome: Outcome, batch: Batch) -> Results:
        if not isinstance(outcome, Problem):
            return outcome
        tracks = (batch.track or (None if it.track is None else str(it.track)) for it in batch.items)
        return [rejection(item, track, outcome) for item, track in zip(batch.items, tracks, strict=True)]

    return msgspec.msgpack.encode(list(map(texts, outcomes, batches)), enc_hook=bytes)


def decode(reply: bytes) -> list[Outcome]:
    found = _decode(reply)
    if isinstance(found, dict):
        return list(found["outcomes"])
    return [list(map(_from_format_1, texts)) for texts in found]


def _from_format_1(text: bytes) -> bytes:
    # The search only saves parsing every Result.
    rejected = b'"rejected"' in text and orjson.loads(text)["status"] == "rejected"
    return Rejection(text) if rejected else text
