"""Warns of a schedule on which a newly flashed board would deliver nothing."""

import warnings

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.time_range import warn_if_not_begun
from fieldbit.store.database import StoreUnavailable
from fieldbit.store.decisions import open_existing_store
from fieldbit.store.url import DEFAULT_STORE_FILE
from fieldbit_codegen.common.errors import Notice, UserError


def warn_of_schedule(deployment: Deployment) -> None:
    """Warn if window 0 is still to come, or if the folder's store has another schedule.

    The service may use another store, so neither is an error.
    """
    warn_if_not_begun(deployment.config.window)
    if not (deployment.folder / DEFAULT_STORE_FILE).exists():
        return
    try:
        with open_existing_store(deployment.folder, db=None) as store:
            store.check_compatible(deployment.config)
    except StoreUnavailable:
        pass  # flashing does not need the store
    except UserError as error:
        warnings.warn(f"the service will refuse this board's data. {error}", Notice, stacklevel=1)
