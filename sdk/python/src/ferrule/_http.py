"""One HTTP exchange at a time, each on a connection and a thread of its own.

The thread lets one deadline cover name lookup, connecting and a slow answer, and keeps long waits for approval
out of the event loop's small default executor. A fresh connection is never found closed by a start, which
could not be repeated.
"""

import asyncio
import ipaddress
import json
import os
import re
import ssl
import threading
import time
import urllib.request
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from ._errors import ConfigurationError, GateUnavailable, RequestRejected

MAX_ANSWER_BYTES = 32 * 1024 * 1024

Answer = dict[str, Any]


@dataclass(frozen=True)
class Request:
    path: str
    body: bytes | None = None
    expect: int = 200
    held: float = 0
    """Seconds that the gate may hold the request on purpose."""
    delay: float = 0
    """Seconds to pause before sending."""


class Transport:
    def __init__(self, url: str | None, token: str | None, timeout: float, tls: ssl.SSLContext | None) -> None:
        if url is None:
            url, token = _from_environment(token)
        self.url, host = _parse(url)
        self._timeout = timeout
        self._headers = {"Content-Type": "application/json", "Accept": "application/json"}
        if token := (token or "").strip():
            if not re.fullmatch(r"[ -~]+", token):
                raise ConfigurationError("The token has characters that a header cannot carry.")
            self._headers["Authorization"] = f"Bearer {token}"
        # Assembled by hand, so that it has no handler for redirects.
        self._opener = urllib.request.OpenerDirector()
        if not _is_loopback(host):
            self._opener.add_handler(urllib.request.ProxyHandler())
        if self.url.startswith("https:"):
            self._opener.add_handler(urllib.request.HTTPSHandler(context=tls or _default_tls()))
        self._opener.add_handler(urllib.request.HTTPHandler())

    def send(self, request: Request) -> Answer:
        time.sleep(request.delay)
        limit = self._timeout + request.held
        try:
            return self._begin(request, limit).result(limit)
        except TimeoutError:
            raise self._silent(limit) from None

    async def asend(self, request: Request) -> Answer:
        await asyncio.sleep(request.delay)
        limit = self._timeout + request.held
        try:
            async with asyncio.timeout(limit):
                return await asyncio.wrap_future(self._begin(request, limit))
        except TimeoutError:
            raise self._silent(limit) from None

    def _silent(self, limit: float) -> GateUnavailable:
        return GateUnavailable(f"The gate at {self.url} did not answer within {limit:g} s.")

    def _begin(self, request: Request, limit: float) -> Future[Answer]:
        future: Future[Answer] = Future()

        def work() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(_read(request, *self._exchange(request, limit)))
                except (GateUnavailable, RequestRejected) as error:
                    future.set_exception(error)
                except Exception as error:
                    unavailable = GateUnavailable(f"The gate at {self.url} gave no answer: {error}")
                    unavailable.__cause__ = error
                    future.set_exception(unavailable)

        threading.Thread(target=work, name="ferrule", daemon=True).start()
        return future

    def _exchange(self, request: Request, limit: float) -> tuple[int, bytearray]:
        deadline = time.monotonic() + limit
        outgoing = urllib.request.Request(f"{self.url}/v1{request.path}", request.body, self._headers)
        with self._opener.open(outgoing, timeout=limit) as response:
            data = bytearray()
            while chunk := response.read1(65536):
                data += chunk
                if len(data) > MAX_ANSWER_BYTES:
                    raise GateUnavailable(f"The gate's answer is longer than {MAX_ANSWER_BYTES} bytes.")
                if time.monotonic() > deadline:
                    raise self._silent(limit)
            return response.status, data


def _read(request: Request, status: int, data: bytearray) -> Answer:
    try:
        answer = json.loads(data)
    except (ValueError, RecursionError):
        answer = None
    if status == request.expect and isinstance(answer, dict):
        return answer
    error = answer.get("error") if isinstance(answer, dict) else None
    details = error if isinstance(error, dict) else {"message": error}
    message = str(details.get("message") or "not an answer of Ferrule's API")[:1000]
    if 400 <= status < 500 and status not in (408, 429):
        raise RequestRejected(status, details.get("code"), message, details.get("request_id"))
    raise GateUnavailable(f"The gate answered {status}: {message}")


def _from_environment(token: str | None) -> tuple[str, str | None]:
    for url_name, token_name in ("FERRULE_URL", "FERRULE_CLIENT_TOKEN"), ("CONTROL_PLANE_URL", "FERRULE_API_KEY"):
        if url := os.environ.get(url_name):
            return url, os.environ.get(token_name) if token is None else token
    raise ConfigurationError("No gate is named: pass a URL, or set FERRULE_URL or CONTROL_PLANE_URL.")


def _parse(url: str) -> tuple[str, str]:
    problem = ConfigurationError("The gate's URL must be http(s)://HOST[:PORT][/PATH], with no user or query.")
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        raise problem from None
    if parts.scheme not in ("http", "https") or not parts.hostname or port == 0:
        raise problem
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise problem
    return f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/').removesuffix('/v1')}", parts.hostname


def _is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def _default_tls() -> ssl.SSLContext:
    context = ssl.create_default_context()
    if file := os.environ.get("FERRULE_CA_FILE"):
        try:
            context.load_verify_locations(file)
        except OSError as error:
            raise ConfigurationError(f"FERRULE_CA_FILE cannot be used: {error}") from error
    return context
