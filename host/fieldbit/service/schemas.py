"""The shapes of requests and answers, as the API description gives them."""

from typing import Literal

from pydantic import BaseModel, Field

from fieldbit.service.board_health import Health, HealthWithoutReading, Trouble
from fieldbit.service.ota import RolloutStage
from fieldbit.service.settings import MAX_BATCH
from fieldbit_codegen.model.field import Grid


class Posted(BaseModel):
    """One sensor's bit for one window."""

    sensor: str
    window: int = Field(ge=0)
    bit: Literal[0, 1]
    tables: str | None = Field(
        None, description="The tables id. Optional while the profile has had only one."
    )


class _Holdings(BaseModel):
    """What a board's post says of the readings that the board holds."""

    held: list[tuple[int, int, int]] = Field(
        [],
        description="From a board: the runs of windows whose readings it holds. Each is the first "
        "window, the window after the last, and 1 if the board had a detector or else 0.",
    )


class Batch(_Holdings):
    """The body of a post of decisions."""

    decisions: list[Posted] = Field(max_length=MAX_BATCH)
    dropped: int = Field(
        0, ge=0, description="From a board: how many decisions it has ever had to drop."
    )
    health: Health | None = Field(None, description="From a board.")
    replace: bool = Field(
        False, description="With the token: set aside stored decisions that differ."
    )


class PostedReadings(BaseModel):
    """One sensor's readings in one window."""

    sensor: str
    window: int = Field(ge=0)
    values: list[float | None] = Field(description="One for each slot; null for a missing one.")
    tables: str | None = Field(
        None, description="The tables that took them. By default, the profile's slots are meant."
    )


class ReadingsBatch(_Holdings):
    """The body of a post of readings."""

    readings: list[PostedReadings] = Field(max_length=MAX_BATCH)
    lacking: list[int] = Field([], description="From a board: wanted windows that it cannot give.")


class PieceWanted(BaseModel):
    """A board's request for `size` bytes of its new tables, from byte `start`."""

    serial: int = Field(description="The offer's serial.")
    start: int = Field(ge=0, le=2**31)
    size: int = Field(ge=1, le=65536)


class _Place(BaseModel):
    """Where a reference was taken: at a sensor's site, or at a named point."""

    sensor: str | None = Field(None, description="For a reference at this sensor's site.")
    name: str | None = Field(None, description="For a reference elsewhere, with `x` and `y`.")
    x: float | None = None
    y: float | None = None


class PostedReference(_Place):
    """The true value at one place, with either a time or a window."""

    time: str | None = Field(
        None, description="In ISO 8601. With no UTC offset, it is at that of the schedule's start."
    )
    window: int | None = Field(None, ge=0, description="For a value that is this window's mean.")
    value: float


class WindowReference(_Place):
    """The true mean at one place in one window."""

    window: int = Field(ge=0)
    value: float
    timed: int | None = Field(None, description="How many timed values it is the mean of, if any.")


class ReferenceBatch(BaseModel):
    """The body of a post of references."""

    references: list[PostedReference] = Field(max_length=MAX_BATCH)


class References(BaseModel):
    """One window's references."""

    references: list[WindowReference]


class Withdrawn(BaseModel):
    """How many references were withdrawn."""

    withdrawn: int
    warning: str | None = Field(None, description="Only if the model still holds some of them.")


class Comparison(BaseModel):
    """How often the bits of boards beside references were wrong, and what the model expects."""

    windows: int
    wrong: float = Field(description="The share of bits that were not the reference's state.")
    expected: float = Field(description="The share that the model expects, at those true values.")
    worse: bool = Field(description="Whether the gap is large, and more than chance.")


class SensorComparison(Comparison):
    """The comparison for one sensor."""

    sensor: str


class Agreement(BaseModel):
    """How the boards compare with the references that stand beside them."""

    refit: bool = Field(description="Whether it is time to fit again.")
    advice: str
    overall: Comparison | None
    sensors: list[SensorComparison]


class Rejection(BaseModel):
    """Why one posted item was refused.

    `index` is the item's position in the posted list. `code` is for programs, and `reason` is for
    people. `retry` says whether to send the item again later.
    """

    index: int
    code: str
    reason: str
    retry: bool


class Clock(BaseModel):
    """The service's time."""

    now: int = Field(description="Unix seconds.")


class Receipt(Clock):
    """How many items of a post were stored, how many were duplicates, and which were refused."""

    stored: int
    duplicate: int
    rejected: list[Rejection]
    wanted: list[int] = Field([], description="To a board: the windows whose readings to post.")


class FrameReceipt(BaseModel):
    """What became of a LoRaWAN frame. The counts are of its bits."""

    stored: int = 0
    duplicate: int = 0
    rejected: list[Rejection] = Field([], description="Why the frame was refused, if it was.")
    ignored: bool = Field(False, description="It was another event, or for another port.")


class Piece(Clock):
    """A piece of a board's new tables."""

    data: str = Field(description="In base 64.")


class Decisions(BaseModel):
    """One window's decisions."""

    decisions: list[Posted]


class Window(BaseModel):
    """A window, with how many bits (`reporting`) and references it has.

    `begins` is the time at which the window begins.
    """

    window: int
    begins: str
    reporting: int
    references: int
    expected: int = Field(description="The bits that it should get, going by the windows before.")
    filling: bool = Field(
        description="Whether it has fewer bits than that, and more may well come."
    )


