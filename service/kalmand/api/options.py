"""The settings that concern only the API."""

from pydantic import BaseModel, Field, field_validator


class Options(BaseModel):
    tiles: str | None = Field(None, description="The address of map tiles for the dashboard.")
    tiles_attribution: str = ""

    @field_validator("tiles")
    @classmethod
    def _is_tile_address(cls, address: str | None) -> str | None:
        if address and not (
            address.startswith(("http://", "https://")) and all(f"{{{axis}}}" in address for axis in "zxy")
        ):
            raise ValueError("give an address such as https://tiles.example.com/{z}/{x}/{y}.png")
        return address
