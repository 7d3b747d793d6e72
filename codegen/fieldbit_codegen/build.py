"""`fieldbit build`: from a deployment's model to tables, thresholds and error rates on disk.

For each profile, a build writes three things. The tables module holds the constants that go onto a
board. The record, in the registry, tells the fusion what the bits from those tables mean, and is
kept for ever. The entry, in the manifest, describes the latest build.
"""

from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from filelock import FileLock

from fieldbit_codegen.calibration.profiles import Calibration, calibrate
from fieldbit_codegen.calibration.selection import Trial
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ReportProgress, ignore_progress
from fieldbit_codegen.config.schema import Config, digest
from fieldbit_codegen.config.toml import FILE_NAME
from fieldbit_codegen.offline.tables import NotApplicable
from fieldbit_codegen.output import module, registry
from fieldbit_codegen.output.manifest import (
    BuiltProfile,
    Candidate,
    Manifest,
    manifest_path,
    read_manifest,
    tables_path,
)

_LOCK_FILE = ".build.lock"


class _BuildOutput(NamedTuple):
    """What a build writes for one profile: its manifest entry, its record and its tables module."""

    entry: BuiltProfile
    record: registry.TablesRecord
    module_source: str


def build(folder: Path, config: Config, report: ReportProgress = ignore_progress) -> Manifest:
    """Build every profile, and return the manifest. Nothing is written unless all succeed."""
    with FileLock(folder / _LOCK_FILE):
        return _build_and_write(folder, config, report, up_to_date={})


def ensure_built(
    folder: Path, config: Config, report: ReportProgress = ignore_progress
) -> Manifest:
    """Build only the profiles whose tables are missing or out of date, and return the manifest."""
    manifest = read_manifest(folder)
    up_to_date = _up_to_date_profiles(folder, config)
    # There is nothing to do if every entry is up to date, and every profile has an entry.
    if manifest and manifest.profiles == up_to_date and up_to_date.keys() == config.profiles.keys():
        return manifest
    with FileLock(folder / _LOCK_FILE):
        # Look again, since another process may have built while this one waited for the lock.
        return _build_and_write(folder, config, report, _up_to_date_profiles(folder, config))


def load_tables(folder: Path, profile: str) -> SimpleNamespace:
    """Return a built profile's constants, ready for `fieldbit_edge.load`.

    Raise UserError if their file is missing or has been altered.
    """
    tables = module.read_module(tables_path(folder, profile))
    if tables is None:
        raise UserError(f"{tables_path(folder, profile)} is damaged; run `fieldbit build`.")
    return tables


def _source_digest(config: Config, name: str) -> str:
    """Return a digest of all the settings that a profile's tables are made from."""
    measured = config.profiles[name].measured
    # `usual`, `span` and the findings' examples only describe the pilot, and change no tables.
    rates = measured.model_dump(exclude={"usual", "span"}) if measured else None
    parts = [config.fingerprint(name), config.window.key, rates]
    if config.findings:
        parts.append(
            config.findings.model_dump_json(exclude={"profiles": {"__all__": {"examples"}}})
        )
    return digest(*parts)


def _up_to_date_profiles(folder: Path, config: Config) -> dict[str, BuiltProfile]:
    """Return the manifest's entries that match the settings, and whose files are intact."""
    manifest = read_manifest(folder)
    records = registry.read_registry(folder)

    def is_up_to_date(name: str, entry: BuiltProfile) -> bool:
        if name not in config.profiles or entry.source != _source_digest(config, name):
            return False
        if entry.tables not in records:
            return False
        tables = module.read_module(tables_path(folder, name))
        return tables is not None and entry.tables == tables.ID

    entries = manifest.profiles if manifest else {}
    return {name: entry for name, entry in entries.items() if is_up_to_date(name, entry)}


def _build_and_write(
    folder: Path, config: Config, report: ReportProgress, up_to_date: dict[str, BuiltProfile]
) -> Manifest:
    """Build the profiles that are not up to date, write their files, and return the manifest."""
    outputs = _build_missing(folder, config, report, up_to_date)
    entries = up_to_date | {name: output.entry for name, output in outputs.items()}
    previous = read_manifest(folder)
    manifest = Manifest(profiles={name: entries[name] for name in config.profiles})
    # Records come first and the manifest last, so no tables ever exist without their rates.
    for name, output in outputs.items():
        registry.register(folder, output.record)
        write_atomically(tables_path(folder, name), output.module_source)
    write_atomically(manifest_path(folder), manifest.model_dump_json(indent=2) + "\n")
    if previous:
        _remove_dropped_profiles(folder, previous, manifest)
    return manifest


