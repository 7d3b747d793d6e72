"""A service for simulated boards to post to."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def scratch_service(folder: Path, port: int = 0, open_reads: bool = False) -> Iterator[str]:
    """Serve a deployment on loopback while the block lasts, and yield the service's URL.

    The service's store is temporary, so that simulated bits never mix with real ones. A `port` of 0
    means any free port. With `open_reads`, anyone may query the service without a token.
    """
    from fieldbit.service.server import serve_in_background
    from fieldbit.service.settings import Settings

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        # Virtual boards post a day's bits in a moment, so the rate limit is turned off with 0.
        settings = Settings(
            folder=folder, db=f"{scratch}/scratch.db", open_reads=open_reads, rate_limit=0
        )
        with serve_in_background(settings, port) as url:
            yield url
