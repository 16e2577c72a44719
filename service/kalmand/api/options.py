"""The settings that concern only the API."""

import functools
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)
from pydantic_settings import NoDecode

from kalmand.api.keys import Grant, entries

OPENSTREETMAP = {
    "tiles": "https://tile.openstreetmap.org/{z}/{x}/{y}.png",
    "attribution": "© OpenStreetMap contributors",
    "link": "https://www.openstreetmap.org/copyright",
}


def _split(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


Names = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)]


class Options(BaseModel):
    model_config = ConfigDict(hide_input_in_errors=True)

    tiles: str | None = Field(None, description="The address of map tiles for the dashboard, or off.")
    tiles_attribution: str = ""
    keys: SecretStr | None = None
    keys_file: Path | None = None
    allowed_origins: Names = ()
    allowed_hosts: Names = ()

    @property
    def map(self) -> dict[str, str] | None:
        """The one that viewers may ask for."""
        if self.tiles == "off":
            return None
        return {"tiles": self.tiles, "attribution": self.tiles_attribution} if self.tiles else OPENSTREETMAP

    @functools.cached_property
    def grants(self) -> dict[str, Grant]:
        """By key. Empty if the service is open to all."""
        found = [] if self.keys is None else list(entries(self.keys.get_secret_value(), "KALMAND_KEYS"))
        if self.keys_file:
            try:
                text = self.keys_file.read_text("utf-8-sig", "replace")
            except OSError as error:
                # The value is not quoted: it may be keys, put in the wrong variable.
                raise ValueError(f"KALMAND_KEYS_FILE: {error.strerror}; name a readable file") from None
            found += entries(text, "KALMAND_KEYS_FILE")
        if len(dict(found)) < len(set(found)):
            raise ValueError("KALMAND_KEYS, KALMAND_KEYS_FILE: a key has two entries that differ; keep one")
        return dict(found)

    @model_validator(mode="after")
    def _has_sound_keys(self) -> Self:
        _ = self.grants
        return self

    @field_validator("allowed_origins")
    @classmethod
    def _are_origins(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        """As a browser writes them: in lower case, without a slash or the default port."""
        origins = [origin.lower().removesuffix("/") for origin in given]
        if not all(re.fullmatch(r"[a-z][a-z0-9+.-]*://[\w.:\[\]-]+", origin) for origin in origins):
            raise ValueError("give origins such as https://maps.example.com, without paths or wildcards")
        return tuple(re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin) for origin in origins)

    @field_validator("allowed_hosts")
    @classmethod
    def _are_hosts(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[\w.-]+|\*", host) for host in given):
            raise ValueError("give names such as kalmand.example.com, without schemes or ports, or * for all")
        return tuple(host.lower().removesuffix(".") for host in given)

    @field_validator("tiles")
    @classmethod
    def _is_tile_address(cls, address: str | None) -> str | None:
        if address and address.lower() == "off":
            return "off"
        if address and not (
            address.startswith(("http://", "https://")) and all(f"{{{axis}}}" in address for axis in "zxy")
        ):
            raise ValueError("give an address such as https://tiles.example.com/{z}/{x}/{y}.png, or off")
        return address
