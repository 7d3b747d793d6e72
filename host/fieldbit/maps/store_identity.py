"""Checks that a store belongs to this deployment.

A store can differ from the deployment in four ways: "name", "secret", "sites" and "tables".
`Mismatches` has a description for the user under each of those keys that applies. Any one mismatch
can have an innocent cause, so it usually takes two for the store to be refused.

The boards' keys come from the deployment's *secret*. Once a service has used a store, the store's
metadata holds a fingerprint of that secret under "secret", and the deployment's name under "name".
"""

import warnings

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.state import credentials
from fieldbit.store.decisions import Store
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.output.registry import find_record, read_registry

_ADOPT_COMMAND = "fieldbit serve --adopt-store"
# These are descriptions for the user, under the keys "name", "secret", "sites" and "tables".
Mismatches = dict[str, str]


def check_store_owner(store: Store, deployment: Deployment) -> None:
    """Raise UserError if the store clearly belongs to another deployment.

    That takes two mismatches, and a single mismatch gives at most a warning. Also raise UserError
    if the store has another schedule or other coordinates, since its rows would be misread.
    """
    store.check_compatible(deployment.config)
    mismatches = _find_mismatches(store, deployment)
    if len(mismatches) > 1:
        raise _foreign_store_error(store, mismatches)
    _warn_of_mismatches(store, mismatches)


def claim_store(store: Store, deployment: Deployment, adopt: bool) -> None:
    """Check the store as a service starts, and record the fingerprint of the deployment's secret.

    With `adopt`, a store that seems to be another deployment's is accepted too.
    """
    store.check_compatible(deployment.config)
    # Commands may have put references and readings in a store that no service has used yet.
    has_been_served = "secret" in store.metadata.read() or store.latest_window() is not None
    if not adopt and not has_been_served:
        check_store_owner(store, deployment)
    elif not adopt and not store.is_empty():
        _check_owner_strictly(store, deployment)
    store.metadata.put("secret", credentials.read_or_create_keys(deployment.folder).fingerprint)


def _check_owner_strictly(store: Store, deployment: Deployment) -> None:
    """Raise UserError if the store seems to be another deployment's, or the secret is wrong.

    A service must know the boards' keys. So the deployment's folder must have a secret, and it must
    match the store's fingerprint. This check is for a service that is starting.
    """
    mismatches = _find_mismatches(store, deployment)
    # If the store has no fingerprint of a secret, a mismatch of the sites is enough to refuse it.
    are_sites_enough = "sites" in mismatches and "secret" not in store.metadata.read()
    if len(mismatches) > 1 or are_sites_enough:
        raise _foreign_store_error(store, mismatches)
    keys_path = credentials.keys_path(deployment.folder)
    if not keys_path.exists() or "secret" in mismatches:
        fault = "is not the one that it was served with" if keys_path.exists() else "is missing"
        raise UserError(
            f"The store {store.database.name} holds data, and {keys_path} {fault}, so every "
            "board would be locked out. Restore secrets/ from a backup, or name this "
            "deployment's own store with --db. If the secrets are lost, run "
            f"`{_ADOPT_COMMAND}` once, and flash every board again."
        )
    _warn_of_mismatches(store, mismatches)


def _warn_of_mismatches(store: Store, mismatches: Mismatches) -> None:
    """Warn of each mismatch, except that of the name, since a deployment may be renamed."""
    for kind, description in mismatches.items():
        if kind != "name":
            message = f"is {store.database.name} this deployment's? For one, {description}."
            warnings.warn(message, Notice, stacklevel=1)


def _foreign_store_error(store: Store, mismatches: Mismatches) -> UserError:
    """Return the error that refuses another deployment's store, and lists the mismatches."""
    return UserError(
        f"The store {store.database.name} seems to be another deployment's: "
        f"{'; '.join(mismatches.values())}. Name the right one with --db. If it is this one's "
        f"after all, run `{_ADOPT_COMMAND}` once."
    )


def _find_mismatches(store: Store, deployment: Deployment) -> Mismatches:
    """Return the ways in which the store differs from the deployment. An empty store has none."""
    if store.is_empty():
        return {}
    metadata = store.metadata.read()
    mismatches = {}
    if "name" in metadata and metadata["name"] != deployment.config.name:
        mismatches["name"] = f"it was served as {metadata['name']!r}"
    has_fingerprint = "secret" in metadata
    may_compare_secrets = has_fingerprint and credentials.keys_path(deployment.folder).exists()
    if may_compare_secrets:
        folder_fingerprint = credentials.read_or_create_keys(deployment.folder).fingerprint
        if folder_fingerprint != metadata["secret"]:
            mismatches["secret"] = "its boards have other keys"
    # Next compare the sites and the tables ids of the stored decisions. The tables ids are weaker
    # evidence than the secret, so they count only if the store has no fingerprint.
    return mismatches | _mismatches_in_decisions(
        store, deployment, check_tables=not has_fingerprint
    )


def _mismatches_in_decisions(
    store: Store, deployment: Deployment, check_tables: bool
) -> Mismatches:
    """Compare each sensor's newest decision with the deployment's sites and tables.

    The sites are a mismatch only if none of those decisions has its sensor's site in sensors.csv.
    The tables are a mismatch only if none of the decisions comes from tables that were built in
    this folder. The tables are compared only with `check_tables`. In a store with no decisions, the
    sensors' newest readings give the sites.
    """
    # A sensor's contact holds the window of its newest decision.
    newest = store.find([(contact.window, contact.sensor) for contact in store.contacts().values()])
    sites = {(sensor, x, y) for sensor, x, y, _ in deployment.sites.rows()}
    # The registry has a record of each set of tables that was built in this folder.
    records = read_registry(deployment.folder) if check_tables else {}
    rows = newest or store.readings.newest().values()
    mismatches = {}
    if rows and not any((row.sensor, row.x, row.y) in sites for row in rows):
        mismatches["sites"] = "none of its sensors stands where sensors.csv has it"
    if newest and records and not any(find_record(records, decision.tables) for decision in newest):
        mismatches["tables"] = "none of its boards runs tables from this folder"
    return mismatches
