"""Writes a fit into `deployment.toml`, around the user's comments."""

import tomllib
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit

from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.output import findings as results
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.config.findings import FOLDER
from fieldbit_codegen.config.schema import Config, digest
from fieldbit_codegen.config.toml import FILE_NAME, FORMAT, read_source, validate
from fieldbit_codegen.model.means import Surface

_FILLER = tomlkit.items.Comment, tomlkit.items.Whitespace
_CHOSEN = ("test", "alpha", "baseline", "gain", "offset", "copula", "measured")


def save(folder: Path, fit: Fit) -> Path:
    """Gives where the old file is kept. Nothing is written unless it is valid."""
    path = folder / FILE_NAME
    document = tomlkit.parse(read_source(path).rstrip("\n") + "\n")
    document.pop("findings", None)
    document["format"] = FORMAT
    document.setdefault("name", folder.resolve().name or "deployment")
    _write_model(document, fit)

    def checked() -> Config:
        return validate(Config, tomllib.loads(tomlkit.dumps(document)), path)

    config = checked()
    for name in fit.winner.tests:
        measured = results.measurements(fit, name) | {"fingerprint": config.fingerprint(name)}
        _update(_section(document, "profiles", name), {"measured": measured})
    findings = results.findings_of(fit, checked())
    if findings:
        # Named by content, so that each backup of the TOML still finds its own.
        content = findings.model_dump_json()
        document["findings"] = kept = f"{FOLDER}/{digest(content)[:8]}.json"
        write_atomically(folder / kept, content + "\n")
    names = (path.with_name(f"{FILE_NAME}.{number}.bak") for number in count(1))
    backup = next(name for name in names if not name.exists())
    write_atomically(backup, path.read_bytes())
    write_atomically(path, tomlkit.dumps(document))
    return backup


def _write_model(document: Any, fit: Fit) -> None:
    pilot, field = fit.pilot, fit.winner.field
    _update(_section(document, "columns"), {"value": pilot.query.value, "truth": pilot.query.truth})
    from_a_file = {"mean"} if isinstance(field.mean, Surface) else set()
    settings = {"coordinates": field.coordinates} | field.model_dump(
        exclude={"site_effects", *from_a_file}
    )
    _update(_section(document, "field"), settings | {"grid": pilot.inputs.grid().model_dump()})
    if fit.signal:
        for name, hypothesis in zip(("h0", "h1"), fit.signal.signal.hypotheses, strict=True):
            _update(
                _section(document, "signal", name), hypothesis.model_dump(exclude_defaults=True)
            )
    else:  # an earlier one would not go with these profiles
        document.pop("signal", None)
    for name in pilot.slots:
        profile, users = results.profile_of(fit, name), {"nlrt", "max_table_bytes", "form"}
        settings = profile.model_dump(exclude_defaults=True, exclude=users)
        _update(
            _section(document, "profiles", name), dict.fromkeys([*settings, *_CHOSEN]) | settings
        )


def _section(document: Any, *keys: str) -> Any:
    for depth, key in enumerate(keys, 1):
        if key not in document:
            inline = isinstance(document, tomlkit.items.InlineTable)
            document[key] = tomlkit.inline_table() if inline else tomlkit.table(depth < len(keys))
        document = document[key]
    return document


def _update(table: Any, values: Mapping[str, Any]) -> None:
    """Set each key, or remove it for None. A value that is the same is left as it was written."""
    tail = _take_tail(table)
    for key, value in values.items():
        old = table.get(key)
        if value is None:
            comment = old is not None and table.value.item(key).trivia.comment
            table.pop(key, None)
            if comment:
                table.add(tomlkit.comment(f"{key}: {comment.lstrip('# ')}"))
        elif isinstance(old, tomlkit.items.Table) and isinstance(value, dict):
            _update(old, dict.fromkeys(old) | value)
        elif old is None or tomlkit.item({key: _item(value)}).unwrap()[key] != old:
            table[key] = _item(value)
    for line in tail:
        table.add(line)


def _take_tail(table: Any) -> list[Any]:
    """Removes the blank line after a table's last key, and the next section's comments."""
    body, tail = table.value.body, list[Any]()
    while isinstance(table, tomlkit.items.Table) and body and isinstance(body[-1][1], _FILLER):
        tail.insert(0, body.pop()[1])
    while tail and isinstance(tail[0], tomlkit.items.Comment):
        table.add(tail.pop(0))
    return tail


def _item(value: Any) -> Any:
    if isinstance(value, dict):
        inline = ", ".join(
            f"{key} = {tomlkit.item(_item(own)).as_string()}" for key, own in value.items()
        )
        return tomlkit.value(f"{{ {inline} }}")
    if isinstance(value, tuple):
        rows = [", ".join(map(repr, value[start : start + 8])) for start in range(0, len(value), 8)]
        return tomlkit.array(
            "[\n    " + ",\n    ".join(rows) + ",\n]" if len(rows) > 1 else f"[{rows[0]}]"
        )
    return value
