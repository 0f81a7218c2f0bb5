"""The exchanges with the gate, without I/O: each step yields requests and is sent their answers or errors."""

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar
from urllib.parse import quote

from . import _scope
from ._errors import (
    ApprovalTimeout,
    GateUnavailable,
    InvalidArguments,
    NotRun,
    Refused,
    RequestRejected,
    ResultNotReported,
    ResultWithheld,
    StartConflict,
)
from ._http import Answer, Request
from ._json import Encoder, NotJson, dump
from ._types import Action, Call, Params, Ruling

MAX_HOLD_SECONDS = 20
MAX_STARTS = 3
MAX_ERROR_CHARS = 4096
RETRY_DELAYS = (0.25, 1.0)
POLL_PAUSE = 0.05

T = TypeVar("T")
Steps = Generator[Request, Answer, T]


@dataclass(frozen=True)
class Protocol:
    agent: str | None
    profile: str | None
    run_id: str | None
    context: Params
    approval_timeout: float
    on_pending: Callable[[Action], object] | None
    encoder: Encoder | None

    def decide(self, call: Call) -> Steps[Ruling]:
        answer = yield Request("/gate/decide", self._request(call))
        if answer.get("decision") not in ("allow", "require_approval", "deny"):
            raise GateUnavailable("The gate's answer is not a ruling.")
        return Ruling(**_pick(Ruling, answer))

    def admit(self, call: Call) -> Steps[Action]:
        """Returns only once the gate has confirmed the start."""
        action = _action((yield Request("/actions", self._request(call), expect=201)))
        deadline = time.monotonic() + self.approval_timeout
        for _ in range(MAX_STARTS):
            action = yield from self._verdict(action, deadline)
            body = self._start(call, action)
            try:
                # Never repeated: if the answer is lost, the gate may have let it start.
                started = _action((yield Request(_path(action, "/start"), body)), action)
            except RequestRejected as error:
                if error.status != 409:
                    raise
                action = _action((yield from _patiently(Request(_path(action)))), action)
                if action.status == "denied":
                    raise Refused(action) from None
                if action.status != "pending_approval":
                    raise StartConflict(action, str(error)) from error
                continue
            if started.status != "executing":
                raise GateUnavailable("The gate did not confirm the start.")
            try:
                if self._start(call, action) != body:
                    raise StartConflict(started, "its arguments changed while it was starting.")
            except NotRun as error:
                yield from self.fail(started, error)
                raise
            return started
        raise StartConflict(action, f"it needed a new approval {MAX_STARTS} times.")

    def succeed(self, action: Action, result: T) -> Steps[T]:
        path = _path(action, "/result")
        try:
            body = dump({"success": True, "result": result}, self.encoder)
        except NotJson as error:
            try:
                yield Request(path, dump({"success": True}))
            except NotRun:
                pass  # The error below says all that the caller can act on.
            raise ResultNotReported(action, str(error), result) from error
        try:
            answer = yield from _patiently(Request(path, body))
            action = _action(answer, action)
            if answer.get("withheld"):
                raise ResultWithheld(action)
            if action.status != "succeeded":
                raise GateUnavailable("The gate did not confirm the result.")
        except NotRun as error:
            raise ResultNotReported(action, str(error), result) from error
        masked: T = answer.get("result", result)
        return masked

    def fail(self, action: Action, error: BaseException) -> Steps[None]:
        """Tries once, since the caller may be on its way out."""
        try:
            text = f"{type(error).__name__}: {error}"
        except Exception:
            text = type(error).__name__
        text = text[:MAX_ERROR_CHARS].encode(errors="replace").decode()
        try:
            yield Request(_path(action, "/result"), dump({"success": False, "error": text}))
        except NotRun as problem:
            error.add_note(f"This failure was not reported to Ferrule. {problem}")

    def _verdict(self, action: Action, deadline: float) -> Steps[Action]:
        announced = None
        while action.status == "pending_approval":
            if self.on_pending and action.approval_token != announced:
                announced = action.approval_token
                self.on_pending(action)
            left = deadline - time.monotonic()
            if left <= 0:
                raise ApprovalTimeout(action)
            held = math.ceil(min(left, MAX_HOLD_SECONDS))
            poll = Request(_path(action, f"?wait_seconds={held}"), held=held, delay=POLL_PAUSE)
            action = _action((yield from _patiently(poll)), action)
        if action.status == "denied":
            raise Refused(action)
        if action.status not in ("allowed", "approved"):
            raise StartConflict(action, f"its status is {action.status}.")
        return action

    def _request(self, call: Call) -> bytes:
        run_id, context = _scope.current()
        body = {
            "agent_id": self.agent,
            "run_id": run_id or self.run_id,
            "server": call.server,
            "tool": call.tool,
            "operation": call.operation,
            "context": {**self.context, **context, **(call.context or {})} or None,
            "profile": self.profile,
        }
        return self._with_params(call, {key: value for key, value in body.items() if value is not None})

    def _start(self, call: Call, action: Action) -> bytes:
        return self._with_params(call, {"version": action.version})

    def _with_params(self, call: Call, body: Params) -> bytes:
        try:
            return dump({**body, "params": call.params() if callable(call.params) else call.params}, self.encoder)
        except NotJson as error:
            raise InvalidArguments(f"{call.tool} was not run: {error}") from error


def _patiently(request: Request) -> Steps[Answer]:
    """For requests that do no harm when they arrive twice."""
    for delay in RETRY_DELAYS:
        try:
            return (yield request)
        except GateUnavailable:
            request = replace(request, delay=delay)
    return (yield request)


def _path(action: Action, rest: str = "") -> str:
    return f"/actions/{quote(action.id, safe='')}{rest}"


def _pick(kind: type[Ruling], answer: Answer) -> dict[str, Any]:
    return {field.name: answer.get(field.name) for field in fields(kind)}


def _action(answer: Answer, same_as: Action | None = None) -> Action:
    if not all(isinstance(answer.get(key), str) for key in ("id", "status")):
        raise GateUnavailable("The gate's answer is not an action.")
    if same_as and answer["id"] != same_as.id:
        raise GateUnavailable("The gate answered about another action.")
    return Action(**_pick(Action, answer))
