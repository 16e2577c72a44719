"""The tracks and profiles that exist. Only what is in the log ever changes it."""

from collections.abc import Iterator

from sortedcontainers import SortedList

from kalmand.engine.profiles import Profiles
from kalmand.engine.track import LiveTrack
from kalmand.problems import unknown_track
from kalmand.storage import records


class Registry:
    def __init__(self, borrowed: Profiles | None = None) -> None:
        """A partition of a cluster uses its node's profiles, and does not store them."""
        self._borrows = borrowed is not None
        self.tracks: dict[str, LiveTrack] = {}
        self.by_key: dict[int, LiveTrack] = {}
        self._ids: SortedList[str] = SortedList()
        self.profiles = borrowed or Profiles()
        self.size = 0
        """The sum of the tracks' sizes."""
        self.next_key = records.CATALOGUE_KEY + 1

    def track(self, track_id: str) -> LiveTrack:
        if track_id not in self.tracks:
            raise unknown_track(track_id)
        return self.tracks[track_id]

    def find(self, track_id: str) -> LiveTrack | None:
        return self.tracks.get(track_id)

    def matching(self, prefix: str, after: str | None = None) -> Iterator[LiveTrack]:
        """Tracks in order of id."""
        for track_id in self._ids.irange(max(prefix, after or "")):
            if not track_id.startswith(prefix):
                return
            if track_id != after:
                yield self.tracks[track_id]

    def add(self, track: LiveTrack) -> None:
        replaced = self.by_key.get(track.key)
        self.size += track.compiled.size - (replaced.compiled.size if replaced else 0)
        self.by_key[track.key] = track
        self.next_key = max(self.next_key, track.key + 1)
        # In recovery, a snapshot may be of a later track with this id than the log has reached.
        if track.id not in self.tracks:
            self._ids.add(track.id)
        elif self.tracks[track.id].key > track.key:
            return
        self.tracks[track.id] = track

    def remove(self, track: LiveTrack) -> None:
        del self.by_key[track.key]
        self.size -= track.compiled.size
        if self.tracks.get(track.id) is track:
            del self.tracks[track.id]
            self._ids.remove(track.id)

    def own_profiles(self) -> dict[str, bytes]:
        """The configs of those that belong in the store."""
        return {} if self._borrows else self.profiles.texts()
