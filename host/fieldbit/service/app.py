"""Assembles the FastAPI application."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib import metadata

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from fieldbit.maps.completeness import NoDecisions
from fieldbit.service import schemas
from fieldbit.service.alerts.evaluator import Watch
from fieldbit.service.context import Service
from fieldbit.service.monitoring import metrics
from fieldbit.service.routes import lorawan, posts, queries
from fieldbit.service.routes.page import add_page
from fieldbit.service.settings import Settings
from fieldbit.store.database import StoreUnavailable
from fieldbit_codegen.common.errors import UserError

SETTINGS_VARIABLE = "FIELDBIT_SERVICE_SETTINGS"


class _HeadAsGet:
    """Monitors ask with HEAD. The server, which still sees that method, leaves out the body."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_head = scope.get("method") == "HEAD"
        await self.app({**scope, "method": "GET"} if is_head else scope, receive, send)


def create_app(settings: Settings) -> FastAPI:
    service = Service(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        watch = Watch(service)
        rounds = asyncio.create_task(watch.run()) if settings.alerts else None
        yield
        if rounds:
            rounds.cancel()
            await asyncio.to_thread(watch.close)
        await service.close()

    app = FastAPI(
        title="Fieldbit",
        version=metadata.version("fieldbit"),
        lifespan=lifespan,
        docs_url=None,  # both viewers load scripts from elsewhere
        redoc_url=None,
        responses={code: {"model": schemas.Problem} for code in ("4XX", 422, 503)},
        exception_handlers={UserError: _refusal, RequestValidationError: _bad_parameter},
    )
    app.state.service = service
    app.add_middleware(metrics.Timed)
    app.add_middleware(_HeadAsGet)
    app.include_router(posts.router)
    app.include_router(lorawan.router)
    app.include_router(queries.router)
    add_page(app)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """Liveness. `fieldbit_store_up` in /metrics tells of the database."""
        return {"status": "ok"}

    return app


def app_from_environment() -> FastAPI:
    """How each of several worker processes gets its application."""
    return create_app(Settings.model_validate_json(os.environ[SETTINGS_VARIABLE]))


async def _refusal(_: Request, error: UserError) -> Response:
    if isinstance(error, StoreUnavailable):  # where the database is stays in the log
        detail = "The store is unavailable, and nothing was acknowledged; try again."
        return JSONResponse({"detail": detail}, 503, {"Retry-After": "5"})
    return JSONResponse({"detail": str(error)}, 404 if isinstance(error, NoDecisions) else 422)


async def _bad_parameter(_: Request, error: RequestValidationError) -> Response:
    mistakes = (f"{mistake['loc'][-1]}: {mistake['msg']}" for mistake in error.errors())
    return JSONResponse({"detail": "; ".join(mistakes)}, 422)
