"""What a service is started with, and the limits that it holds requests to."""

from pathlib import Path

from pydantic import BaseModel

MAX_BODY = 4 << 20
MAX_BATCH = 10_000
MAX_NESTING = 16
MAX_CELLS = 2_000_000
BODY_SECONDS = 60
# A board that was offline for 10,000 windows catches up in under 900 requests.
BURST, REQUESTS_PER_SECOND = 1000, 20.0


class Settings(BaseModel):
    folder: Path
    db: str | None = None
    open_reads: bool = False
    rate_limit: float = REQUESTS_PER_SECOND  # 0 lifts it
    adopt_store: bool = False
    alerts: bool = False
