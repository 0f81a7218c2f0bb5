from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

Params = Mapping[str, object]


@dataclass(frozen=True)
class Call:
    """What the gate is asked about. `params` is read again just before the start; it may be a function."""

    tool: str
    params: Params | Callable[[], Params] = field(default_factory=dict, repr=False)
    _: KW_ONLY
    operation: str | None = None
    server: str | None = None
    context: Params | None = None


@dataclass(frozen=True)
class Ruling:
    """What the policy says about a call."""

    outcome: Literal["EXECUTE", "ABSTAIN", "HALT"]
    decision: Literal["allow", "require_approval", "deny"]
    reason_code: str
    reason: str
    risk_level: str | None
    matched: list[dict[str, Any]]
    findings: list[dict[str, Any]]
    request_hash: str
    policy_hash: str
    profile_hash: str
    runtime_version: str
    provenance_id: str


@dataclass(frozen=True)
class Action(Ruling):
    """A submitted call, as the gate last described it."""

    id: str
    status: Literal["allowed", "pending_approval", "approved", "denied", "executing", "succeeded", "failed"]
    agent_id: str
    run_id: str
    step_id: str
    server: str
    tool: str
    operation: str
    params: dict[str, Any]
    """A copy with credentials masked."""
    context: dict[str, Any]
    profile: str | None
    approval_token: str | None
    """The id that `ferrule approval approve` takes. It is not a secret."""
    policy_version: str
    version: int
    error: str | None
    created_at: str
    updated_at: str
    expires_at: str | None
