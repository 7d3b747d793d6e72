"""`fieldbit build`: from a deployment's model to tables, thresholds and error rates on disk."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from filelock import FileLock

from fieldbit_codegen.calibration.choice import Simulator, Trial, compare
from fieldbit_codegen.calibration.rates import error_rates
from fieldbit_codegen.config.profile import Measured
from fieldbit_codegen.config.reading import FILE_NAME
from fieldbit_codegen.config.schema import Config, digest
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.files import write_atomically
from fieldbit_codegen.offline.tables import NotApplicable, Tables
from fieldbit_codegen.output import module, registry
from fieldbit_codegen.output.manifest import (
    BuiltProfile,
    Candidate,
    Manifest,
    manifest_path,
    read_manifest,
    tables_path,
)

Report = Callable[[str, float], None]
WEAK = 0.2  # p11 − p01 below this is little better than chance


def silently(label: str, done: float) -> None:
    """A `Report` that shows nothing."""


def build(folder: Path, config: Config, report: Report = silently) -> Manifest:
    """Build every profile. Nothing is written unless all of them succeed."""
    with FileLock(folder / ".build.lock"):
        return _build(folder, config, report, {})


def ensure_built(folder: Path, config: Config, report: Report = silently) -> Manifest:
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
    return digest(config.fingerprint(name), config.window.key, measured and measured.model_dump())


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


def _build(folder: Path, config: Config, report: Report, kept: dict[str, BuiltProfile]) -> Manifest:
    profiles, sources = _build_missing(folder, config, report, kept)
    previous, manifest = read_manifest(folder), Manifest(profiles=profiles)
    _write(folder, config, manifest, sources)
    if previous:
        _remove_dropped(folder, previous, manifest)
    return manifest


def _build_missing(
    folder: Path, config: Config, report: Report, kept: dict[str, BuiltProfile]
) -> tuple[dict[str, BuiltProfile], dict[str, str]]:
    """Every profile's entry, and the source of the tables of those that were not kept."""

    def started(name: str, position: int, test: str, done: float) -> None:
        report(f"Calibrating {test} for {name}", (position + done) / len(config.profiles))

    profiles, sources = {}, {}
    for position, name in enumerate(config.profiles):
        if name in kept:
            profiles[name] = kept[name]
            continue
        try:
            profiles[name], sources[name] = build_profile(
                config, name, partial(started, name, position)
            )
        except NotApplicable as reason:
            raise UserError(f"{folder / FILE_NAME}: profiles.{name}: {reason}.") from None
    return profiles, sources


def _write(folder: Path, config: Config, manifest: Manifest, sources: dict[str, str]) -> None:
    """Records come first and the manifest last, so no tables ever exist without their rates."""
    for name, source in sources.items():
        fields = manifest.profiles[name].model_dump(include={"tables", "test", "p01", "p11"})
        record = registry.TablesRecord(profile=name, schedule=config.window.key, **fields)
        registry.register(folder, record)
        write_atomically(tables_path(folder, name), source)
    write_atomically(manifest_path(folder), manifest.model_dump_json(indent=2) + "\n")


def _remove_dropped(folder: Path, previous: Manifest, manifest: Manifest) -> None:
    # On some disks, a profile whose name changed only in case still has the same folder.
    remaining = {name.casefold() for name in manifest.profiles}
    for name in previous.profiles:
        if name.casefold() not in remaining:
            with suppress(OSError):
                tables_path(folder, name).unlink()
                tables_path(folder, name).parent.rmdir()


def build_profile(config: Config, name: str, started: Report) -> tuple[BuiltProfile, str]:
    """A profile's entry in the manifest, and the source of its tables."""
    simulator = Simulator(config.signal, config.profiles[name])
    winner, results = compare(simulator, started)
    measured, warnings = _usable_measurement(config, name)
    if measured:
        tables = replace(winner.tables, threshold=float(np.float32(measured.threshold)))
        p01, p11 = measured.p01, measured.p11
    else:
        tables = winner.tables
        p01, p11 = _simulated_rates(tables, simulator)
    warnings += _doubts(tables, simulator, p01, p11)

    # The id covers what a bit means too, so a stored decision can never change its meaning.
    meaning = {"PROFILE": name, "SCHEDULE": config.window.key, "RATES": (p01, p11)}
    constants = meaning | tables.constants()
    built = BuiltProfile(
        test=tables.test,
        tables=module.content_id(constants),
        threshold=tables.threshold,
        p01=p01,
        p11=p11,
        table_bytes=tables.size,
        form=tables.form,
        rates="measured" if measured else "simulated",
        max_missing=tables.max_missing,
        source=_source(config, name),
        candidates=[_candidate(test, result) for test, result in results.items()],
        warnings=[f"profiles.{name}: {warning}." for warning in warnings],
    )
    return built, module.render(constants)


def _usable_measurement(config: Config, name: str) -> tuple[Measured | None, list[str]]:
    """The profile's measured rates if they are of this model, and a warning if they are not."""
    measured = config.profiles[name].measured
    if measured and measured.fingerprint != config.fingerprint(name):
        return None, [
            "the model has changed since its error rates were measured, so simulated ones are "
            "used, which may flatter the boards; run `fieldbit fit` again, or remove `measured`"
        ]
    return measured, []


def _simulated_rates(tables: Tables, simulator: Simulator) -> tuple[float, float]:
    under0, under1 = map(tables.statistics, simulator.fresh)
    p01, p11 = error_rates(under0, under1, tables.threshold)
    return round(p01, 6), round(p11, 6)


def _candidate(test: str, result: Trial | str) -> Candidate:
    if isinstance(result, str):
        return Candidate(test=test, note=result)
    tables = result.tables
    return Candidate(test=test, error=result.error, table_bytes=tables.size, note=tables.form)


def _doubts(tables: Tables, simulator: Simulator, p01: float, p11: float) -> list[str]:
    doubts = []
    limit = simulator.profile.max_table_bytes
    if limit and tables.size > limit:
        doubts.append(
            f"no test fits max_table_bytes = {limit}; the smallest, {tables.test}, was built and "
            f"takes {tables.size} bytes"
        )
    if p11 - p01 < WEAK:
        doubts.append(
            f"the test is little better than chance (p01 = {p01:.2f}, p11 = {p11:.2f}); more "
            "samples or less noise may help, which `fieldbit sweep` shows"
        )
    readings = np.concatenate([windows[:1000] for windows in simulator.tuning])
    fine = tables.statistics(readings.astype(np.float64)) > tables.threshold
    coarse = tables.statistics(readings.astype(np.float32)) > tables.threshold
    changed = (fine != coarse).mean()
    if changed > 0.005:
        doubts.append(
            f"single-precision floats change {changed:.1%} of the decisions; "
            "have the driver subtract a constant from its readings, or raise noise_std"
        )
    return doubts
