"""Gives a fit its covariates: from the user's files, or else from the deployment's earlier fit.

Either way, each is measured at today's sites, and the user hears where it cannot be trusted.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from fieldbit.deployment.covariate_rasters import read_raster_covariates
from fieldbit.deployment.covariate_tables import read_table_covariates
from fieldbit.deployment.rasters import is_geotiff
from fieldbit.deployment.sites.table import Sites, some_names
from fieldbit.deployment.surfaces import coarse_points
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.field import FieldLayout
from fieldbit_codegen.config.findings import Findings
from fieldbit_codegen.config.toml import FILE_NAME, read_toml
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.covariates import MAX_COVARIATES, Covariate

_MIN_NOTED_SHARE = 0.01  # of the map; less gets no warning
_MIN_NOTED_EXCESS = 1e-6  # standard deviations; less is rounding


def read_covariates(
    paths: Sequence[Path], layout: FieldLayout, sites: Sites
) -> tuple[Covariate, ...]:
    """Return the covariates in some GeoTIFFs and tables: one for each band or numeric column.

    A covariate that does not differ between the sites is left out, with a warning. Raise UserError
    if a file cannot be used, or if two covariates have the same name.
    """
    covariates: list[Covariate] = []
    path_by_name: dict[str, Path] = {}
    for path in paths:
        for covariate in _read_file(path, layout, sites):
            name = covariate.name.casefold()
            if name in path_by_name:
                raise UserError(
                    f"{path}: there is already a covariate named {covariate.name!r}, in "
                    f"{path_by_name[name]}; rename one of them, or leave one out."
                )
            path_by_name[name] = path
            covariates.append(covariate)
    if len(covariates) > MAX_COVARIATES:
        raise UserError(
            f"--covariates gives {len(covariates)} covariates, and a fit takes at most "
            f"{MAX_COVARIATES}; keep the few that matter most."
        )
    return _measured(covariates, layout, sites)


def kept_covariates(folder: Path, layout: FieldLayout, sites: Sites) -> tuple[Covariate, ...]:
    """Return the covariates of the deployment's earlier fit, measured again at today's sites.

    Only the findings are read, so a mistake in the rest of the model does not lose them.
    """
    findings_file = read_toml(folder / FILE_NAME).get("findings")
    if findings_file is None:
        return ()
    path = folder / str(findings_file)
    try:
        field = Findings.model_validate_json(path.read_bytes()).field
    except (OSError, ValidationError):
        _warn(f"{path} cannot be read; if the earlier fit had covariates, give --covariates again.")
        return ()
    covariates = field.history.drift.covariates if field.history else ()
    wanted = np.r_[coarse_points(layout.grid), sites.xy]
    is_same_region = field.coordinates == layout.coordinates and all(
        covariate.surface.overlaps(wanted) for covariate in covariates
    )
    if covariates and not is_same_region:
        raise UserError(
            "The earlier fit's covariates are for other coordinates than the deployment has now; "
            "give --covariates again, or --no-covariates."
        )
    return _measured(covariates, layout, sites)


def _read_file(path: Path, layout: FieldLayout, sites: Sites) -> list[Covariate]:
    """Return one file's covariates, not yet measured at the sites."""
    if not path.exists():
        raise UserError(f"--covariates: {path} does not exist.")
    if is_geotiff(path):
        return read_raster_covariates(path, layout, sites.xy)
    return read_table_covariates(path, layout, sites)


def _measured(
    covariates: Sequence[Covariate], layout: FieldLayout, sites: Sites
) -> tuple[Covariate, ...]:
    """Return the covariates that differ between the sites, with their ranges there.

    Warn of the others, and of the sites and parts of the map where a covariate is in doubt.
    """
    cells = coarse_points(layout.grid)
    kept = []
    names_by_note: dict[str, list[str]] = {}  # the bands of one raster share most of their notes
    for covariate in covariates:
        measured = covariate.measured_at(sites.xy)
        if measured:
            kept.append(measured)
            notes = _doubts_of(measured, sites, cells)
        else:
            notes = [_why_left_out(covariate, sites)]
        for note in notes:
            names_by_note.setdefault(note, []).append(repr(covariate.name))
    for note, names in names_by_note.items():
        _warn(f"{'covariates' if len(names) > 1 else 'covariate'} {', '.join(names)}: {note}")
    return tuple(kept)


def _why_left_out(covariate: Covariate, sites: Sites) -> str:
    """Return why nothing can be learned of a covariate that has no range at the sites."""
    known_count = int(np.isfinite(covariate.values_at(sites.xy)).sum())
    if known_count < min(2, len(sites.ids)):
        return (
            f"known at only {known_count} of the {len(sites.ids)} sites, and so left out. Give a "
            "file that covers the sites."
        )
    return "the same at all sites, so no effect can be learned; left out."


def _doubts_of(covariate: Covariate, sites: Sites, cells: Array) -> list[str]:
    """Return a note for each way in which a covariate falls short, at the sites or the cells."""
    notes = []
    is_site_unknown = np.isnan(covariate.values_at(sites.xy))
    if is_site_unknown.any():
        notes.append(
            f"no value at {some_names(sites.ids, is_site_unknown)}, outside the raster or in a "
            "hole in it. Such a site counts as average."
        )
    is_unknown = np.isnan(covariate.values_at(cells))
    if is_unknown.mean() >= _MIN_NOTED_SHARE:
        notes.append(
            f"{is_unknown.mean():.0%} of the map lies outside the raster or in a hole in it. There "
            "the map takes the sites' average, and is less sure."
        )
    is_beyond = ~is_unknown & (covariate.excess_at(cells) > _MIN_NOTED_EXCESS)
    if is_beyond.mean() >= _MIN_NOTED_SHARE:
        notes.append(
            f"{is_beyond.mean():.0%} of the map lies beyond the sites' range, {covariate.low:.5g} "
            f"to {covariate.high:.5g}. There the map takes the nearer end of that range, and is "
            "less sure."
        )
    return notes


def _warn(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=1)
