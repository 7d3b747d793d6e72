"""Reads `deployment.toml` with the findings that it names."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.findings import Findings
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.config.toml import FILE_NAME, read_toml, validate


def read_config(folder: Path) -> Config:
    path = folder / FILE_NAME
    data = read_toml(path)
    if "window" in data and not {"signal", "findings"} & data.keys():
        raise UserError(
            f"{path}: there is no [signal] model yet. Estimate one from your logs with "
            "`fieldbit fit`, or copy one from `fieldbit init DIR --example synthetic`."
        )
    return with_findings(data, path)


def with_findings(data: dict[str, Any], path: Path) -> Config:
    """The deployment in the TOML at `path`, with the findings that it names."""
    name = data.get("findings")
    config = validate(Config, data | {"findings": None}, path)
    if name is None:
        return config
    findings = _read_findings(path.parent / str(name), path)
    if findings.field.coordinates != config.field.coordinates:
        raise UserError(
            f'{path}: field.coordinates was "{findings.field.coordinates}" when this was fitted; '
            "put it back, or run `fieldbit fit` again."
        )
    field = config.field.model_copy(update={"site_effects": findings.field.site_effects})
    return config.model_copy(update={"field": field, "findings": findings})


def _read_findings(path: Path, named_in: Path) -> Findings:
    try:
        return Findings.model_validate_json(path.read_bytes())
    except (OSError, ValidationError) as error:
        problem = (
            "is missing" if isinstance(error, OSError) else "is damaged, or from a later Fieldbit"
        )
        raise UserError(
            f"{named_in}: findings: {path} {problem}; restore it, or run `fieldbit fit` again."
        ) from None
