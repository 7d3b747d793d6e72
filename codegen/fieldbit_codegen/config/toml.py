"""Reads a TOML file, however it was saved, and explains what is wrong with it."""

import difflib
import re
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from fieldbit_codegen.common.encoding import encoding_of, read_text
from fieldbit_codegen.common.errors import Notice, UserError

FILE_NAME = "deployment.toml"
FORMAT = 2
Model = TypeVar("Model", bound=BaseModel)


def read_source(path: Path) -> str:
    """The TOML in any encoding, with plain spaces for the no-break ones that pasting brings."""
    try:
        return read_text(path).replace("\xa0", " ")
    except (FileNotFoundError, NotADirectoryError):
        remedy = "name a deployment's folder, or make one with `fieldbit init`"
        if path.with_name(path.name + ".txt").exists():
            remedy = f"rename {path.name}.txt, which an editor gave that ending"
        raise UserError(f"{path} does not exist; {remedy}.") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_source(path)
    codec = encoding_of(path)
    if not codec.startswith("utf") and (foreign := re.search(r"\S*[^\0-\x7f]\S*", text)):
        message = (
            f"{path} was read as {codec}, which gives {foreign[0][:40]}; if that is wrong, save it "
            "as UTF-8."
        )
        warnings.warn(message, Notice, 1)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UserError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, and numbers a "
            "decimal point."
        ) from None
    version = data.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise UserError(f"{path}: format = {version} is from a later Fieldbit; upgrade Fieldbit.")
    return data


def validate(model: type[Model], data: Any, path: Path) -> Model:
    """`data` as a `model`, or a UserError with a line for each mistake in it."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        lines = []
        for mistake in error.errors():
            # A key like <Plane> is not the user's, but names the branch of a union.
            keys = [str(key) for key in mistake["loc"]]
            place = ".".join(key for key in keys if not re.fullmatch(r"<\w+>", key))
            lines.append(f"{path}: {place}: {_explain(mistake, _known_keys(model, keys[:-1]))}")
        raise UserError("\n".join(dict.fromkeys(lines))) from None


def _known_keys(model: Any, keys: Sequence[str]) -> list[str]:
    for key in keys:
        if key.startswith("<"):
            from fieldbit_codegen.model import means

            model = getattr(means, key.strip("<>"), model)
        field = model.model_fields.get(key)
        if field is not None:  # otherwise the key is a profile's name
            options = (field.annotation, *get_args(field.annotation))
            model = next((option for option in options if hasattr(option, "model_fields")), model)
    return [key for key in model.model_fields if key != "site_effects"]  # which only `fit` writes


def _explain(mistake: Mapping[str, Any], known: list[str]) -> str:
    if mistake["type"] == "extra_forbidden":
        close = difflib.get_close_matches(str(mistake["loc"][-1]).lower(), known, n=1)
        remedy = f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known)}."
        return f"unknown key; {remedy}"
    if mistake["type"] == "missing":
        return "is missing; add it."
    if mistake["type"] == "value_error":
        return str(mistake["ctx"]["error"])
    if mistake["type"] in ("model_type", "dict_type"):
        return f"must be a table, like {{ key = value }}, not {mistake['input']!r}."
    wanted = mistake["msg"].replace("Input should", "must").replace("a valid tuple", "a list")
    return f"{wanted}, not {mistake['input']!r}."
