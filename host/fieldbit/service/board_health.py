"""A board's report on itself (its health), and the troubles in it that call for a visit."""

import time
from collections.abc import Mapping
from typing import Annotated, Any, Final, Literal, Self

from pydantic import BaseModel, Field, ValidationError
from pydantic.json_schema import SkipJsonSchema

from fieldbit.store.uplinks import UplinkRecord
from fieldbit_edge.firmware.lorawan import MAX_REPEAT_PAUSE_MS

COUNT_LIMIT = 2**53  # a JSON number is exact up to here
Count = Annotated[int, Field(ge=0, lt=COUNT_LIMIT)]
Text = Annotated[str, Field(max_length=200)]
Trouble = Literal[
    "no_readings",
    "frozen",
    "abstaining",
    "resetting",
    "low_battery",
    "weak_signal",
    "refused_frames",
]
LORAWAN: Final = "lorawan"
_MAX_READING = 3.5e38  # a board's 32-bit floats end just below this

# A board is in trouble if its report has one of these values, or a higher one.
_TROUBLE_FAILED_READINGS = 3
_TROUBLE_RESETS_PER_DAY = 5
_TROUBLE_UNCHANGED_SECONDS = 2 * 86400
# A signal below these limits is weak. LoRa can be received far below the noise, so its RSSI says
# little, and its margin of signal-to-noise ratio is used instead.
_MIN_WIFI_RSSI_DBM = -85
_MIN_LORA_MARGIN_DB = 3
_LOST_FRAMES_ALLOWED = 6


