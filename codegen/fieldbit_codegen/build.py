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
    if manifest := current_manifest(folder, config):
        return manifest
    with FileLock(folder / _LOCK_FILE):
        # Look again, since another process may have built while this one waited for the lock.
        return _build_and_write(folder, config, report, _up_to_date_profiles(folder, config))


def current_manifest(folder: Path, config: Config) -> Manifest | None:
    """Return the manifest of the latest build, or None if any profile needs a new build."""
    manifest = read_manifest(folder)
    up_to_date = _up_to_date_profiles(folder, config)
    # `up_to_date` holds the manifest's entries that need no new build, by profile name. Those must
    # be all of the entries, and every profile must have one.
    if manifest and manifest.profiles == up_to_date and up_to_date.keys() == config.profiles.keys():
        return manifest
    return None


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
    # `measured` holds the threshold and error rates from a pilot. Its keys `usual` and `span` only
    # describe that pilot, and change no tables. The same is true of the findings' `examples`.
    rates = measured.model_dump(exclude={"usual", "span"}) if measured else None
    # The fingerprint covers the model and the profile, and `window.key` covers the schedule.
    parts = [config.fingerprint(name), config.window.key, rates]
    if config.findings:
        # To pydantic, "__all__" means every profile.
        parts.append(
            config.findings.model_dump_json(exclude={"profiles": {"__all__": {"examples"}}})
        )
    return digest(*parts)


def _up_to_date_profiles(folder: Path, config: Config) -> dict[str, BuiltProfile]:
    """Return the manifest's entries that need no new build, by profile name.

    Such an entry was built from the present settings, has a record in the registry, and has an
    intact tables module. `entry.source` is a digest of the settings at the time of the build, and
    `entry.tables` is the tables id.
    """
    manifest = read_manifest(folder)
    records_by_id = registry.read_registry(folder)

    def is_up_to_date(name: str, entry: BuiltProfile) -> bool:
        if name not in config.profiles or entry.source != _source_digest(config, name):
            return False
        if entry.tables not in records_by_id:
            return False
        tables = module.read_module(tables_path(folder, name))
        return tables is not None and entry.tables == tables.ID

    entries = manifest.profiles if manifest else {}
    return {name: entry for name, entry in entries.items() if is_up_to_date(name, entry)}


def _build_and_write(
    folder: Path, config: Config, report: ReportProgress, up_to_date: dict[str, BuiltProfile]
) -> Manifest:
    """Build the profiles that are not up to date, write their files, and return the manifest.

    `up_to_date` holds the manifest's entries that are kept as they are, by profile name.
    """
    outputs = _build_missing(folder, config, report, up_to_date)
    entries = up_to_date | {name: output.entry for name, output in outputs.items()}
    previous_manifest = read_manifest(folder)
    manifest = Manifest(profiles={name: entries[name] for name in config.profiles})
    # A record holds the error rates of its tables. It is written first, so that a crash cannot
    # leave tables without a record. The manifest is written last.
    for name, output in outputs.items():
        registry.register(folder, output.record)
        write_atomically(tables_path(folder, name), output.module_source)
    write_atomically(manifest_path(folder), manifest.model_dump_json(indent=2) + "\n")
    if previous_manifest:
        _remove_dropped_profiles(folder, previous_manifest, manifest)
    return manifest


def _build_missing(
    folder: Path, config: Config, report: ReportProgress, up_to_date: dict[str, BuiltProfile]
) -> dict[str, _BuildOutput]:
    """Calibrate each profile that is not in `up_to_date`, and return its output by name.

    Nothing is written yet. Raise UserError if no detector suits a profile.
    """

    def report_start(name: str, index: int, detector: str, done: float) -> None:
        """Report that a detector's trial starts, for the profile at position `index`.

        `done` is the share of this one profile's work that is finished.
        """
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
    # Some disks ignore letter case. There, a profile renamed from "Roof" to "roof" keeps its
    # folder, which must not be deleted.
    remaining = {name.casefold() for name in manifest.profiles}
    for name in previous.profiles:
        if name.casefold() not in remaining:
            with suppress(OSError):
                tables_path(folder, name).unlink()
                tables_path(folder, name).parent.rmdir()


def _was_built_for_another_threshold(
    folder: Path, config: Config, name: str, tables_id: str
) -> bool:
    """Return whether tables with this id were built before, for another threshold of the field.

    `name` is the profile's name. A record's `built_for` is the field's threshold at the time of its
    build.
    """
    record = registry.read_registry(folder).get(tables_id)
    if record is None:
        return False
    if record.built_for is not None:
        return record.built_for != config.field.threshold
    # The oldest records (format 1) do not store the threshold, so the manifest is the only clue.
    # If the profile's last build had the same id and the same settings, the threshold is unchanged.
    manifest = read_manifest(folder)
    last_build = manifest.profiles.get(name) if manifest else None
    if last_build is None:
        return False
    has_same_id = last_build.tables == tables_id
    return not (has_same_id and last_build.source == _source_digest(config, name))


def _module_constants(
    folder: Path, config: Config, name: str, calibration: Calibration
) -> dict[str, Any]:
    """Return the constants of a profile's tables module, whose digest is the tables id.

    Besides the detector's constants, they include all that a bit's meaning depends on: the profile,
    the schedule, the error rates and the sites' thresholds. So new error rates, for example, give a
    new id, and the decisions stored under the old id keep the old rates.
    """
    meaning = {"PROFILE": name, "SCHEDULE": config.window.key, "RATES": calibration.rates}
    if calibration.sites:
        meaning["SITES"] = digest(calibration.sites.model_dump_json())
    constants = meaning | calibration.tables.constants()
    if _was_built_for_another_threshold(folder, config, name, module.content_id(constants)):
        # This id already has a record, in which state 1 means another threshold of the field. One
        # more constant changes the digest, and so gives a new id.
        constants["FIELD_THRESHOLD"] = config.field.threshold
    return constants


def _assemble_output(
    folder: Path, config: Config, name: str, calibration: Calibration
) -> _BuildOutput:
    """Return a calibrated profile's manifest entry, record and module source."""
    tables, site_thresholds = calibration.tables, calibration.sites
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
        site_thresholds=site_thresholds is not None,
        source=_source_digest(config, name),
        candidates=[
            _manifest_candidate(detector, trial) for detector, trial in calibration.trials.items()
        ],
        warnings=[f"profiles.{name}: {warning}." for warning in calibration.warnings],
    )
    record = registry.TablesRecord(
        # A record of format 2 or 4 has site thresholds, which include the field's threshold. A
        # record of format 3 has none, and stores the field's threshold by itself.
        format=(4 if site_thresholds.field.history else 2) if site_thresholds else 3,
        profile=name,
        schedule=config.window.key,
        sites=site_thresholds,
        field_threshold=None if site_thresholds else config.field.threshold,
        **entry.model_dump(include={"tables", "test", "p01", "p11"}),
    )
    return _BuildOutput(entry, record, module.render(constants))


def _manifest_candidate(detector: str, result: Trial | str) -> Candidate:
    """Return what the manifest says about one detector that the build considered.

    `result` is the detector's trial on simulated windows, or the reason why it does not apply.
    """
    if isinstance(result, str):
        return Candidate(test=detector, note=result)
    tables = result.tables
    return Candidate(test=detector, error=result.error, table_bytes=tables.size, note=tables.form)
