"""The profiles that a process knows, and the checks on a change to them."""

import asyncio

import orjson

from kalmand.config import profiles, values
from kalmand.config.limits import Limits
from kalmand.config.parts import parse
from kalmand.config.profiles import Profile
from kalmand.config.schema import Config
from kalmand.problems import Problem, choices, quote
from kalmand.wire import bodies
from kalmand.wire.pages import listing


class Profiles:
    def __init__(self) -> None:
        self.built_in: dict[str, Profile] = {}
        self.by_name: dict[str, Profile] = {}

    def load_built_in(self) -> None:
        """It needs the kernels, so it waits until they are compiled."""
        self.built_in = profiles.built_in()
        self.by_name |= self.built_in

    def named(self, name: str) -> Profile:
        if name not in self.by_name:
            detail = f"profile: there is no profile {quote(name)}; {choices(name, self.by_name)}"
            raise Problem(detail, "unknown_profile", 404)
        return self.by_name[name]

    def set(self, name: str, profile: Profile | None) -> None:
        """Removing a profile that covers a built-in one brings that back."""
        if profile := profile or self.built_in.get(name):
            self.by_name[name] = profile
        else:
            self.by_name.pop(name, None)

    def texts(self) -> dict[str, bytes]:
        """The configs of those that are not built in."""
        return {
            name: it.config.text() for name, it in self.by_name.items() if it is not self.built_in.get(name)
        }

    def check_deletable(self, name: str, profile: Profile) -> None:
        if profile is self.built_in.get(name):
            raise Problem(
                f"name: {name} is built in and cannot be deleted; PUT can cover it", "conflict", 409
            )

    def document(self, name: str) -> bytes:
        profile = self.named(name)
        built_in = profile is self.built_in.get(name)
        return orjson.dumps(
            {"name": name, "config": orjson.Fragment(profile.config.text()), "built_in": built_in}
        )

    def page(self) -> bytes:
        return listing([self.document(name) for name in sorted(self.by_name)], None)


async def checked_profile(name: str, body: bytes, limits: Limits) -> Profile:
    values.check_name(name, "name")
    return await asyncio.to_thread(lambda: Profile(parse(Config, bodies.parse_json(body, limits)), limits))
