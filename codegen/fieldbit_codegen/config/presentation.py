"""The `[map]` section: how maps are shown. It changes no bit and no estimate."""

import re
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from fieldbit_codegen.model.base import Frozen

Word = Annotated[str, Field(min_length=1, max_length=60)]
_TILES = re.compile(r"(https?://)(\{s\}\.)?([A-Za-z0-9.-]+(?::\d{1,5})?)/\S*")


class Presentation(Frozen):
    states: tuple[Word, Word] = ("state 0", "state 1")
    unit: str = Field("", max_length=30)
    geography: str | None = None  # a GeoJSON file in the folder
    name_property: str = "name"
    tiles: str | None = None
    attribution: str = ""

    @field_validator("tiles")
    @classmethod
    def _a_template(cls, tiles: str | None) -> str | None:
        marks = {mark.lstrip("-") for mark in re.findall(r"\{(.*?)\}", tiles or "")}
        if tiles is not None and (not _TILES.fullmatch(tiles) or marks - {"s", "r"} != set("xyz")):
            raise ValueError('must be like "https://tiles.example.org/{z}/{x}/{y}.png"')
        return tiles

    @model_validator(mode="after")
    def _credited(self) -> Self:
        if self.tiles and not self.attribution.strip():
            raise ValueError("tiles need the attribution that their provider asks for; add it")
        if self.states[0] == self.states[1]:
            raise ValueError('states need two names, like ["dry", "wet"]')
        return self

    @property
    def tiles_origin(self) -> str:
        """As a Content-Security-Policy names it."""
        match = _TILES.fullmatch(self.tiles or "")
        return f"{match[1]}{'*.' if match[2] else ''}{match[3]}" if match else ""

    def being(self, state: int) -> str:
        """What follows "is": "wet", or "in state 1"."""
        name = self.states[state]
        return f"in {name}" if name == f"state {state}" else name
