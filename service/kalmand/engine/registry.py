"""The tracks and profiles that exist. Only what is in the log ever changes which those are."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakValueDictionary

from sortedcontainers import SortedList

from kalmand.engine.profiles import Profiles
from kalmand.engine.track import Listed, LiveTrack, QuietTrack
from kalmand.storage import records


class Registry:
    def __init__(self, borrowed: Profiles | None = None) -> None:
        """A partition of a cluster uses its node's profiles, and does not store them."""
        self._borrows = borrowed is not None
        self.tracks: dict[str, LiveTrack] = {}
        self.by_key: dict[int, LiveTrack] = {}
        """These two have the tracks that are in memory, and the next two all others."""
        self.quiet: dict[str, QuietTrack] = {}
        self.quiet_by_key: dict[int, QuietTrack] = {}
        self.held = WeakValueDictionary[int, Any]()
        """By key, whatever is using a track, which keeps it in memory."""
        self._ids: SortedList[str] = SortedList()
        self.profiles = borrowed or Profiles()
        self.size = 0
        """The sum of the sizes of the tracks in memory."""
        self.next_key = records.CATALOGUE_KEY + 1

    @property
    def count(self) -> int:
        return len(self._ids)

    def named(self, track_id: str) -> Listed | None:
        return self.tracks.get(track_id) or self.quiet.get(track_id)

    def keyed(self, key: int) -> Listed | None:
        return self.by_key.get(key) or self.quiet_by_key.get(key)

    def every(self) -> list[Listed]:
        return [*self.by_key.values(), *self.quiet_by_key.values()]

    def matching(self, prefix: str, after: str | None = None) -> Iterator[str]:
        """Ids in order."""
        for track_id in self._ids.irange(max(prefix, after or "")):
            if not track_id.startswith(prefix):
                return
            if track_id != after:
                yield track_id

    def add(self, track: Listed) -> None:
        """In place of any that has its key."""
        named = self.named(track.id)
        if replaced := self.keyed(track.key):
            self._take_out(replaced)
        self.size += track.size
        self.next_key = max(self.next_key, track.key + 1)
        live = isinstance(track, LiveTrack)
        by_key: dict[int, Any] = self.by_key if live else self.quiet_by_key
        by_id: dict[str, Any] = self.tracks if live else self.quiet
        by_key[track.key] = track
        # In recovery, a snapshot may be of a later track with this id than the log has reached.
        if named is None:
            self._ids.add(track.id)
        elif named.key > track.key:
            return
        else:
            self._unname(track.id)
        by_id[track.id] = track

    def remove(self, track: Listed) -> None:
        self._take_out(track)
        if self.named(track.id) is track:
            self._unname(track.id)
            self._ids.remove(track.id)

    def _take_out(self, track: Listed) -> None:
        del (self.by_key if isinstance(track, LiveTrack) else self.quiet_by_key)[track.key]
        self.size -= track.size

    def _unname(self, track_id: str) -> None:
        del (self.tracks if track_id in self.tracks else self.quiet)[track_id]

    def own_profiles(self) -> dict[str, bytes]:
        """The configs of those that belong in the store."""
        return {} if self._borrows else self.profiles.texts()
