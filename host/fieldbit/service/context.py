"""The parts of a running service, which every route reaches through its request."""

from fastapi import Request

from fieldbit.deployment.folder import load
from fieldbit.maps.store_identity import claim_store
from fieldbit.service.auth import RateLimit
from fieldbit.service.fusion_worker import FusionWorker
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.monitoring.metrics import Metrics
from fieldbit.service.monitoring.status import Status
from fieldbit.service.reload.deployment import DeploymentReloader
from fieldbit.service.reload.secrets import Secrets
from fieldbit.service.settings import Settings
from fieldbit.store.database import Database
from fieldbit.store.decisions import Store
from fieldbit.store.url import database_url


class Service:
    """One worker process's store, current deployment, secrets, writer and fusion worker.

    Making a Service creates or migrates the store, and checks that the store belongs to the
    deployment. `reloader` has the snapshot of the deployment, `writer` makes all the writes for
    posts, and `fusion_worker` runs the fusion in a child process.
    """

    def __init__(self, settings: Settings) -> None:
        url = database_url(settings.folder, settings.db)
        self.settings = settings
        self.store = Store(Database(url, create=True))
        self.store.database.migrate()
        claim_store(self.store, load(settings.folder), settings.adopt_store)
        self.secrets = Secrets(settings.folder)
        self.reloader = DeploymentReloader(settings.folder, self.store)
        self.writer = Writer(self.store)
        self.fusion_worker = FusionWorker(url)
        self.status = Status(self.store, self.reloader, self.secrets, self.writer)
        self.metrics = Metrics(self.store, self.reloader, self.status)
        self.rate_limit = RateLimit(settings.rate_limit)

    async def close(self) -> None:
        """Finish the pending writes, end the fusion's process, and close the database."""
        self.reloader.catch_up.stop()
        await self.writer.close()
        self.fusion_worker.close()
        self.store.database.close()


def service_of(request: Request) -> Service:
    """Return the service that a request came to."""
    return request.app.state.service
