"""The store's own copy of all that gives a bit its meaning."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import decisions, documents, last_contacts
from fieldbit_codegen.config.schema import digest
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.output.registry import TablesRecord, find_record


@dataclass(frozen=True)
class ModelVersions:
    tables: dict[str, TablesRecord]
    models: dict[str, FieldModel]
    thresholds: dict[str, float]  # what was taken for tables whose record does not say

    def built_for(self, record: TablesRecord) -> float | None:
        """The field's threshold that a bit from these tables speaks of."""
        own = record.built_for
        return self.thresholds.get(record.tables) if own is None else own


@lru_cache(maxsize=4)
def model_id(field: FieldModel) -> str:
    return digest(_model_json(field))[:8]


def _model_json(field: FieldModel) -> str:
    absent = (
        set() if field.site_effects else {"site_effects"}
    )  # so that a model without one keeps its id
    return field.model_dump_json(include=FieldModel.model_fields.keys() - absent)


_READERS: Mapping[str, Any] = {
    "tables": TablesRecord.model_validate_json,
    "model": FieldModel.model_validate_json,
    "threshold": float,
}


class Documents:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._known: dict[tuple[str, str], Any] = {}

    def model_versions(self) -> ModelVersions:
        """Rows never change, and a survey makes them large, so each is read once."""
        found: dict[str, dict[str, Any]] = {kind: {} for kind in _READERS}
        for kind, name in self._database.rows(sa.select(documents.c.kind, documents.c.id)):
            if (kind, name) not in self._known:
                query = sa.select(documents.c.content).filter_by(kind=kind, id=name)
                self._known[kind, name] = _READERS[kind](self._database.rows(query)[0].content)
            found[kind][name] = self._known[kind, name]
        return ModelVersions(*found.values())

    def adopt(self, field: FieldModel, records: Iterable[TablesRecord]) -> None:
        rows = [("model", model_id(field), _model_json(field))]
        self._add(rows + [("tables", record.tables, record.to_json()) for record in records])
        meanings = self.model_versions()
        unsaid = [name for name, one in meanings.tables.items() if meanings.built_for(one) is None]
        if unsaid:
            last = self._last_thresholds(meanings)
            self._add([("threshold", n, repr(last.get(n, field.threshold))) for n in unsaid])

    def _last_thresholds(self, meanings: ModelVersions) -> dict[str, float]:
        """For the tables that boards run, the threshold under which their newest bit was stored."""
        fleet = last_contacts.c
        newest = (fleet.window == decisions.c.window) & (fleet.sensor == decisions.c.sensor)
        query = sa.select(decisions.c.tables, decisions.c.model).join(last_contacts, newest)
        return {
            record.tables: meanings.models[model].threshold
            for tables, model in self._database.rows(query.order_by(fleet.window, fleet.sensor))
            if (record := find_record(meanings.tables, tables))
        }

    def _add(self, rows: list[tuple[str, str, str]]) -> None:
        named = [dict(zip(documents.c.keys(), row, strict=True)) for row in sorted(rows)]
        with self._database.transaction() as connection:
            connection.execute(self._database.insert(documents).on_conflict_do_nothing(), named)
