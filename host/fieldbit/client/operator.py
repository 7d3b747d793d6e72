"""Sends requests to a running service with the operator's token."""

import ssl
from collections.abc import Sequence
from http import HTTPStatus
from pathlib import Path
from typing import Any

import httpx

from fieldbit.client.destination import Destination
from fieldbit_codegen.common.errors import UserError

_MAX_ITEMS_PER_BATCH = 1000
_TIMEOUT_SECONDS = 300
_MAX_QUOTED_CHARACTERS = 200  # of a response's body, in an error message


class OperatorClient:
    """An HTTP client for the service's routes, which reports each failure as a UserError.

    For https it trusts the certificate in the file `ca`, or else the system's certificates.
    """

    def __init__(self, url: str, token: str, ca: Path | None = None) -> None:
        destination = Destination.parse(url, ca, is_ca_required=False)
        self._url = url.strip().rstrip("/")
        self._http = httpx.Client(
            headers={"Authorization": f"Bearer {token}"},
            timeout=_TIMEOUT_SECONDS,
            verify=ssl.create_default_context(cadata=destination.ca_certificate or None),
            # Ignore HTTP_PROXY and the like for localhost, which a proxy could not reach.
            trust_env=not destination.is_loopback,
            # No connection stays open, so the client need not be closed.
            limits=httpx.Limits(max_keepalive_connections=0),
        )

    def request(self, method: str, path: str, **httpx_options: Any) -> httpx.Response:
        """Send a request and return the response. Raise UserError unless its status is 200."""
        try:
            response = self._http.request(method, self._url + path, **httpx_options)
        except httpx.HTTPError as error:
            raise UserError(
                f"Cannot reach {self._url} ({error}); is `fieldbit serve` running there?"
            ) from None
        if response.status_code == HTTPStatus.UNAUTHORIZED:
            raise UserError(f"{self._url} refused the token; set FIELDBIT_TOKEN to the service's.")
        if response.status_code != HTTPStatus.OK:
            body = response.text[:_MAX_QUOTED_CHARACTERS]
            raise UserError(f"{self._url}{path} answered {response.status_code}: {body}")
        return response

    def get(self, path: str) -> Any:
        """Return the parsed JSON of a route."""
        try:
            return self.request("GET", path).json()
        except ValueError:
            raise UserError(f"{self._url} is not a Fieldbit service; check --url.") from None

    def post(
        self,
        kind: str,
        items: Sequence[dict[str, Any]],
        batch_size: int = _MAX_ITEMS_PER_BATCH,
        **extra_fields: object,
    ) -> dict[str, Any]:
        """Post the items in batches, and return the sum of the service's receipts for the batches.

        A receipt has the counts "stored" and "duplicate", and a list of the "rejected" items.

        `kind` is "decisions", "references" or "readings". `batch_size` may ask for smaller batches
        than usual, and `extra_fields` go into the body of each.
        The "index" of a rejected item is its position in `items`.
        """
        total: dict[str, Any] = {"stored": 0, "duplicate": 0, "rejected": []}
        batch_size = min(batch_size, _MAX_ITEMS_PER_BATCH)
        for start in range(0, len(items), batch_size):
            body = {kind: items[start : start + batch_size], **extra_fields}
            receipt = self.request("POST", f"/v1/{kind}", json=body).json()
            for rejection in receipt["rejected"]:
                rejection["index"] += start
            for key in total:
                total[key] += receipt[key]  # adds the counts, and joins the lists
        return total
