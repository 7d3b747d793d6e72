"""What a service is started with, and the limits that it holds requests to."""

from pathlib import Path

from pydantic import BaseModel

MAX_BODY_BYTES = 4 << 20
BODY_TIMEOUT_SECONDS = 60
MAX_BATCH = 10_000  # decisions or references in one post
MAX_NESTING = 16  # levels of JSON
MAX_CELLS = 2_000_000  # in a map over HTTP

# Each board may make BURST_REQUESTS at once, and then REQUESTS_PER_SECOND. A board that was offline
# for 10,000 windows catches up in under 900 requests.
BURST_REQUESTS = 1000
REQUESTS_PER_SECOND = 20.0


class Settings(BaseModel):
    """The options of `fieldbit serve` that each worker process needs."""

    folder: Path  # the deployment
    db: str | None = None  # a URL or a file's path; by default a file in the folder
    open_reads: bool = False  # whether anyone may read, without the token
    rate_limit: float = REQUESTS_PER_SECOND  # for each board; 0 for no limit
    adopt_store: bool = False  # whether to take over a store that seems to be another deployment's
    alerts: bool = False  # whether this instance checks and sends alerts
