"""`fieldbit build`: from a deployment's model to tables, thresholds and error rates on disk."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from filelock import FileLock

from fieldbit_codegen.calibration.profiles import Calibrated, calibrate
from fieldbit_codegen.calibration.selection import Trial
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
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

ReportProgress = Callable[[str, float], None]


class Built(NamedTuple):
    entry: BuiltProfile
    record: registry.TablesRecord
    source: str  # of the tables' module


def ignore_progress(label: str, done: float) -> None:
    """A `ReportProgress` that shows nothing."""


def build(folder: Path, config: Config, report: ReportProgress = ignore_progress) -> Manifest:
    """Build every profile. Nothing is written unless all of them succeed."""
    with FileLock(folder / ".build.lock"):
        return _build(folder, config, report, {})


def ensure_built(
    folder: Path, config: Config, report: ReportProgress = ignore_progress
) -> Manifest:
    """Build only the profiles whose tables are missing, or older than the deployment's content."""
    manifest = read_manifest(folder)
    current = _current(folder, config)
    if manifest and manifest.profiles == current and current.keys() == config.profiles.keys():
        return manifest
    with FileLock(folder / ".build.lock"):
        return _build(folder, config, report, _current(folder, config))


def load_tables(folder: Path, profile: str) -> SimpleNamespace:
    """A built profile's constants, ready for `fieldbit_edge.load`."""
    tables = module.read_module(tables_path(folder, profile))
    if tables is None:
        raise UserError(f"{tables_path(folder, profile)} is damaged; run `fieldbit build`.")
    return tables


def _source(config: Config, name: str) -> str:
    measured = config.profiles[name].measured
    rates = measured and measured.model_dump(exclude={"usual", "span"})
    parts = [config.fingerprint(name), config.window.key, rates]
    if config.findings:
        parts.append(
            config.findings.model_dump_json(exclude={"profiles": {"__all__": {"examples"}}})
        )
    return digest(*parts)


def _current(folder: Path, config: Config) -> dict[str, BuiltProfile]:
    manifest = read_manifest(folder)
    known = registry.read_registry(folder)
    return {
        name: built
        for name, built in (manifest.profiles if manifest else {}).items()
        if name in config.profiles
        and built.source == _source(config, name)
        and built.tables in known
        and getattr(module.read_module(tables_path(folder, name)), "ID", None) == built.tables
    }


def _build(
    folder: Path, config: Config, report: ReportProgress, kept: dict[str, BuiltProfile]
) -> Manifest:
    fresh = _build_missing(folder, config, report, kept)
    entries = kept | {name: built.entry for name, built in fresh.items()}
    previous = read_manifest(folder)
    manifest = Manifest(profiles={name: entries[name] for name in config.profiles})
    # Records come first and the manifest last, so no tables ever exist without their rates.
    for name, built in fresh.items():
        registry.register(folder, built.record)
        write_atomically(tables_path(folder, name), built.source)
    write_atomically(manifest_path(folder), manifest.model_dump_json(indent=2) + "\n")
    if previous:
        _remove_dropped(folder, previous, manifest)
    return manifest


def _build_missing(
    folder: Path, config: Config, report: ReportProgress, kept: dict[str, BuiltProfile]
) -> dict[str, Built]:
    def started(name: str, position: int, test: str, done: float) -> None:
        report(f"Calibrating {test} for {name}", (position + done) / len(config.profiles))

    fresh = {}
    for position, name in enumerate(config.profiles):
        if name in kept:
            continue
        try:
            calibrated = calibrate(config, name, partial(started, name, position))
        except NotApplicable as reason:
            raise UserError(f"{folder / FILE_NAME}: profiles.{name}: {reason}.") from None
        fresh[name] = _assemble(folder, config, name, calibrated)
    return fresh


def _remove_dropped(folder: Path, previous: Manifest, manifest: Manifest) -> None:
    # On some disks, a profile whose name changed only in case still has the same folder.
    remaining = {name.casefold() for name in manifest.profiles}
    for name in previous.profiles:
        if name.casefold() not in remaining:
            with suppress(OSError):
                tables_path(folder, name).unlink()
                tables_path(folder, name).parent.rmdir()


def _had_another_meaning(folder: Path, config: Config, name: str, tables: str) -> bool:
    """Whether tables of this content were built before, for another threshold of the field."""
    record, manifest = registry.read_registry(folder).get(tables), read_manifest(folder)
    if record is None:
        return False
    if record.built_for is not None:
        return record.built_for != config.field.threshold
    last = manifest and manifest.profiles.get(name)
    return bool(last and (last.tables, last.source) != (tables, _source(config, name)))


def _assemble(folder: Path, config: Config, name: str, calibrated: Calibrated) -> Built:
    tables, sites, (p01, p11) = calibrated.tables, calibrated.sites, calibrated.rates
    # The id covers what a bit means too, so a stored decision can never change its meaning.
    meaning = {"PROFILE": name, "SCHEDULE": config.window.key, "RATES": (p01, p11)}
    if sites:
        meaning["SITES"] = digest(sites.model_dump_json())
    constants = meaning | tables.constants()
    if _had_another_meaning(folder, config, name, module.content_id(constants)):
        constants["FIELD_THRESHOLD"] = config.field.threshold
    entry = BuiltProfile(
        test=tables.test,
        tables=module.content_id(constants),
        threshold=tables.threshold,
        p01=p01,
        p11=p11,
        table_bytes=tables.size,
        form=tables.form,
        rates="measured" if calibrated.measured else "simulated",
        max_missing=tables.max_missing,
        site_thresholds=sites is not None,
        source=_source(config, name),
        candidates=[_candidate(test, result) for test, result in calibrated.tried.items()],
        warnings=[f"profiles.{name}: {warning}." for warning in calibrated.warnings],
    )
    record = registry.TablesRecord(
        format=2 if sites else 3,
        profile=name,
        schedule=config.window.key,
        sites=sites,
        field_threshold=None if sites else config.field.threshold,
        **entry.model_dump(include={"tables", "test", "p01", "p11"}),
    )
    return Built(entry, record, module.render(constants))


def _candidate(test: str, result: Trial | str) -> Candidate:
    if isinstance(result, str):
        return Candidate(test=test, note=result)
    tables = result.tables
    return Candidate(test=test, error=result.error, table_bytes=tables.size, note=tables.form)
