"""The schema of `deployment.toml`, in which the model is optional."""

import hashlib
import json
import math
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, cast

from pydantic import ConfigDict, Field, TypeAdapter, ValidationInfo, field_validator

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.field import FieldLayout, FieldSection, FieldSettings
from fieldbit_codegen.config.findings import Findings
from fieldbit_codegen.config.log_settings import LogSettings
from fieldbit_codegen.config.presentation import Presentation
from fieldbit_codegen.config.profile import Profile, ProfileSettings
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule
from fieldbit_codegen.model.base import Frozen
from fieldbit_codegen.model.signal import Sampling, Signal

WITHOUT_MODEL = "without a model"  # the context in which to validate a file that has none
HOW_TO_GET_A_MODEL = (
    "Once boards have recorded beside an instrument, load its file with `fieldbit references`, and "
    "run `fieldbit fit`. If you have logs already, give them to `fieldbit fit`."
)
RECORDED_SAMPLES = 24  # slots in a window, for a profile that has neither a model nor `samples`
_WINDOWS_DEVICE_NAMES = "con|prn|aux|nul|com[1-9]|lpt[1-9]"
_PROFILES = TypeAdapter(Annotated[dict[str, Profile], Field(min_length=1)])
_PROFILE_SETTINGS = TypeAdapter(dict[str, ProfileSettings])


class NoModel(UserError):
    """The deployment has no model yet, and the work needs one."""

    def __init__(self, path: object = "deployment.toml") -> None:
        super().__init__(f"{path}: there is no model yet. {HOW_TO_GET_A_MODEL}")


class Columns(Frozen):
    """The names of the reading and the truth, for labels and checks. They change no result."""

    value: str | None = None
    truth: str | None = None


