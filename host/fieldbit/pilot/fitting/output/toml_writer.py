"""Writes a fit into `deployment.toml`, around the user's comments.

A `document` or `section` here is one of tomlkit's, which keep a file's comments and layout.
"""

import tomllib
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit

from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.output.findings import findings_of, fitted_profile, measured_keys
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.config.findings import FOLDER
from fieldbit_codegen.config.load import default_name
from fieldbit_codegen.config.schema import Config, digest
from fieldbit_codegen.config.toml import FILE_NAME, FORMAT, read_source, validate
from fieldbit_codegen.model.means import Surface

_COMMENT_OR_BLANK = tomlkit.items.Comment, tomlkit.items.Whitespace
# A fit removes each of these keys from a profile, unless the fit has a new value for the key.
_FITTED_KEYS = ("test", "alpha", "baseline", "gain", "offset", "copula", "measured")
# A fit never changes these keys of a profile.
_USERS_KEYS = {"nlrt", "max_table_bytes", "form"}
_NUMBERS_PER_LINE = 8


def save_fit(folder: Path, fit: Fit) -> Path | None:
    """Make a fit the deployment's model, and return the path at which the old TOML is kept.

    Nothing is written unless the new file is valid. If the fit changes no value in the TOML, the
    file is left as it is, and the result is None.
    """
    path = folder / FILE_NAME
    document = tomlkit.parse(read_source(path).rstrip("\n") + "\n")
    document.pop("findings", None)  # the name of an earlier fit's file of findings
    document["format"] = FORMAT
    document.setdefault("name", default_name(folder))
    _write_model(document, fit)

    def validated() -> Config:
        return validate(Config, tomllib.loads(tomlkit.dumps(document)), path)

    config = validated()
    # Each fitted profile gets a section `measured`, with its threshold and error rates.
    for profile in fit.winner.detectors:
        # The fingerprint identifies the settings for which these error rates hold.
        measured = measured_keys(fit, profile) | {"fingerprint": config.fingerprint(profile)}
        _update(_section(document, "profiles", profile), {"measured": measured})
    findings = findings_of(fit, validated())
    if findings:
        # The file is named by its content, so a later fit never overwrites the findings that a
        # backup of the TOML refers to.
        content = findings.model_dump_json()
        findings_file = f"{FOLDER}/{digest(content)[:8]}.json"
        document["findings"] = findings_file
        write_atomically(folder / findings_file, content + "\n")
    if tomllib.loads(tomlkit.dumps(document)) == tomllib.loads(read_source(path)):
        return None
    # Keep the old file under the first free name: deployment.toml.1.bak, .2.bak and so on.
    backups = (path.with_name(f"{FILE_NAME}.{number}.bak") for number in count(1))
    backup = next(candidate for candidate in backups if not candidate.exists())
    write_atomically(backup, path.read_bytes())
    write_atomically(path, tomlkit.dumps(document))
    return backup


def _write_model(document: Any, fit: Fit) -> None:
    """Put the fit's columns, field, signal and profiles into the document."""
    pilot, field = fit.pilot, fit.winner.field
    _update(_section(document, "columns"), pilot.columns.model_dump())

    # Site effects are saved in the findings, not here. A Surface is a mean from the user's file, so
    # the key `mean` must keep that file's name.
    unwritten_keys = (
        {"site_effects", "mean"} if isinstance(field.mean, Surface) else {"site_effects"}
    )
    field_keys = {
        "coordinates": field.coordinates,  # in a new section, this key is written first
        **field.model_dump(exclude=unwritten_keys),
        "grid": pilot.inputs.grid.model_dump(),
    }
    _update(_section(document, "field"), field_keys)

    if fit.signal_fit:
        for name, hypothesis in zip(("h0", "h1"), fit.signal_fit.signal.hypotheses, strict=True):
            keys = hypothesis.model_dump(exclude_defaults=True)
            _update(_section(document, "signal", name), keys)
    else:  # the signal of an earlier fit would not suit the new profiles
        document.pop("signal", None)

    for name in pilot.slots:
        keys = fitted_profile(fit, name).model_dump(exclude_defaults=True, exclude=_USERS_KEYS)
        # An earlier fit may have written keys that this fit does not need. None removes them.
        stale_keys = {key: None for key in _FITTED_KEYS if key not in keys}
        _update(_section(document, "profiles", name), keys | stale_keys)


def _section(document: Any, *keys: str) -> Any:
    """Return the section that the keys lead to, adding any level that is missing."""
    section = document
    for depth, key in enumerate(keys, 1):
        if key not in section:
            if isinstance(section, tomlkit.items.InlineTable):
                section[key] = tomlkit.inline_table()
            else:
                # A super table holds only other tables, and gets no [header] line of its own.
                section[key] = tomlkit.table(is_super_table=depth < len(keys))
        section = section[key]
    return section


def _update(section: Any, values: Mapping[str, Any]) -> None:
    """Set each key in a section, or remove it if its value is None.

    A value that has not changed is left as it was written. A removed key's comment stays: removing
    `gain = 2 # checked` leaves the line `# gain: checked`.
    """
    trailing_lines = _take_trailing_lines(section)
    for key, value in values.items():
        old = section.get(key)
        if value is None:
            # tomlkit keeps the comment at the end of a key's line in `trivia`.
            comment = old is not None and section.value.item(key).trivia.comment
            section.pop(key, None)
            if comment:
                section.add(tomlkit.comment(f"{key}: {comment.lstrip('# ')}"))
        elif isinstance(old, tomlkit.items.Table) and isinstance(value, dict):
            # Update a subsection in place. Each old key starts as None, so it is removed unless
            # `value` has it.
            _update(old, dict.fromkeys(old) | value)
        elif old is None or _as_read_back(value) != old:
            section[key] = _toml_value(value)
    for line in trailing_lines:
        section.add(line)


def _take_trailing_lines(section: Any) -> list[Any]:
    """Remove and return the blank line after a section's last key, and the comments after that.

    tomlkit counts a comment above the next [header] as a part of this section. A new key must go
    before such a comment, so the caller adds its keys and then puts these lines back.
    """
    if not isinstance(section, tomlkit.items.Table):
        return []
    # `body` is tomlkit's list of (key, item) pairs, which includes comments and blank lines.
    body, lines = section.value.body, list[Any]()
    while body and isinstance(body[-1][1], _COMMENT_OR_BLANK):
        lines.insert(0, body.pop()[1])
    # Put back the comments that directly follow the last key, since they belong to this section.
    while lines and isinstance(lines[0], tomlkit.items.Comment):
        section.add(lines.pop(0))
    return lines


def _as_read_back(value: Any) -> Any:
    """Return a value as it would be read from the file, where a tuple is a list."""
    return tomlkit.item({"key": _toml_value(value)}).unwrap()["key"]


def _toml_value(value: Any) -> Any:
    """Lay a value out for the file: a dict as an inline table, and a long tuple in rows."""
    if isinstance(value, dict):
        pairs = [f"{key} = {tomlkit.item(_toml_value(value[key])).as_string()}" for key in value]
        return tomlkit.value(f"{{ {', '.join(pairs)} }}")
    if isinstance(value, tuple):
        starts = range(0, len(value), _NUMBERS_PER_LINE)
        lines = [", ".join(map(repr, value[i : i + _NUMBERS_PER_LINE])) for i in starts]
        if len(lines) == 1:
            return tomlkit.array(f"[{lines[0]}]")
        return tomlkit.array("[\n    " + ",\n    ".join(lines) + ",\n]")
    return value