class HealthWithoutReading(BaseModel):
    """A board's report on itself, without its raw reading, which only the token may see."""

    firmware: Text | None = None
    tables: Text | None = Field(None, description="The id of the tables that it runs now.")
    abstentions: Count = Field(0, description="How many windows gave no bit, in all.")
    abstaining: Count = Field(0, description="The latest windows in a row that gave no bit.")
    abstained_for: Text | None = Field(None, description="sensor, wild, interrupted or test.")
    failed_readings: Count = Field(0, description="The latest readings in a row that failed.")
    unchanged_seconds: Count = Field(0, description="For how long all readings have been equal.")
    error: Text | None = Field(None, description="The last error, with its cause.")
    error_at: Count | None = None
    resets: Count = 0
    resets_today: Count = Field(0, description="Unplanned resets, counted afresh each day.")
    reset_cause: Text | None = Field(None, description="power, watchdog, button, error or radio.")
    rssi: int | None = Field(None, ge=-200, lt=0, description="The signal's strength, in dBm.")
    battery_volts: float | None = Field(None, ge=0, le=1000)
    battery_low: bool = False
    keeps_readings: bool = Field(False, description="Whether its posts say which it holds.")
    serial: Count | None = Field(
        None, description="The serial of the last offer that it took or was flashed after."
    )
    fetched: Count | None = Field(None, description="The serial of tables that await a switch.")
    refused: Count | None = Field(None, description="The serial of tables that failed its checks.")
    refusal: Text | None = None
    # The rest come from LoRaWAN frames and their gateways.
    link: Literal["lorawan"] | None = None
    windows_a_frame: int | None = Field(None, ge=1, le=16)
    snr: float | None = Field(None, description="The signal-to-noise ratio, in dB.")
    margin: float | None = Field(None, description="dB above the least SNR that can be heard.")
    refused_frames: Count = Field(0, description="How many frames were refused, in all.")
    frame_refusal: Text | None = Field(
        None, description="Why the last frame was refused, unless bits have been taken since."
    )

    def with_uplinks(self, records: Mapping[str, UplinkRecord]) -> Self:
        """Return a copy of this health, updated with what the sensor's LoRaWAN frames have said.

        `records` has the sensor's newest record of each kind. A record's `content` is a dict of
        Health fields. The kind "signal" has the radio strength, "windows" comes from a decision
        frame, and "health" comes from a health frame. The kind "refusal" marks the last refused
        frame, and "taken" marks the last accepted decision frame.
        """
        updates: dict[str, Any] = {}
        if self.link == LORAWAN:
            kinds = ("signal", "windows", "health")
            reports = [records[kind].content for kind in kinds if kind in records]
            for report in reports:
                updates |= report
            # Decision frames and health frames both count abstentions, and either count may be too
            # low. So the higher count is used.
            abstentions = [report.get("abstentions", 0) for report in reports]
            updates["abstentions"] = max(abstentions, default=0)
        if refusal := records.get("refusal"):
            updates["refused_frames"] = refusal.times  # counts all the sensor's refusals
            # For these two kinds, `rank` is the time of the frame.
            has_recovered = "taken" in records and records["taken"].rank > refusal.rank
            if not has_recovered:
                updates |= refusal.content  # the reason for the refusal
        return self.model_copy(update=updates)

    def has_weak_radio_signal(self, hysteresis_db: float = 0) -> bool:
        """Return whether the radio signal is below its link's limit plus `hysteresis_db`.

        Return False if the strength is not known. On LoRaWAN the strength is `margin`, which is the
        SNR above the lowest SNR that can be received.
        """
        if self.link == LORAWAN:
            return self.margin is not None and self.margin < _MIN_LORA_MARGIN_DB + hysteresis_db
        return self.rssi is not None and self.rssi < _MIN_WIFI_RSSI_DBM + hysteresis_db

    def extra_grace_windows(self, period_seconds: int) -> int:
        """Return how many more windows than usual may pass before this board counts as silent.

        The result is 0 on Wi-Fi. On LoRaWAN, several frames in a row may be lost although the board
        works. The result is then the number of windows that it takes to send _LOST_FRAMES_ALLOWED
        frames.
        """
        if self.link != LORAWAN:
            return 0
        windows_per_frame = self.windows_a_frame or 1
        period_ms = 1000 * period_seconds
        # With short windows, the board sends one frame every `windows_per_frame` windows.
        if period_ms <= MAX_REPEAT_PAUSE_MS:
            return _LOST_FRAMES_ALLOWED * windows_per_frame
        # With longer windows, the board repeats a frame every MAX_REPEAT_PAUSE_MS.
        windows_to_fill_frame = windows_per_frame - 1  # after the frame's first window
        windows_of_repeats = _LOST_FRAMES_ALLOWED * MAX_REPEAT_PAUSE_MS // period_ms
        return windows_to_fill_frame + windows_of_repeats

    def troubles(self) -> list[Trouble]:
        """Return the troubles that this report shows. Each one calls for a visit to the board."""
        # Most boards are switched on in the middle of a window, and abstain for that window. This
        # one abstention is not a trouble. On LoRaWAN, the cause of an abstention is not known until
        # a health frame has come.
        is_cause_unknown = self.link == LORAWAN and self.abstained_for is None
        may_be_start_up = self.abstained_for == "interrupted" or is_cause_unknown
        allowed_abstentions = 1 if may_be_start_up else 0
        is_present: dict[Trouble, bool] = {
            "no_readings": self.failed_readings >= _TROUBLE_FAILED_READINGS,
            "frozen": self.unchanged_seconds >= _TROUBLE_UNCHANGED_SECONDS,
            "abstaining": self.abstaining > allowed_abstentions,  # counts those in a row
            "resetting": self.resets_today >= _TROUBLE_RESETS_PER_DAY,
            "low_battery": self.battery_low,
            "weak_signal": self.has_weak_radio_signal(),
            "refused_frames": self.frame_refusal is not None,
        }
        return [trouble for trouble, present in is_present.items() if present]


class Health(HealthWithoutReading):
    """A board's report on itself, as it is posted and stored. Every field is optional."""

    reading: float | None = Field(
        None,
        ge=-_MAX_READING,
        le=_MAX_READING,
        description="Its latest reading, while it has no detector.",
    )
    reading_at: SkipJsonSchema[Count | None] = None  # when the reading came; the service sets it

    @classmethod
    def from_report(cls, report: Any) -> Self:
        """Return the well-formed fields of a report that has just been posted.

        Malformed fields are dropped, so that a mistake in a board's report never causes the post
        with its bits to be refused.
        """
        if not isinstance(report, dict):
            return cls()
        try:
            health = cls.model_validate(report)
        except ValidationError as error:
            invalid = {mistake["loc"][0] for mistake in error.errors()}
            valid = {name: value for name, value in report.items() if name not in invalid}
            health = cls.model_validate(valid)
        health.reading_at = None if health.reading is None else int(time.time())
        return health
