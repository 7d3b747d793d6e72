"""Keeps a command's output from overwriting one of the logs that it read."""

from collections.abc import Sequence
from pathlib import Path

from fieldbit.logs.summary import ReadSummary
from fieldbit_codegen.common.errors import UserError


def check_is_no_log(target: Path, paths: Sequence[Path], summary: ReadSummary) -> None:
    """Raise UserError if `target` is one of the `paths`, or a log that was found within them."""
    logs = list(paths)
    for table in summary.tables:
        # The summary names a compressed log without its ".gz".
        logs += [Path(table.file), Path(table.file + ".gz")]
    if target.exists() and any(log.is_file() and target.samefile(log) for log in logs):
        raise UserError(f"{target} is one of the logs; give the output another name.")
