"""Puts Python functions behind a Ferrule policy."""

from ._errors import (
    ApprovalTimeout,
    ConfigurationError,
    FerruleError,
    GateUnavailable,
    InvalidArguments,
    NotRun,
    Refused,
    RequestRejected,
    ResultError,
    ResultNotReported,
    ResultWithheld,
    StartConflict,
)
from ._gate import Gate
from ._scope import scope
from ._types import Action, Call, Ruling

__all__ = [
    "Action",
    "ApprovalTimeout",
    "Call",
    "ConfigurationError",
    "FerruleError",
    "Gate",
    "GateUnavailable",
    "InvalidArguments",
    "NotRun",
    "Refused",
    "RequestRejected",
    "ResultError",
    "ResultNotReported",
    "ResultWithheld",
    "Ruling",
    "StartConflict",
    "scope",
]
