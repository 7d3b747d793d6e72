"""Talks to a running service with the operator's token."""

import ssl
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import httpx

from fieldbit.client.destination import Destination
from fieldbit_codegen.common.errors import UserError

_BATCH = 1000


class Client:
    def __init__(self, url: str, token: str, ca: Path | None = None) -> None:
        destination = Destination.parse(url, ca, need_ca=False)
        self._url = url.strip().rstrip("/")
        self._http = httpx.Client(
            headers={"Authorization": f"Bearer {token}"},
            timeout=300,
            verify=ssl.create_default_context(cadata=destination.authority or None),
            trust_env=not destination.is_loopback,
            limits=httpx.Limits(max_keepalive_connections=0),  # so there is nothing to close
        )

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            answer = self._http.request(method, self._url + path, **options)
        except httpx.HTTPError as error:
            raise UserError(
                f"Cannot reach {self._url} ({error}); is `fieldbit serve` running there?"
            ) from None
        if answer.status_code == 401:
            raise UserError(f"{self._url} refused the token; set FIELDBIT_TOKEN to the service's.")
        if answer.status_code != 200:
            raise UserError(f"{self._url}{path} answered {answer.status_code}: {answer.text[:200]}")
        return answer

    def get(self, path: str) -> Any:
        try:
            return self.request("GET", path).json()
        except ValueError:
            raise UserError(f"{self._url} is not a Fieldbit service; check --url.") from None

    def post(self, kind: str, items: Sequence[dict[str, Any]], **more: object) -> dict[str, Any]:
        """Posts "decisions" or "references". Gives the receipts of all batches, added up."""
        total: dict[str, Any] = {"stored": 0, "duplicate": 0, "rejected": []}
        for start in range(0, len(items), _BATCH):
            batch = {kind: items[start : start + _BATCH], **more}
            receipt = self.request("POST", f"/v1/{kind}", json=batch).json()
            for refusal in receipt["rejected"]:
                refusal["index"] += start
            total = {name: value + receipt[name] for name, value in total.items()}
        return total
