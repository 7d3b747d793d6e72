"""Reads `deployment.toml`, with the findings that it names.

The file holds the user's settings and, once there is one, a model. The model is the keys that `fit`
writes: `[signal]`, `findings`, and some keys of `[field]` and of each profile.
"""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.field import FieldSection, FieldSettings
from fieldbit_codegen.config.findings import Findings
from fieldbit_codegen.config.profile import Profile, ProfileSettings
from fieldbit_codegen.config.schema import WITHOUT_MODEL, Config
from fieldbit_codegen.config.toml import FILE_NAME, FORMAT, read_toml, stored_keys, validate


def read_config(folder: Path, ignore_model: bool = False) -> Config:
    """Read a deployment's settings, and its model if it has one.

    `ignore_model` is for work that needs no model, or makes a new one. The model's keys are then
    not read, so a mistake in them raises no error.
    """
    path = folder / FILE_NAME
    data = read_toml(path)
    has_model = "signal" in data or "findings" in data
    if ignore_model or not has_model:
        settings = {"name": default_name(folder)} | _without_model(data)
        return validate(Config, settings, path, context=WITHOUT_MODEL)
    # In the TOML, `findings` is a file's name, but in a Config it is that file's content. So
    # validate the rest first, and add the content afterwards.
    config = validate(Config, data | {"findings": None}, path)
    if "findings" not in data:
        return config
    findings = _read_findings(folder / str(data["findings"]), path)
    if findings.field.coordinates != config.field.coordinates:
        raise UserError(
            f'{path}: field.coordinates was "{findings.field.coordinates}" when this was fitted; '
            "put it back, or run `fieldbit fit` again."
        )
    # The field's site effects are kept in the findings, and not in the TOML.
    config = config.with_field(site_effects=findings.field.site_effects)
    return config.model_copy(update={"findings": findings})


def default_name(folder: Path) -> str:
    """Return the name of a deployment that was given none: its folder's."""
    return folder.resolve().name or "deployment"


def _without_model(data: dict[str, Any]) -> dict[str, Any]:
    """Return the parsed TOML without the keys that `fit` writes.

    Unknown keys and malformed sections are kept, so that validation can report them.
    """
    settings = {key: data[key] for key in data if key not in ("signal", "findings", "columns")}
    # In each call, the first class has all of the section's keys, and the second only the user's.
    field = _without_fitted_keys(data.get("field", {}), FieldSection, FieldSettings)
    profiles = data.get("profiles", {})
    if isinstance(profiles, dict):
        profiles = {
            name: _without_fitted_keys(section, Profile, ProfileSettings)
            for name, section in profiles.items()
        }
    return settings | {"format": FORMAT, "field": field, "profiles": profiles}


def _without_fitted_keys(
    section: Any, full_schema: type[BaseModel], user_schema: type[BaseModel]
) -> Any:
    """Return a section without the keys that are in `full_schema` but not in `user_schema`.

    For example, `[field]` loses `kernel`, which `fit` writes, and keeps `threshold`.
    """
    if not isinstance(section, dict):
        return section  # validation will report that it is not a table
    fitted_keys = stored_keys(full_schema).keys() - stored_keys(user_schema).keys()
    return {key: value for key, value in section.items() if key not in fitted_keys}


def _read_findings(path: Path, config_path: Path) -> Findings:
    """Read the findings at `path`. An error names `config_path`, the file that refers to them."""
    try:
        return Findings.model_validate_json(path.read_bytes())
    except OSError:
        problem = "is missing"
    except ValidationError:
        problem = "is damaged, or from a later Fieldbit"
    raise UserError(
        f"{config_path}: findings: {path} {problem}; restore it, or run `fieldbit fit` again."
    )
