"""The `[map]` section: how maps are shown. It changes no bit and no estimate."""

import re
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from fieldbit_codegen.model.base import Frozen

StateName = Annotated[str, Field(min_length=1, max_length=60)]
# Its groups are the scheme, the placeholder for a subdomain, and the host with its port.
_TILE_URL = re.compile(r"(https?://)(\{s\}\.)?([A-Za-z0-9.-]+(?::\d{1,5})?)/\S*")


class Presentation(Frozen):
    """The words and the background that maps are shown with.

    `states` names state 0 and state 1, and `unit` is the truth's. `geography` is a GeoJSON file in
    the deployment's folder, whose features are named by their `name_property`. `tiles` is the URL
    template of a background map, and `attribution` is the credit for it.
    """

    states: tuple[StateName, StateName] = ("state 0", "state 1")
    unit: str = Field("", max_length=30)
    geography: str | None = None
    name_property: str = "name"
    tiles: str | None = None
    attribution: str = ""

    @field_validator("tiles")
    @classmethod
    def _check_tile_template(cls, tiles: str | None) -> str | None:
        """Raise ValueError unless the URL has {x}, {y} and {z}. It may also have {s} and {r}."""
        if tiles is None:
            return None
        # {-y} counts as {y}. It numbers the rows from the south. {s} is a subdomain, and {r} marks
        # tiles of high resolution.
        placeholders = {name.lstrip("-") for name in re.findall(r"\{(.*?)\}", tiles)}
        has_right_placeholders = placeholders - {"s", "r"} == {"x", "y", "z"}
        if not _TILE_URL.fullmatch(tiles) or not has_right_placeholders:
            raise ValueError('must be like "https://tiles.example.org/{z}/{x}/{y}.png"')
        return tiles

    @model_validator(mode="after")
    def _check_attribution_and_states(self) -> Self:
        """Raise ValueError if tiles have no attribution, or if both states have one name."""
        if self.tiles and not self.attribution.strip():
            raise ValueError("tiles need the attribution that their provider asks for; add it")
        if self.states[0] == self.states[1]:
            raise ValueError('states need two names, like ["dry", "wet"]')
        return self

    @property
    def tiles_origin(self) -> str:
        """Return the tile server as a Content-Security-Policy source, or "" if there is none.

        For example, "https://{s}.tiles.org/{z}/{x}/{y}.png" gives "https://*.tiles.org".
        """
        match = _TILE_URL.fullmatch(self.tiles or "")
        if not match:
            return ""
        scheme, subdomain, host = match.groups()
        return f"{scheme}*.{host}" if subdomain else f"{scheme}{host}"

    def state_phrase(self, state: int) -> str:
        """Return the words for a state that can follow "is", such as "wet" or "in state 1"."""
        name = self.states[state]
        is_default_name = name == f"state {state}"
        return f"in {name}" if is_default_name else name
