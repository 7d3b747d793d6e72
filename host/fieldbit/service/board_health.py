"""A board's report on itself, and what in it calls for a visit."""

from collections.abc import Mapping
from typing import Annotated, Any, Final, Literal

from pydantic import BaseModel, Field, ValidationError

from fieldbit.store.uplinks import UplinkRecord
from fieldbit_edge.firmware.lorawan import REPEAT

Count = Annotated[int, Field(ge=0, lt=2**53)]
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

FAILED_READINGS, RESETS_A_DAY = 3, 5
FROZEN_SECONDS = 2 * 86400
WEAK_DBM = -85
WEAK_MARGIN = 3  # dB, for LoRa, which is heard far below the noise


class Health(BaseModel):
    firmware: Text | None = None
    tables: Text | None = Field(None, description="The id of those that it runs now.")
    abstentions: Count = Field(0, description="In all.")
    abstaining: Count = Field(0, description="The latest windows in a row that gave no bit.")
    abstained_for: Text | None = Field(None, description="sensor, wild, interrupted or test.")
    failed_readings: Count = Field(0, description="The latest in a row.")
    unchanged_seconds: Count = Field(0, description="For how long all readings have been equal.")
    error: Text | None = Field(None, description="The last one, with its cause.")
    error_at: Count | None = None
    resets: Count = 0
    resets_today: Count = Field(0, description="Unplanned ones, counted afresh each day.")
    reset_cause: Text | None = Field(None, description="power, watchdog, button, error or radio.")
    rssi: int | None = Field(None, ge=-200, lt=0, description="dBm.")
    battery_volts: float | None = Field(None, ge=0, le=1000)
    battery_low: bool = False
    serial: Count | None = Field(None, description="The last rollout that it took or came after.")
    fetched: Count | None = Field(None, description="The serial of tables that await a switch.")
    refused: Count | None = Field(None, description="The serial of tables that failed its checks.")
    refusal: Text | None = None
    # The rest come from LoRaWAN frames and their gateways.
    link: Literal["lorawan"] | None = None
    windows_a_frame: int | None = Field(None, ge=1, le=16)
    snr: float | None = Field(None, description="dB.")
    margin: float | None = Field(None, description="dB above the least SNR that can be heard.")
    refused_frames: Count = Field(0, description="In all.")
    frame_refusal: Text | None = Field(None, description="Why, unless bits have been taken since.")

    @classmethod
    def of(cls, report: Any) -> "Health":
        """All of a report that is well formed. No fault in it may cost a board its bits."""
        if not isinstance(report, dict):
            return cls()
        try:
            return cls.model_validate(report)
        except ValidationError as error:
            faulty = {mistake["loc"][0] for mistake in error.errors()}
            return cls.model_validate({k: v for k, v in report.items() if k not in faulty})

    def with_uplinks(self, notes: Mapping[str, UplinkRecord]) -> "Health":
        told: dict[str, Any] = {}
        if self.link == LORAWAN:
            reports = [notes[k].content for k in ("signal", "windows", "health") if k in notes]
            told = {name: value for report in reports for name, value in report.items()}
            told["abstentions"] = max((one.get("abstentions", 0) for one in reports), default=0)
        if refusal := notes.get("refusal"):
            told["refused_frames"] = refusal.times
            if "taken" not in notes or refusal.rank >= notes["taken"].rank:
                told |= refusal.content
        return self.model_copy(update=told)

    def is_weak(self, slack: float = 0) -> bool:
        """`slack` is the dB by which it must be better than weak."""
        if self.link == LORAWAN:
            return self.margin is not None and self.margin < WEAK_MARGIN + slack
        return self.rssi is not None and self.rssi < WEAK_DBM + slack

    def grace(self, period: int) -> int:
        """The further windows that may pass without a bit: for six LoRaWAN frames to be lost."""
        if self.link != LORAWAN:
            return 0
        pack = self.windows_a_frame or 1
        return 6 * pack if 1000 * period <= REPEAT else pack - 1 + 6 * REPEAT // (1000 * period)

    def troubles(self) -> list[Trouble]:
        # Most boards are switched on in the middle of a window, and that is no trouble.
        untold = self.link == LORAWAN and self.abstained_for is None
        allowed = 1 if self.abstained_for == "interrupted" or untold else 0
        found: dict[Trouble, bool] = {
            "no_readings": self.failed_readings >= FAILED_READINGS,
            "frozen": self.unchanged_seconds >= FROZEN_SECONDS,
            "abstaining": self.abstaining > allowed,
            "resetting": self.resets_today >= RESETS_A_DAY,
            "low_battery": self.battery_low,
            "weak_signal": self.is_weak(),
            "refused_frames": self.frame_refusal is not None,
        }
        return [trouble for trouble, present in found.items() if present]