def _build_missing(
    folder: Path, config: Config, report: ReportProgress, up_to_date: dict[str, BuiltProfile]
) -> dict[str, _BuildOutput]:
    """Calibrate each profile that is not up to date, and return what is to be written for it."""

    def report_start(name: str, index: int, detector: str, done: float) -> None:
        """Report that a detector's trial starts. `done` is the share done of profile `index`."""
        report(f"Calibrating {detector} for {name}", (index + done) / len(config.profiles))

    outputs = {}
    for index, name in enumerate(config.profiles):
        if name in up_to_date:
            continue
        try:
            calibration = calibrate(config, name, partial(report_start, name, index))
        except NotApplicable as reason:
            raise UserError(f"{folder / FILE_NAME}: profiles.{name}: {reason}.") from None
        outputs[name] = _assemble_output(folder, config, name, calibration)
    return outputs


def _remove_dropped_profiles(folder: Path, previous: Manifest, manifest: Manifest) -> None:
    """Delete the tables of the profiles that are in `previous` but no longer in `manifest`."""
    # On some disks, a profile whose name changed only in case still has the same folder.
    remaining = {name.casefold() for name in manifest.profiles}
    for name in previous.profiles:
        if name.casefold() not in remaining:
            with suppress(OSError):
                tables_path(folder, name).unlink()
                tables_path(folder, name).parent.rmdir()


def _was_built_for_another_threshold(
    folder: Path, config: Config, name: str, tables_id: str
) -> bool:
    """Return whether tables with this id were built before, for another threshold of the field."""
    record = registry.read_registry(folder).get(tables_id)
    if record is None:
        return False
    if record.built_for is not None:
        return record.built_for != config.field.threshold
    # A record of format 1 names no threshold. Assume that it was built for the present threshold,
    # unless the profile's last build had other tables or other settings.
    manifest = read_manifest(folder)
    last_build = manifest.profiles.get(name) if manifest else None
    if last_build is None:
        return False
    return last_build.tables != tables_id or last_build.source != _source_digest(config, name)


def _module_constants(
    folder: Path, config: Config, name: str, calibration: Calibration
) -> dict[str, Any]:
    """Return the constants of a profile's tables module, whose digest is the tables id.

    Besides the detector's constants, they include all that gives a bit its meaning. So a change of
    meaning gives a new id, and the decisions stored under the old id keep their meaning.
    """
    meaning = {"PROFILE": name, "SCHEDULE": config.window.key, "RATES": calibration.rates}
    if calibration.sites:
        meaning["SITES"] = digest(calibration.sites.model_dump_json())
    constants = meaning | calibration.tables.constants()
    if _was_built_for_another_threshold(folder, config, name, module.content_id(constants)):
        # The id is taken by a record with another meaning. One more constant gives a new id.
        constants["FIELD_THRESHOLD"] = config.field.threshold
    return constants


def _assemble_output(
    folder: Path, config: Config, name: str, calibration: Calibration
) -> _BuildOutput:
    """Return a calibrated profile's manifest entry, record and module source."""
    tables, sites = calibration.tables, calibration.sites
    p01, p11 = calibration.rates
    constants = _module_constants(folder, config, name, calibration)
    entry = BuiltProfile(
        test=tables.test,
        tables=module.content_id(constants),
        threshold=tables.threshold,
        p01=p01,
        p11=p11,
        table_bytes=tables.size,
        form=tables.form,
        rates="measured" if calibration.is_measured else "simulated",
        max_missing=tables.max_missing,
        site_thresholds=sites is not None,
        source=_source_digest(config, name),
        candidates=[_candidate(detector, trial) for detector, trial in calibration.trials.items()],
        warnings=[f"profiles.{name}: {warning}." for warning in calibration.warnings],
    )
    record = registry.TablesRecord(
        # A record holds the field's threshold within `sites` (format 2), or by itself (format 3).
        format=2 if sites else 3,
        profile=name,
        schedule=config.window.key,
        sites=sites,
        field_threshold=None if sites else config.field.threshold,
        **entry.model_dump(include={"tables", "test", "p01", "p11"}),
    )
    return _BuildOutput(entry, record, module.render(constants))


def _candidate(detector: str, result: Trial | str) -> Candidate:
    """Return the manifest's line for one detector.

    `result` is the detector's trial on simulated windows, or the reason why it does not apply.
    """
    if isinstance(result, str):
        return Candidate(test=detector, note=result)
    tables = result.tables
    return Candidate(test=detector, error=result.error, table_bytes=tables.size, note=tables.form)
