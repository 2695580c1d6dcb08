"""HTTP: refusals raised as psml's own errors, and patience with a service that is restarting."""

import re
import time
from typing import Any

import httpx

from psml_core.errors import InputError, PsmlError, quote

_MAY_PASS = (None, 502, 503, 504)


class ServiceError(PsmlError):
    """The service refused, or (with `status` None) could not be reached."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Transport:
    def __init__(self, url: str, token: str, patience: float) -> None:
        if not re.fullmatch(r"[!-~]+", token):
            raise InputError("the token must be one word of ASCII, as `psml user add` printed it.")
        try:
            address = httpx.URL(url)
        except (httpx.InvalidURL, UnicodeError):
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InputError(f"{quote(url)} is not an address such as http://127.0.0.1:8000.")
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"},
            # A submission compiles its model before it is answered.
            timeout=httpx.Timeout(300, connect=10),
            # A proxy cannot reach this machine's loopback, and must not see the token.
            trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),
        )
        self._where, self._patience = address.copy_with(userinfo=b""), patience
        self._has_answered = False

    def close(self) -> None:
        self._http.close()

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        """Only a service that has answered before is waited for: a wrong address fails at once."""
        deadline, pause = time.monotonic() + self._patience, 0.2
        while True:
            try:
                return self._once(method, path, **options)
            except ServiceError as error:
                # To a GET, 429 is the rate limit; to a POST it may be a quota, which lasts.
                may_pass = error.status in _MAY_PASS or (error.status, method) == (429, "GET")
                if not (may_pass and self._has_answered and time.monotonic() < deadline):
                    raise
            time.sleep(pause)
            pause = min(pause * 1.5, 2.0)

    def json(self, method: str, path: str, **options: Any) -> Any:
        response = self.request(method, path, **options)
        try:
            return response.json()
        except ValueError:
            raise self._stranger(response) from None

    def _once(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            response = self._http.request(method, path, **options)
        except httpx.RequestError as error:
            raise ServiceError(f"Cannot reach the service at {self._where}: {error}") from None
        if response.is_success:
            self._has_answered = True
            return response
        try:
            body = response.json()
            detail, field = str(body["detail"]), body.get("field")
        except (ValueError, KeyError, TypeError):
            raise self._stranger(response) from None
        self._has_answered = True
        if response.status_code in (413, 422):
            raise InputError(detail.removeprefix(f"{field}: "), field)
        raise ServiceError(detail, response.status_code)

    def _stranger(self, response: httpx.Response) -> ServiceError:
        status = response.status_code
        return ServiceError(f"{self._where} answered {status}, but not as psml does.", status)