class Config(Frozen):
    """A deployment's settings, and its model if it has one.

    `field_settings` and `profile_settings` are the sections `[field]` and `[profiles]`. They always
    have the keys that the user chooses. The properties `field` and `profiles` return the same
    sections, with the keys that `fit` writes as well. Both raise NoModel if there is no model yet.
    """

    model_config = ConfigDict(validate_by_name=False)

    format: Literal[1, 2]
    name: str = Field(min_length=1)
    columns: Columns = Columns()
    reading: LogSettings = LogSettings()
    map: Presentation = Presentation()
    field_settings: FieldSection | FieldSettings = Field(alias="field")
    window: Schedule
    signal: Signal | None = None
    profile_settings: Mapping[str, Profile | ProfileSettings] = Field(alias="profiles")
    findings: Findings | None = Field(None, repr=False)  # the TOML names its file

    @field_validator("field_settings", mode="plain")
    @classmethod
    def _validate_field(cls, section: Any, info: ValidationInfo) -> FieldSettings:
        """Validate `[field]`. It needs the model's keys, unless the context is WITHOUT_MODEL."""
        schema = FieldSettings if info.context == WITHOUT_MODEL else FieldSection
        field = schema.model_validate(section)
        # `info.data` holds the sections that have passed validation so far. Tiles are a background
        # map, which needs lonlat coordinates or a crs (`is_placed`).
        has_tiles = "map" in info.data and info.data["map"].tiles
        if has_tiles and field.coordinates is not None and not field.is_placed:
            raise ValueError("map.tiles needs a place on the earth; set crs, or remove the tiles")
        return field

    @field_validator("profile_settings", mode="plain")
    @classmethod
    def _validate_profiles(
        cls, section: Any, info: ValidationInfo
    ) -> Mapping[str, ProfileSettings]:
        """Validate `[profiles]`, with the model's keys unless the context is WITHOUT_MODEL."""
        schema = _PROFILE_SETTINGS if info.context == WITHOUT_MODEL else _PROFILES
        profiles = schema.validate_python(section)
        _check_folder_names(profiles)
        return profiles

    @property
    def has_model(self) -> bool:
        """Whether `[field]` was read with the model's keys, and not only the user's."""
        return isinstance(self.field_settings, FieldSection)

    @property
    def field(self) -> FieldSection:
        """The field's model and grid. Raises NoModel if there is none yet."""
        if not isinstance(self.field_settings, FieldSection):
            raise NoModel
        return self.field_settings

    @property
    def layout(self) -> FieldLayout:
        """The field's coordinates and grid, which a loaded deployment has even with no model."""
        assert isinstance(self.field_settings, FieldLayout), "loading a deployment settles these"
        return self.field_settings

    @property
    def profiles(self) -> dict[str, Profile]:
        """Each profile with its sampling and detector. Raises NoModel if there is no model yet."""
        if not self.has_model:
            raise NoModel
        return cast(dict[str, Profile], self.profile_settings)

    @property
    def signal_model(self) -> Signal:
        """The signal's model, which every detector but the learned one is made from."""
        if self.signal is None:
            raise UserError(
                "deployment.toml has no [signal] model yet, which only the learned test can do "
                "without. Estimate one with `fieldbit fit`, or copy one from "
                "`fieldbit init DIR --example synthetic`."
            )
        return self.signal

    def with_field(self, **changes: object) -> Self:
        """Return a copy in which these attributes of the field's model are replaced."""
        return self.model_copy(update={"field_settings": self.field.model_copy(update=changes)})

    def sampling(self, profile_name: str) -> Sampling:
        """Return how a profile's sensors sample. With no model, unset keys take their defaults.

        Raise ValidationError if the keys of a profile with no model do not agree.
        """
        settings = self.profile_settings[profile_name]
        if isinstance(settings, Profile):
            return settings
        return Sampling(
            kind=settings.kind_for(profile_name),
            samples=settings.samples or len(settings.times) or RECORDED_SAMPLES,
            duration=settings.duration or self.window.active_seconds_a_window / 3600,
            times=settings.times,
            noise_std=0,  # which is not known until a fit
        )

    def sampling_id(self, profile_name: str) -> str:
        """Return a digest of when, within a window, a profile's sensors take their readings."""
        profile = self.profiles[profile_name]
        shares = profile.slot_shares()  # None if the slots are equal
        slot_starts = None if shares is None else shares.round(6).tolist()
        # All are in seconds. The last two are the start and the length of the daily active hours.
        start, period, opens, active_seconds = self.window.key
        # Moving the start by whole windows or whole days keeps the digest. With daily windows, a
        # start at 06:00 on any date has the same phase, and a start at 07:00 has another.
        phase = start % math.gcd(period, DAY_SECONDS)
        schedule = period, opens, active_seconds
        return digest(profile.kind, profile.samples, slot_starts, phase, schedule)

    def state_text(self, threshold: float) -> str:
        """Return the condition for state 1 in the user's words, like "Humidity ≥ 85 %"."""
        return f"{self.columns.truth or 'the field'} ≥ {threshold:g} {self.map.unit}".strip()

    def definition(self, threshold: float) -> str:
        """Return the sentence that defines state 1, like "Damp is Humidity ≥ 85 %"."""
        state_name = self.map.states[1]
        return f"{state_name[0].upper()}{state_name[1:]} is {self.state_text(threshold)}"

    def fingerprint(self, profile_name: str) -> str:
        """Return a digest of all that a profile's measured error rates depend on.

        Keys at their defaults are left out, so that a later release can add a key without changing
        the digest.
        """
        schedule_without_start = self.window.key[1:]  # the period and the active hours
        return digest(
            self.signal.model_dump(exclude_defaults=True) if self.signal else None,
            self.profiles[profile_name].model_dump(exclude={"measured"}, exclude_defaults=True),
            schedule_without_start,
            self.field.threshold,
        )


def digest(*parts: object) -> str:
    """Return a hash of JSON values, in which 1 and 1.0 are the same number."""
    canonical = json.loads(json.dumps(parts), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:16]


def _check_folder_names(profile_names: Iterable[str]) -> None:
    """Raise ValueError unless each profile's name can be the name of a folder of its own."""
    names = list(profile_names)
    for name in names:
        # Up to 64 characters. The first is not a space or a hyphen, and the last is not a space.
        if not re.fullmatch(r"\w[\w -]{0,63}(?<! )", name):
            raise ValueError(
                f"the name {name!r} becomes a folder's; use letters, digits, spaces, _ and -"
            )
        if sys.platform == "win32" and re.fullmatch(_WINDOWS_DEVICE_NAMES, name, re.IGNORECASE):
            raise ValueError(f"Windows allows no folder named {name!r}; rename the profile")
    if len({name.casefold() for name in names}) < len(names):
        raise ValueError("two names differ only in letter case; rename one")
