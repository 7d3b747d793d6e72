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
from fieldbit.service.alerts.evaluator import AlertEvaluator
from fieldbit.service.context import Service
from fieldbit.service.monitoring.metrics import TimingMiddleware
from fieldbit.service.routes import lorawan, posts, queries, readings, references
from fieldbit.service.routes.page import add_page
from fieldbit.service.settings import Settings
from fieldbit.store.database import StoreUnavailable
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import HOW_TO_GET_A_MODEL, NoModel

SETTINGS_VARIABLE = "FIELDBIT_SERVICE_SETTINGS"


class _HeadAsGetMiddleware:
    """Lets every GET route answer HEAD, which monitors use.

    The HTTP server still sees the method HEAD, and so leaves out the body.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":
            scope = {**scope, "method": "GET"}
        await self.app(scope, receive, send)


def create_app(settings: Settings) -> FastAPI:
    """Return the application. Raise UserError if the deployment or its store cannot be served."""
    service = Service(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        """Check the alerts while the application runs, and close the service afterwards."""
        evaluator = AlertEvaluator(service)
        alerts_task = asyncio.create_task(evaluator.run()) if settings.alerts else None
        yield
        if alerts_task:
            alerts_task.cancel()
            await asyncio.to_thread(evaluator.close)
        await service.close()

    app = FastAPI(
        title="Fieldbit",
        version=metadata.version("fieldbit"),
        lifespan=lifespan,
        docs_url=None,  # FastAPI's two API viewers would load scripts from other hosts
        redoc_url=None,
        # For the OpenAPI description: the body of every error response.
        responses={code: {"model": schemas.Problem} for code in ("4XX", 422, 503)},
        exception_handlers={
            UserError: _answer_user_error,
            RequestValidationError: _answer_bad_parameters,
        },
    )
    app.state.service = service
    app.add_middleware(TimingMiddleware)
    app.add_middleware(_HeadAsGetMiddleware)
    app.include_router(posts.router)
    app.include_router(lorawan.router)
    app.include_router(queries.router)
    app.include_router(readings.router)
    app.include_router(references.router)
    add_page(app)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """Show that the service is alive. For the database, see `fieldbit_store_up` in /metrics."""
        return {"status": "ok"}

    return app


def app_from_environment() -> FastAPI:
    """Return the application for one of several worker processes.

    The parent process has put the settings, as JSON, in the environment variable SETTINGS_VARIABLE.
    """
    return create_app(Settings.model_validate_json(os.environ[SETTINGS_VARIABLE]))


async def _answer_user_error(_: Request, error: UserError) -> Response:
    """Answer with 503 for a failed store, 404 where there is nothing to map, and otherwise 422."""
    if isinstance(error, StoreUnavailable):
        # The error's own text names the database, which a client must not learn.
        detail = "The store is unavailable, and nothing was acknowledged; try again."
        return JSONResponse({"detail": detail}, 503, {"Retry-After": "5"})
    if isinstance(error, NoModel):  # its own text names the folder
        return JSONResponse({"detail": f"There is no map yet. {HOW_TO_GET_A_MODEL}"}, 404)
    status = 404 if isinstance(error, NoDecisions) else 422
    return JSONResponse({"detail": str(error)}, status)


async def _answer_bad_parameters(_: Request, error: RequestValidationError) -> Response:
    """Answer with 422, and one line that names each invalid parameter.

    An example is "limit: Field required". A mistake's `loc` is like ("query", "limit").
    """
    mistakes = (f"{mistake['loc'][-1]}: {mistake['msg']}" for mistake in error.errors())
    return JSONResponse({"detail": "; ".join(mistakes)}, 422)
