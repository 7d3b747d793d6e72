"""The store's copy of every field model, tables record and sampling that a stored row may refer to.

With these, an old bit keeps its meaning after the deployment has been edited or fitted again.

A *tables record* tells the fusion what the bits from one set of tables mean, and its `tables` is
the tables id. Tables are *built for* one threshold of the field. A record in the oldest format does
not state that threshold, so an *assumed threshold* is stored for it. A *document* is one stored
field model, tables record, assumed threshold or sampling.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import decisions, documents, last_contacts
from fieldbit_codegen.config.schema import digest
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.output.registry import TablesRecord, find_record
from fieldbit_codegen.output.samplings import SamplingRecord

_MODEL_ID_LENGTH = 8


@dataclass(frozen=True)
class ModelVersions:
    """All the stored tables records and field models, each by its id.

    `thresholds` holds the assumed thresholds, by tables id. `samplings` holds each sampling under
    its own id, and also under the id of each tables record that is known to have it.
    """

    tables: dict[str, TablesRecord]
    models: dict[str, FieldModel]
    thresholds: dict[str, float]
    samplings: dict[str, SamplingRecord]

    def built_for(self, record: TablesRecord) -> float | None:
        """Return the field's threshold that these tables were built for, or None if unknown."""
        if record.built_for is not None:
            return record.built_for
        return self.thresholds.get(record.tables)


@lru_cache(maxsize=4)
def model_id(field: FieldModel) -> str:
    """Return the id of a field model, which is a digest of its JSON."""
    return digest(_model_json(field))[:_MODEL_ID_LENGTH]


def _model_json(field: FieldModel) -> str:
    """Return the JSON that is stored for a field model, without the fields of any subclass."""
    names = set(FieldModel.model_fields)
    if not field.site_effects:
        # A model's id is a digest of this JSON. Even `"site_effects": null` would change the ids
        # that stores already hold for models without site effects.
        names.remove("site_effects")
    return field.model_dump_json(include=names)


class _Document(NamedTuple):
    """A row of the table `documents`."""

    kind: str
    id: str
    content: str


_PARSERS: Mapping[str, Callable[[str], Any]] = {
    "tables": TablesRecord.model_validate_json,
    "model": FieldModel.model_validate_json,
    "threshold": float,
    "sampling": SamplingRecord.model_validate_json,
}


class Documents:
    """Reads and writes the table `documents`, which holds the ModelVersions.

    `_PARSERS` has a parser for each kind of document.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._cache: dict[tuple[str, str], Any] = {}  # by kind and id

    def model_versions(self) -> ModelVersions:
        """Return all the stored documents, parsed."""
        by_kind: dict[str, dict[str, Any]] = {kind: {} for kind in _PARSERS}
        for kind, document_id in self._database.rows(sa.select(documents.c.kind, documents.c.id)):
            by_kind[kind][document_id] = self._load(kind, document_id)
        return ModelVersions(
            by_kind["tables"], by_kind["model"], by_kind["threshold"], by_kind["sampling"]
        )

    def _load(self, kind: str, document_id: str) -> Any:
        """Return one parsed document.

        Documents never change, and site effects make them large, so each is read only once.
        """
        if (kind, document_id) not in self._cache:
            query = sa.select(documents.c.content).filter_by(kind=kind, id=document_id)
            content = self._database.rows(query)[0].content
            self._cache[kind, document_id] = _PARSERS[kind](content)
        return self._cache[kind, document_id]

    def register(self, field: FieldModel, records: Iterable[TablesRecord]) -> None:
        """Store a field model and tables records, unless they are stored already."""
        model = _Document(kind="model", id=model_id(field), content=_model_json(field))
        tables = [_Document("tables", record.tables, record.to_json()) for record in records]
        self._insert([model, *tables])
        self._assume_missing_thresholds(field.threshold)

    def register_samplings(self, samplings: Mapping[str, SamplingRecord]) -> None:
        """Store samplings, which are given by tables id, unless they are stored already."""
        by_id = {sampling.id: sampling for sampling in samplings.values()} | dict(samplings)
        self._insert(
            _Document("sampling", key, sampling.model_dump_json())
            for key, sampling in by_id.items()
        )

    def _assume_missing_thresholds(self, default: float) -> None:
        """Store an assumed threshold of the field for each tables record that has none.

        If a board is running the record's tables, take the newest bit from those tables. Assume the
        field's threshold at the time when that bit was stored. For all other records, assume
        `default`.
        """
        versions = self.model_versions()
        ids_without_threshold = [
            tables_id
            for tables_id, record in versions.tables.items()
            if versions.built_for(record) is None
        ]
        if ids_without_threshold:
            threshold_by_id = self._thresholds_in_use(versions)
            self._insert(
                _Document("threshold", tables_id, repr(threshold_by_id.get(tables_id, default)))
                for tables_id in ids_without_threshold
            )

    def _thresholds_in_use(self, versions: ModelVersions) -> dict[str, float]:
        """Return a threshold of the field for each tables record that a board is running.

        The result is keyed by the record's tables id. A board is running the tables of its newest
        decision, whose window is in `last_contacts`. Each decision also names the field model at
        the time when it was stored, and the threshold is taken from that model.
        """
        contact = last_contacts.c
        is_newest = (contact.window == decisions.c.window) & (contact.sensor == decisions.c.sensor)
        query = sa.select(decisions.c.tables, decisions.c.model).join(last_contacts, is_newest)
        oldest_first = query.order_by(contact.window, contact.sensor)
        thresholds = {}
        # Later rows overwrite earlier ones, so the newest bit decides.
        for tables_id, stored_model_id in self._database.rows(oldest_first):
            # Each site's cut has a tables id of its own, so several ids can lead to one record.
            if record := find_record(versions.tables, tables_id):
                thresholds[record.tables] = versions.models[stored_model_id].threshold
        return thresholds

    def _insert(self, new_documents: Iterable[_Document]) -> None:
        """Store those of the documents whose kind and id are new."""
        rows = [document._asdict() for document in sorted(new_documents)]
        with self._database.transaction() as connection:
            connection.execute(self._database.insert(documents).on_conflict_do_nothing(), rows)
