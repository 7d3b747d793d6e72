"""The shapes of requests and answers, as the API description gives them."""

from typing import Literal

from pydantic import BaseModel, Field

from fieldbit.service.board_health import Health, Trouble
from fieldbit.service.ota import Progress
from fieldbit.service.settings import MAX_BATCH
from fieldbit_codegen.model.field import Grid


class Posted(BaseModel):
    sensor: str
    window: int = Field(ge=0)
    bit: Literal[0, 1]
    tables: str | None = Field(None, description="Optional while the profile has had only one.")


class Batch(BaseModel):
    decisions: list[Posted] = Field(max_length=MAX_BATCH)
    dropped: int = Field(0, ge=0, description="From a board: all it has ever had to drop.")
    health: Health | None = Field(None, description="From a board.")
    replace: bool = Field(False, description="With the token: set aside stored ones that differ.")


class PieceWanted(BaseModel):
    serial: int = Field(description="The offer's.")
    start: int = Field(ge=0, le=2**31)
    size: int = Field(ge=1, le=65536)


class PostedReference(BaseModel):
    sensor: str | None = Field(None, description="For a reference at this sensor's site.")
    name: str | None = Field(None, description="For one elsewhere, with `x` and `y`.")
    x: float | None = None
    y: float | None = None
    window: int = Field(ge=0)
    value: float


class ReferenceBatch(BaseModel):
    references: list[PostedReference] = Field(max_length=MAX_BATCH)


class References(BaseModel):
    references: list[PostedReference]


class Comparison(BaseModel):
    windows: int
    wrong: float = Field(description="The share of bits that were not the reference's state.")
    expected: float = Field(description="The share that the model expects, at those true values.")
    worse: bool = Field(description="Whether the gap is large, and more than chance.")


class SensorComparison(Comparison):
    sensor: str


class Agreement(BaseModel):
    refit: bool = Field(description="Whether it is time to fit again.")
    advice: str
    overall: Comparison | None
    sensors: list[SensorComparison]


class Rejection(BaseModel):
    index: int
    code: str
    reason: str
    retry: bool


class Clock(BaseModel):
    now: int = Field(description="Unix seconds.")


class Receipt(Clock):
    stored: int
    duplicate: int
    rejected: list[Rejection]


class FrameReceipt(BaseModel):
    stored: int = 0
    duplicate: int = 0
    rejected: list[Rejection] = Field([], description="Why the frame was refused, if it was.")
    ignored: bool = Field(False, description="It was another event, or for another port.")


class Piece(Clock):
    data: str = Field(description="In base 64.")


class Decisions(BaseModel):
    decisions: list[Posted]


class Window(BaseModel):
    window: int
    begins: str
    reporting: int
    references: int
    expected: int = Field(description="The bits that it should get, going by the windows before.")
    filling: bool = Field(description="It has fewer than that, and more may well come.")


class Windows(BaseModel):
    windows: list[Window]
    next: int | None = Field(description="Pass it as `before` for the next page.")


class Fused(Window):
    method: Literal["exact", "local"]
    threshold: float
    model: str = Field(description="Identifies the field model that made this answer.")


class Point(Fused):
    latent: float
    risk: float
    probability: float
    state: int
    unknown: bool = Field(description="Next to nothing informs it, so `state` is a guess.")


class Shares(BaseModel):
    """Of the cells within the outline, or within an area. Null for an area that has none."""

    share: float | None = Field(description="In state 1.")
    expected_share: float | None = Field(description="Their mean probability.")
    informed_share: float | None = Field(description="In state 1, and not unknown.")
    unknown_share: float | None


class SeriesWindow(Shares):
    window: int
    begins: str
    reporting: int


class Series(BaseModel):
    windows: list[SeriesWindow]
    next: int | None = Field(description="Pass it as `from` for the rest.")
    remaining: int = Field(description="Windows of this page that have yet to be fused.")


class FieldLayers(Fused):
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
    sensor: list[str]
    x: list[float]
    y: list[float]
    bit: list[int | None]


class Sensor(BaseModel):
    id: str
    x: float
    y: float
    profile: str
    last_window: int | None
    last_seen: int | None
    tables: str | None
    silent: bool
    old_tables: bool
    dropped: int
    troubles: list[Trouble] = Field(description="What in its health calls for a visit.")
    health: Health | None
    needs_flash: bool = Field(description="Its firmware tells no health and takes no rollout.")
    rollout: Progress | None
    excluded: str | None = Field(description="The reason, if its bits are left out at present.")


class Fleet(BaseModel):
    total: int
    silent: int
    old_tables: int
    dropping: int
    unhealthy: int
    needs_flash: int
    rollout: dict[Progress, int] = Field(description="How many sensors are at each stage.")
    refused_frames: int = Field(description="Over LoRaWAN, in all, with those of unknown devices.")
    unknown_device: str | None = Field(description="The last that sent a frame, if any did.")
    matching: int = Field(description="How many `search` and `trouble` leave.")
    sensors: list[Sensor]


class About(BaseModel):
    name: str
    quantity: str | None = Field(description="What the field is, if the deployment says.")
    coordinates: str
    grid: Grid
    start: int
    period: int = Field(description="Seconds.")


class Exclusion(BaseModel):
    sensor: str | None = Field(description="Null for all.")
    first: int
    before: int | None = Field(description="The first window after it; null if it has no end.")
    reason: str
    made: int


class Exclusions(BaseModel):
    exclusions: list[Exclusion]


ProblemKind = Literal["store", "edit", "secrets", "build", "clock", "alerts"]


class Problems(BaseModel):
    problems: dict[ProblemKind, str] = Field(description="Empty when all is well.")


class Problem(BaseModel):
    detail: str
