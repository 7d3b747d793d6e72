"""Reads a TOML file in any encoding, and explains what is wrong with it."""

import difflib
import re
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from fieldbit_codegen.common.encoding import encoding_of, read_text
from fieldbit_codegen.common.errors import Notice, UserError

FILE_NAME = "deployment.toml"
FORMAT = 2
Schema = TypeVar("Schema", bound=BaseModel)
# Pydantic locates a mistake by a list of keys. A key like <Plane> is not in the user's file: it
# names the branch of the union `Mean` that pydantic tried.
_BRANCH = re.compile(r"<(\w+)>")
_WORD_BEYOND_ASCII = re.compile(r"\S*[^\0-\x7f]\S*")


def read_source(path: Path) -> str:
    """Return a TOML file's text, whatever its encoding. No-break spaces become plain spaces."""
    try:
        return read_text(path).replace("\xa0", " ")
    except (FileNotFoundError, NotADirectoryError):
        remedy = "name a deployment's folder, or make one with `fieldbit init`"
        if path.with_name(path.name + ".txt").exists():
            remedy = f"rename {path.name}.txt, which an editor gave that ending"
        raise UserError(f"{path} does not exist; {remedy}.") from None


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file. Raise UserError if it is not valid, or is from a later release."""
    text = read_source(path)
    codec = encoding_of(path)
    # Any codec but UTF is a guess. Show the user one word that the guess affects.
    if not codec.startswith("utf") and (word := _WORD_BEYOND_ASCII.search(text)):
        message = (
            f"{path} was read as {codec}, which gives {word[0][:40]}; if that is wrong, save it "
            "as UTF-8."
        )
        warnings.warn(message, Notice, stacklevel=1)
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


def validate(
    schema: type[Schema],
    data: Any,
    path: Path,
    section: Sequence[str] = (),
    context: object = None,
) -> Schema:
    """Return `data` as an instance of `schema`, or raise UserError with a line for each mistake.

    `path` is the file that `data` came from. If `data` is only a part of that file, `section` holds
    the keys that lead to it, such as ["profiles", "roof"]. `context` goes to the schema's
    validators.
    """
    try:
        return schema.model_validate(data, context=context)
    except ValidationError as error:
        lines = []
        for mistake in error.errors():
            keys = [str(key) for key in mistake["loc"]]
            # Pydantic's keys may be ["field", "mean", "<Plane>", "x"]. "<Plane>" is the branch of a
            # union that it tried, and is not in the file. So the user is shown field.mean.x.
            keys_in_file = [key for key in keys if not _BRANCH.fullmatch(key)]
            place = ".".join([*section, *keys_in_file])
            sibling_keys = _known_keys(schema, keys[:-1])
            lines.append(f"{path}: {place}: {_explain(mistake, sibling_keys)}")
        distinct_lines = dict.fromkeys(lines)
        raise UserError("\n".join(distinct_lines)) from None


def stored_keys(schema: type[BaseModel]) -> dict[str, FieldInfo]:
    """Return a schema's fields by the keys that they have in a file."""
    return {field.alias or name: field for name, field in schema.model_fields.items()}


def _known_keys(schema: type[BaseModel], keys: Sequence[str]) -> list[str]:
    """Return the keys that a user may write in one section of a file of this `schema`.

    `keys` is the path to the section, as pydantic gives it, such as ["profiles", "roof", "nlrt"].
    """
    for key in keys:
        # Go down one level: `schema` becomes the class of the section that `key` names.
        if branch := _BRANCH.fullmatch(key):
            # Under field.mean, pydantic adds a key like "<Plane>". It names a class in `means`.
            from fieldbit_codegen.model import means

            schema = getattr(means, branch[1], schema)
        elif attribute := stored_keys(schema).get(key):
            schema = _first_schema_in(attribute.annotation) or schema
        # Any other key is a profile's name, such as "roof". `schema` is already a profile's class.
    # "survey" holds the site effects, which only `fit` writes.
    return [key for key in stored_keys(schema) if key != "survey"]


def _first_schema_in(annotation: Any) -> type[BaseModel] | None:
    """Return the first pydantic class in a type such as `dict[str, Profile]`, if it has one."""
    if hasattr(annotation, "model_fields"):
        return annotation
    for argument in get_args(annotation):
        if schema := _first_schema_in(argument):
            return schema
    return None


def _explain(mistake: Mapping[str, Any], known_keys: list[str]) -> str:
    """Put one of pydantic's errors into words for the user, with a remedy.

    `known_keys` are the keys that are allowed in the section where the mistake is.
    """
    if mistake["type"] == "extra_forbidden":
        close = difflib.get_close_matches(str(mistake["loc"][-1]).lower(), known_keys, n=1)
        remedy = f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(known_keys)}."
        return f"unknown key; {remedy}"
    if mistake["type"] == "missing":
        return "is missing; add it."
    if mistake["type"] == "value_error":
        return str(mistake["ctx"]["error"])  # the message of one of Fieldbit's own validators
    if mistake["type"] in ("model_type", "dict_type"):
        return f"must be a table, like {{ key = value }}, not {mistake['input']!r}."
    # For example, "Input should be a valid tuple" becomes "must be a list".
    expected = mistake["msg"].replace("Input should", "must").replace("a valid tuple", "a list")
    return f"{expected}, not {mistake['input']!r}."
