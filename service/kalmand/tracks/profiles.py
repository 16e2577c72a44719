"""Named configs."""

from kalmand.tracks.config import Config, parse
from kalmand.tracks.design import Design, design_of
from kalmand.tracks.design.assembly import with_work
from kalmand.tracks.limits import Limits
from kalmand.tracks.measurements import Measurement
from kalmand.tracks.problems import Problem


class Profile:
    def __init__(self, config: Config, limits: Limits | None = None) -> None:
        """Checks and compiles the config, so call this off the event loop."""
        self._designs: dict[int | None, Design] = {None: design_of(config, limits)}
        self.config = with_work(config, limits)

    def design(self, first: Measurement, limits: Limits) -> Design:
        """The design for a new track, whose first reading may settle its dimensions."""
        if getattr(self.config.model, "dims", 0) is not None:
            return self._designs[None]
        dims = len(first.z) if isinstance(first.z, list) else None if first.z is None else 1
        if self.config.frame == "wgs84":
            dims = 3 if dims == 3 else 2
        if not dims:
            raise Problem("z: the first reading gives a new track its dimensions; send one that is not empty")
        if dims not in self._designs:
            limits.check("components", "z", dims)
            self._designs[dims] = design_of(self.config, limits, dims)
        return self._designs[dims]


def built_in() -> dict[str, Profile]:
    config = {
        "model": {"type": "constant_velocity", "q": "auto"},
        "sensors": {"default": {"type": "position", "R": "auto"}},
        "gate": 0.9999,
    }
    frames = {"default": "cartesian", "gps": "wgs84"}
    return {name: Profile(parse(Config, config | {"frame": frame})) for name, frame in frames.items()}
