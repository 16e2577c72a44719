"""The usual names of columns."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """`BaseDateTime`, `base_date_time` and `# Base date (time)` are the same three words."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    plain = unicodedata.normalize("NFKC", spaced).lower().replace("μs", "us")
    return tuple(re.findall(r"[^\W_]+", plain))


def key(name: str) -> str:
    return "".join(words(name))


TIME_UNITS = {
    word: unit
    for unit, spellings in {
        "s": "s sec secs second seconds",
        "ms": "ms msec millis millisecond milliseconds",
        "us": "us usec micros microsecond microseconds",
        "ns": "ns nsec nanos nanosecond nanoseconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "days",
    }.items()
    for word in spellings.split()
}
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
_UNITS = {*TIME_UNITS, *METRES, *_words("deg degree degrees dd decimal wgs84 e7 meters metres rad radians")}
_NOT_THE_THING = set(
    _words("err error sd std sigma var variance accuracy acc dir ref hemisphere zone offset")
)


@dataclass(frozen=True)
class Role:
    names: tuple[str, ...]
    """Whole names, best first."""
    parts: tuple[str, ...] = ()
    """Words that suggest the role within a longer name."""

    def rank(self, name: str) -> int | None:
        """Lower is better; None if the name does not suggest this role."""
        leaf = name.rpartition(".")[2]
        for form in (words(name), words(re.sub(r"[(\[].*", "", name)), words(leaf) if len(leaf) > 2 else ()):
            for whole in ("".join(form), "".join(form[:1] + tuple(w for w in form[1:] if w not in _UNITS))):
                if whole in self.names:
                    return self.names.index(whole)
        found = set(words(name))
        if found.intersection(self.parts) and not found & _NOT_THE_THING:
            return len(self.names)
        return None

    def is_whole(self, name: str) -> bool:
        return self.rank(name) not in (None, len(self.names))


TIME = Role(
    _words(
        "timestamp datetime basedatetime time t ts utc epoch unixtime unix gpstime utctime timeutc date "
        "utcdate dateutc zeitstempel zeit uhrzeit datum fecha hora heure tid tijd dato elapsed seconds "
        "secs sec millis micros ms minutes hours days year yr jahr day week month hour"
    ),
    _words("timestamp datetime time date utc epoch t elapsed"),
)
CALENDAR = [
    Role(_words(names))
    for names in ("year yr yyyy", "month mo", "day dd", "hour hr hh", "minute min", "second sec ss")
]
COUNTER = Role(
    _words("k step sample frame index idx n no nr num number row rowid rownames seq record unnamed0")
)
LAT = Role(_words("latitude lat locationlat gpslat gpslatitude breitengrad latitud"), _words("lat latitude"))
LON = Role(
    _words("longitude lon lng long locationlong locationlon gpslon gpslongitude längengrad longitud"),
    _words("lon lng long longitude"),
)
AXES = [
    Role((axis, f"pos{axis}", f"position{axis}", f"{axis}pos", f"p{axis}", *more))
    for axis, more in (("x", ["easting"]), ("y", ["northing"]), ("z", []))
]
OBJECT = Role(
    _words(
        "mmsi trackid vehicleid vehicle vesselid vessel deviceid device icao24 icao "
        "individuallocalidentifier taglocalidentifier objectid object shipid ship animalid animal assetid "
        "asset targetid unitid busid stationid station vesselname devicename callsign imei userid"
    )
)
# These name an object only where their values repeat.
MAYBE_OBJECT = Role(
    _words("track sensorid sensor trajectoryid trajid tripid trip tag bus id name series symbol"), ("id",)
)
ACCURACY = Role(
    _words(
        "horizontalaccuracy accuracy hacc haccuracy horizacc gpsaccuracy positionaccuracy "
        "locationaccuracy eph eobshorizontalaccuracyestimate locationerrornumerical sigma std stddev "
        "stdev sd uncertainty variance"
    )
)


def is_known(name: str) -> bool:
    """Whether a header would be expected to hold this name."""
    return len(name) < 60 and any(role.is_whole(name) for role in (TIME, LAT, LON, OBJECT, *AXES))
