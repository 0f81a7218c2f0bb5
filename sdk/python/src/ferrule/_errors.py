from typing import Any

from ._types import Action


class FerruleError(Exception):
    """Base of this package's errors."""

    def __reduce__(self) -> tuple[Any, ...]:
        # The default calls __init__ with the message alone, so these could not leave a process pool.
        return type(self).__new__, (type(self), *self.args), self.__dict__


class ConfigurationError(FerruleError, ValueError):
    """The gate's address or a setting is missing or unusable."""


class NotRun(FerruleError):
    """The function did not run."""


class InvalidArguments(NotRun):
    """The call cannot be sent as strict JSON within the limits."""


class GateUnavailable(NotRun):
    """The gate gave no answer in time, was overloaded, or gave an answer that makes no sense."""


class RequestRejected(NotRun):
    """The gate turned the request itself away, for example for a wrong token."""

    def __init__(self, status: int, code: str | None, message: str, request_id: str | None) -> None:
        super().__init__(f"The gate answered {status}: {message}")
        self.status = status
        self.code = code
        self.request_id = request_id


class Refused(NotRun):
    """The policy or an approver said no, or the request for approval expired."""

    def __init__(self, action: Action) -> None:
        super().__init__(f"{action.tool} was refused ({action.reason_code}): {action.reason}")
        self.action = action
        self.reason_code = action.reason_code
        self.reason = action.reason


class ApprovalTimeout(NotRun):
    """Nobody has decided yet. The request stays open, and the same call made again joins it."""

    def __init__(self, action: Action) -> None:
        super().__init__(
            f"{action.tool} has not run: it still waits for approval {action.approval_token}. "
            "Make the same call again later."
        )
        self.action = action


class StartConflict(NotRun):
    """The call was admitted but could not start: its arguments changed, or another caller started it."""

    def __init__(self, action: Action, why: str) -> None:
        super().__init__(f"{action.tool} was not started: {why}")
        self.action = action


class ResultError(FerruleError):
    """The function ran, but its result is not returned. Calling again would run it again."""

    def __init__(self, action: Action, what: str) -> None:
        super().__init__(f"{action.tool} ran, but its result {what}")
        self.action = action


class ResultWithheld(ResultError):
    """The gate keeps the result from the agent."""

    def __init__(self, action: Action) -> None:
        super().__init__(action, f"is withheld: {action.reason}")
        self.reason = action.reason


class ResultNotReported(ResultError):
    """The gate has not inspected the result. It is in `unchecked_result`, which is not for the model."""

    def __init__(self, action: Action, why: str, result: object) -> None:
        super().__init__(action, f"was not inspected: {why}")
        self.unchecked_result = result