class Windows(BaseModel):
    """One page of the windows, newest first."""

    windows: list[Window]
    next: int | None = Field(description="Pass it as `before` for the next page.")


class Fused(Window):
    """A window, and how its estimates were made.

    `threshold` is the field's threshold, from which the state is 1.
    """

    method: Literal["exact", "local"]
    threshold: float
    model: str = Field(description="Identifies the field model that made this answer.")
    earlier_visits: int = Field(description="The visits of earlier windows that it remembers.")


class Point(Fused):
    """A window's estimate at one point.

    `latent` is the estimate of the field, `risk` is its expected squared error, and `probability`
    is that of state 1.
    """

    latent: float
    risk: float
    probability: float
    state: int
    unknown: bool = Field(description="Next to nothing informs it, so `state` is a guess.")


class Shares(BaseModel):
    """Shares of the cells within the outline or an area. They are null if it has no cells."""

    share: float | None = Field(description="In state 1.")
    expected_share: float | None = Field(description="Their mean probability.")
    informed_share: float | None = Field(description="In state 1, and not unknown.")
    unknown_share: float | None


class SeriesWindow(Shares):
    """The shares in one window's map."""

    window: int
    begins: str
    reporting: int


class Series(BaseModel):
    """One page of the shares over time, oldest window first."""

    windows: list[SeriesWindow]
    next: int | None = Field(description="Pass it as `from` for the rest.")
    remaining: int = Field(description="Windows of this page that have yet to be fused.")


class FieldLayers(Fused):
    """A window's map. Each layer has a row for each `y`, and a column for each `x`."""

    x: list[float]
    y: list[float]
    latent: list[list[float]]
    risk: list[list[float]]
    probability: list[list[float]]
    state: list[list[int]]
    unknown: list[list[int]] = Field(description="1 where next to nothing informs the state.")
    unknown_share: float
    inside: list[list[int]] | None = Field(None, description="With an outline: 1 within it.")
    areas: dict[str, Shares]


class WindowSites(BaseModel):
    """The sensors of one window, as columns. A silent sensor's bit is null."""

    sensor: list[str]
    x: list[float]
    y: list[float]
    bit: list[int | None]


Awaited = Literal["rollout", "flash"]


class Sensor(BaseModel):
    """One sensor's site and present condition.

    `last_window` and `tables` are those of its newest decision, and `last_seen` is the Unix time of
    its last contact. It is `silent` if its bits or readings are overdue, and has `old_tables` if
    its board does not run the latest build. `dropped` counts the decisions that its board has had
    to drop.
    """

    id: str
    x: float
    y: float
    profile: str
    last_window: int | None
    last_recorded_window: int | None = Field(
        description="The newest window whose readings are stored, or wait on a LoRaWAN board."
    )
    last_seen: int | None
    tables: str | None
    silent: bool
    old_tables: bool
    recording: bool = Field(
        description="Whether its board has no detector, or `fieldbit record` is on for it."
    )
    awaits: Awaited | None = Field(
        description="What would give its board a detector, if there is a model and it has none."
    )
    dropped: int
    troubles: list[Trouble] = Field(description="What in its health calls for a visit.")
    health: HealthWithoutReading | None
    needs_flash: bool = Field(
        description="Whether its firmware is too old to report its health or take a rollout."
    )
    rollout: RolloutStage | None
    excluded: str | None = Field(description="The reason, if its bits are left out at present.")


class Fleet(BaseModel):
    """How many sensors are in each condition, and a list of the sensors that were asked for.

    `dropping` counts the sensors that have dropped decisions, and `unhealthy` those with troubles.
    """

    total: int
    silent: int
    old_tables: int
    dropping: int
    unhealthy: int
    needs_flash: int
    recording: int
    recording_silent: int = Field(description="How many of the recording sensors are silent.")
    recording_on_lorawan: int = Field(description="How many of them need `fieldbit collect`.")
    awaiting: dict[Awaited, int] = Field(description="How many sensors await each.")
    rollout: dict[RolloutStage, int] = Field(description="How many sensors are at each stage.")
    refused_frames: int = Field(
        description="How many LoRaWAN frames were refused, with those of unknown devices."
    )
    unknown_device: str | None = Field(
        description="The last unknown device that sent a frame, if any did."
    )
    matching: int = Field(description="How many sensors pass `search` and `trouble`.")
    sensors: list[Sensor]


class About(BaseModel):
    """The deployment's name, grid and schedule. `start` is in Unix seconds."""

    name: str
    quantity: str | None = Field(description="What the field is, if the deployment says.")
    coordinates: str
    grid: Grid
    start: int
    period: int = Field(description="A window's length, in seconds.")
    has_model: bool = Field(description="Until it has one, the map routes answer 404.")


class Exclusion(BaseModel):
    """A range of windows whose bits are left out of the maps.

    `first` is the first window of the range, and `made` is the Unix time of the exclusion.
    """

    sensor: str | None = Field(description="Null for all sensors.")
    first: int
    before: int | None = Field(description="The first window after it; null if it has no end.")
    reason: str
    made: int


class Exclusions(BaseModel):
    """The exclusions that are in force."""

    exclusions: list[Exclusion]


ProblemKind = Literal["store", "edit", "secrets", "build", "clock", "alerts"]


class Problems(BaseModel):
    """What is wrong with the service itself."""

    problems: dict[ProblemKind, str] = Field(description="Empty when all is well.")


class Problem(BaseModel):
    """The body of an error."""

    detail: str
