"""A source's messages as measurements, in each format."""

import logging
import time
from collections.abc import Callable
from zoneinfo import ZoneInfo

from kalmand.bridges import naming
from kalmand.bridges.config import Mqtt, Source
from kalmand.bridges.intake import Intake, unreadable
from kalmand.config.limits import Limits
from kalmand.problems import Problem, quote
from kalmand.tracks.measurements import Item, Measurement
from kalmand.wire import bodies, measurements
from kalmand_client.devices import ais, nmea, owntracks
from kalmand_client.devices.fix import Decoded, UnusableError, number, seconds
from kalmand_client.devices.gpsd import Gpsd

log = logging.getLogger(__name__)

_OF_FIXES = ("owntracks", "nmea", "gpsd")
_NO_VALUE = {"", "nan", "-nan", "none", "null", "unknown", "unavailable"}
"""How ESPHome, Tasmota and Home Assistant say that a sensor has no reading."""


def profile_of(source: Source) -> str | None:
    return source.profile or ("gps" if source.format in _OF_FIXES else None)


class Decoder:
    """For one connection or sender, since a fix may take several messages."""

    def __init__(self, source: Source, intake: Intake, limits: Limits) -> None:
        self._source, self._intake, self._limits, self._counts = source, intake, limits, intake.tally.counts
        own = "{topic}" if isinstance(source, Mqtt) else intake.tally.name
        self._template = source.track or own + ":{field}" * bool(source.fields)
        self._zone = ZoneInfo(source.zone) if source.zone else None
        self._receiver, self._ais, self._gpsd, self._origin = nmea.Receiver(), ais.Ais(), Gpsd(), ""
        self._decode: Callable[[bytes], list[Item]] = getattr(self, f"_from_{source.format}")

    def decode(self, message: bytes, origin: str) -> list[Item]:
        """`origin` is the topic or the sender's address. Whatever is wrong spoils this message alone."""
        self._counts["received"] += 1
        self._origin = origin
        try:
            self._limits.check("body_bytes", "message", len(message))
            items = [] if not message.strip() or self._intake.is_echo(message) else self._decode(message)
        except (Problem, UnusableError) as error:
            items = [unreadable(error)]
        except Exception:
            # Else the broker would send it again for ever.
            log.exception("A message to %s could not be decoded", self._intake.tally.name)
            items = [unreadable(Problem("message: a fault in kalmand, which its log describes"))]
        self._counts["skipped"] += not items
        return items

    def flush(self) -> list[Item]:
        """The fix that was waiting for more of its messages."""
        return self._of_fixes([*self._receiver.flush(time.time()), *self._gpsd.flush()])

    def _prefixed(self, track: str | int | None) -> str | None:
        return None if track is None else f"{self._source.prefix}{track}"

    def _name(self, document: object = None, field: str = "") -> str | None:
        return naming.fill(self._template, self._origin, document, field)

    def _of_fixes(self, decoded: list[Decoded]) -> list[Item]:
        for it in decoded:
            it.track = self._prefixed(it.track or self._name())
        return self._intake.items(decoded, profile_of(self._source) or "") if decoded else []

    def _from_measurement(self, message: bytes) -> list[Item]:
        items = [*measurements.decode(message, self._limits)[0]]
        for item in items:
            named = item.track is not None and not self._source.track
            item.track = self._prefixed(item.track if named else self._name())
        return items

    def _from_owntracks(self, message: bytes) -> list[Item]:
        track = self._name() if self._source.track else owntracks.device(self._origin)
        return self._of_fixes(owntracks.decode(bodies.parse_message(message, self._limits), track))

    def _from_number(self, message: bytes) -> list[Item]:
        return self._reading(self._name(), None, {"message": message[:1000].decode(errors="replace")})

    def _from_json(self, message: bytes) -> list[Item]:
        source, document, items = self._source, bodies.parse_message(message, self._limits), list[Item]()
        for paths in [source.z] if source.z else [[it] for it in source.fields or ()]:
            values = {path: naming.at(document, path) for path in paths}
            if any(it is not None for it in values.values()):
                t = (
                    seconds(naming.at(document, source.time), source.time, self._zone)
                    if source.time
                    else None
                )
                items += self._reading(self._name(document, paths[0]), t, values)
        return items

    def _reading(self, track: str | None, t: float | None, values: dict[str, object]) -> list[Item]:
        z, track = [number(it) for it in values.values()], self._prefixed(track)
        for (field, given), found in zip(values.items(), z, strict=True):
            if found is None and str(given).strip().lower() not in _NO_VALUE:
                return [
                    unreadable(UnusableError(f"{field}: {quote(given)} is not a number; send one", track))
                ]
        if all(it is None for it in z):
            return []
        return [Measurement(z, track, t, self._source.sensor, self._source.R)]  # type: ignore[arg-type]

    def _from_nmea(self, message: bytes) -> list[Item]:
        line, now, decoded = message.decode("ascii", "replace"), time.time(), list[Decoded]()
        found = list(nmea.SENTENCE.finditer(line))
        if not found:
            raise UnusableError(
                f"message: {quote(line.strip())} is not an NMEA sentence; check the source's format"
            )
        for match in found:
            try:
                if match[2] in ais.KINDS:
                    decoded += self._ais.decode(match[0], line[: match.start()], now)
                elif sentence := nmea.parse(match):
                    decoded += self._receiver.add(sentence, now)
            except UnusableError as error:
                decoded.append(error)
        return self._of_fixes(decoded)

    def _from_gpsd(self, message: bytes) -> list[Item]:
        return self._of_fixes(self._gpsd.decode(bodies.parse_message(message, self._limits)))
