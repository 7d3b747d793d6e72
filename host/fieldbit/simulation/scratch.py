"""A service and a folder for simulated boards, both thrown away afterwards."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from fieldbit.deployment.folder import Deployment, load
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit_codegen.config.toml import FILE_NAME, read_toml


@contextmanager
def scratch_service(
    folder: Path, port: int = 0, open_reads: bool = False, db: str | None = None
) -> Iterator[str]:
    """Serve a deployment on loopback while the block lasts, and yield the service's URL.

    The service's store is temporary unless `db` names one, so that simulated bits never mix with
    real ones. A `port` of 0 means any free port. With `open_reads`, anyone may query the service
    without a token.
    """
    from fieldbit.service.server import serve_in_background
    from fieldbit.service.settings import Settings

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        db = db or f"{scratch}/scratch.db"
        # Virtual boards post a day's bits in a moment, so the rate limit is turned off with 0.
        settings = Settings(folder=folder, db=db, open_reads=open_reads, rate_limit=0)
        with serve_in_background(settings, port) as url:
            yield url


@contextmanager
def scratch_copy(deployment: Deployment, start: datetime, keep_mean: bool) -> Iterator[Deployment]:
    """Yield a temporary copy of a deployment, which has no model and whose schedule has this start.

    The copy has the settings and the sensors, and none of the secrets, builds or stored data. It
    has any file of the field's mean only with `keep_mean`.
    """
    import tomlkit

    original = deployment.folder.resolve()
    settings = read_toml(original / FILE_NAME)
    # Without these two keys a deployment has no model, and the model's other keys are ignored.
    settings.pop("signal", None)
    settings.pop("findings", None)
    settings["name"] = deployment.config.name
    settings["window"]["start"] = start
    # The files that the settings name are only read, so they can stay where they are.
    if geography := deployment.config.map.geography:
        settings["map"]["geography"] = str(original / geography)
    mean = settings.get("field", {}).pop("mean", None)
    if keep_mean and isinstance(mean, dict) and "file" in mean:
        settings["field"]["mean"] = mean | {"file": str(original / mean["file"])}

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        Path(scratch, FILE_NAME).write_text(tomlkit.dumps(settings), encoding="utf-8")
        shutil.copyfile(original / SENSORS_FILE, Path(scratch, SENSORS_FILE))
        yield load(Path(scratch))
