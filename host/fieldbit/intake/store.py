"""Prepares a store to take a deployment's rows."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.store_identity import check_store_owner
from fieldbit.store.database import Database
from fieldbit.store.decisions import Store
from fieldbit.store.url import database_url, is_missing_file
from fieldbit_codegen.common.errors import Notice
from fieldbit_codegen.output.registry import read_registry
from fieldbit_codegen.output.samplings import read_samplings


def register_deployment(store: Store, deployment: Deployment) -> None:
    """Store the deployment's name, sensors, model, tables and samplings, which rows refer to.

    Raise UserError if the deployment does not fit the stored rows.
    """
    config, folder = deployment.config, deployment.folder
    # The database's encoding must have every character of these names.
    store.database.check_encodable("".join(deployment.sites.ids) + config.name)
    store.register_versions(config, read_registry(folder).values(), read_samplings(folder))
    store.metadata.register_sensors(deployment.sites.ids)
    store.metadata.put("name", config.name)


@contextmanager
def open_for_intake(deployment: Deployment, db: str | None) -> Iterator[Store]:
    """Open or create a deployment's store, for a command that adds to it without the service.

    `db` is the value of `--db`. Raise UserError if the store is another deployment's.
    """
    url = database_url(deployment.folder, db)
    if db and is_missing_file(url):
        message = f"{url.database} did not exist, and is a new store; is --db as `serve` has it?"
        warnings.warn(message, Notice, stacklevel=1)
    with closing(Database(url, create=True)) as database:
        database.migrate()
        store = Store(database)
        check_store_owner(store, deployment)
        register_deployment(store, deployment)
        yield store
