"""Whether a store is this deployment's. Any one sign can have an innocent cause, so they add up."""

import warnings

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.state import credentials
from fieldbit.store.decisions import Store
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.output.registry import find_record, read_registry

_ADOPT = "fieldbit serve --adopt-store"


def check_owner(store: Store, deployment: Deployment) -> None:
    """Refuse a store that is plainly another deployment's, or that this one would misread."""
    store.check(deployment.config)
    signs = _signs(store, deployment)
    if len(signs) > 1:
        raise _foreign(store, signs)
    _warn(store, signs)


def take_over(store: Store, deployment: Deployment, adopt: bool) -> None:
    """As a service starts. It is stricter, since it will write, and must know the boards' keys."""
    store.check(deployment.config)
    if not adopt and not store.is_empty():
        signs, path = _signs(store, deployment), credentials.keys_path(deployment.folder)
        if len(signs) > 1 or ("sites" in signs and "secret" not in store.metadata.read()):
            raise _foreign(store, signs)
        if not path.exists() or "secret" in signs:
            fault = "is not the one that it was served with" if path.exists() else "is missing"
            raise UserError(
                f"The store {store.database.name} has decisions, and {path} {fault}, so every "
                "board would be locked out. Restore secrets/ from a backup, or name this "
                f"deployment's own store with --db. If the secrets are lost, run `{_ADOPT}` once, "
                "and flash every board again."
            )
        _warn(store, signs)
    store.metadata.note("secret", credentials.read_keys(deployment.folder).fingerprint)


def _warn(store: Store, signs: dict[str, str]) -> None:
    for sign in signs.keys() - {"name"}:
        warnings.warn(
            f"is {store.database.name} this deployment's? For one, {signs[sign]}.", Notice, 1
        )


def _foreign(store: Store, signs: dict[str, str]) -> UserError:
    return UserError(
        f"The store {store.database.name} seems to be another deployment's: "
        f"{'; '.join(signs.values())}. Name the right one with --db. If it is this one's after "
        f"all, run `{_ADOPT}` once."
    )


def _signs(store: Store, deployment: Deployment) -> dict[str, str]:
    if store.is_empty():
        return {}
    folder, name, facts = deployment.folder, deployment.config.name, store.metadata.read()
    signs = {}
    if facts.get("name", name) != name:
        signs["name"] = f"it was served as {facts['name']!r}"
    has_keys = "secret" in facts and credentials.keys_path(folder).exists()
    if has_keys and credentials.read_keys(folder).fingerprint != facts["secret"]:
        signs["secret"] = "its boards have other keys"
    return signs | _signs_in_decisions(store, deployment, tables_too="secret" not in facts)


def _signs_in_decisions(store: Store, deployment: Deployment, tables_too: bool) -> dict[str, str]:
    newest = store.find([(c.window, c.sensor) for c in store.contacts().values()])
    listed = {(sensor, x, y) for sensor, x, y, _ in deployment.sites.rows()}
    signs = {}
    if newest and not any((d.sensor, d.x, d.y) in listed for d in newest):
        signs["sites"] = "none of its sensors stands where sensors.csv has it"
    records = read_registry(deployment.folder) if tables_too else {}
    if newest and records and not any(find_record(records, d.tables) for d in newest):
        signs["tables"] = "none of its boards runs tables from this folder"
    return signs
