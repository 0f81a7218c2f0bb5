"""Runs schemathesis against the control that scripts/test-api has started.

A generated id names nothing, so most requests get the ids of real things put in. Those are made anew for each
operation that writes, since it may end or delete them.
"""

import os
import random
import re
import sys
from collections import Counter
from functools import cached_property
from itertools import count
from pathlib import Path

import hypothesis
import requests
import schemathesis
from hypothesis.errors import Unsatisfiable
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.core.failures import FailureGroup
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

SEED = 1
REAL_SHARE = 0.85
CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]
EXCLUDED = {
    "POST /v1/webhooks": "control would call the generated URL",
    "GET /v1/events": "an endless stream",
    "GET /v1/runs/{run_id}/events": "an endless stream",
    "GET /v1/sidecars/{sidecar_id}/watch": "an endless stream",
    "GET /v1/sidecars/{sidecar_id}/approvals/{approval_id}": "a long poll",
    "POST /v1/jobs/claim": "a long poll",
}
POLICY = "allowed_tools: [echo]\napproval_required: [deploy]\n"
SCORE = {"scorer": "exact", "status": "passed", "score": 1, "reason": "Equal"}
WORKFLOW = "steps: [{id: first, type: tool, config: {tool_name: echo}}]\n"

URL, LOG, EXAMPLES, PATTERN = sys.argv[1:]
ADMIN_KEY = os.environ["FERRULE_ADMIN_KEY"]
session = requests.Session()
session.trust_env = False
serials = count(1)


@schemathesis.serializer("application/jsonl")
def json_lines(_, value):
    return value if isinstance(value, bytes) else str(value).encode(errors="replace")


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def send(path, body=None, key=ADMIN_KEY):
    answer = session.request("GET" if body is None else "POST", URL + path, json=body, headers=bearer(key), timeout=30)
    if not answer.ok:
        sys.exit(f"Could not set up: {path} answered {answer.status_code} {answer.text}\n{Path(LOG).read_text()}")
    return answer.json()


def new_name():
    return f"thing-{next(serials)}"


def made(path, body=lambda things: {"name": new_name()}):
    return cached_property(lambda things: send(path, body(things))["id"])


class Things:
    """Each attribute is named after the parameter or field that it fills, and is made when first asked for."""

    def __init__(self, role, path):
        self._role, self._path = role, path

    agent_id = made("/v1/registry/agents", lambda _: {"source": f"name: {new_name()}\ndefault_model: gpt-4o\n{POLICY}"})
    policy_id = made("/v1/policies", lambda _: {"source": f"name: {new_name()}\n{POLICY}"})
    workflow_id = made("/v1/workflows", lambda it: {"source": f"name: {new_name()}\nagent: {it._name}\n{WORKFLOW}"})
    mcp_server_id = made("/v1/registry/mcp-servers")
    prompt_id = made("/v1/registry/prompts")
    tool_id = made("/v1/registry/tools")
    project_id = made("/v1/projects")
    workspace_id = made("/v1/workspaces")
    # Spare ones: the keys in use are never revoked, nor their tenant's limits lowered.
    key_id = made("/v1/api-keys", lambda _: {"role": "viewer"})
    tenant_id = made("/v1/tenants")
    eval_id = made("/v1/evals", lambda it: it._eval())
    other_eval_id = made("/v1/evals", lambda it: it._eval())
    other_run_id = made("/v1/runs", lambda it: {"agent_id": it.agent_id})
    parent_run_id = property(lambda it: it.other_run_id)
    suggestion_id = made(
        "/v1/harness-suggestions",
        lambda it: {"eval_id": it.eval_id, "title": "Deny", "evidence": "None", "patch": {"denied_tools": ["erase"]}},
    )
    agent = property(lambda it: it._name)
    workflow_run_id = property(lambda it: it.run_id)
    challenger_version_id = property(lambda it: it.agent_version_id)
    tool = tool_name = "echo"
    step_id = place = "first"
    claim_id = "c" * 32
    request_hash = "0" * 64

    @cached_property
    def _name(self):
        return send(f"/v1/registry/agents/{self.agent_id}")["name"]

    @cached_property
    def _key(self):
        return ADMIN_KEY if self._role == "admin" else self._new_key(self._role)

    def _new_key(self, role):
        agent = {"agent": self.agent_id} if role == "sidecar" else {}
        return send("/v1/api-keys", {"role": role, **agent})["key"]

    def _eval(self):
        trial = {"agent_version_id": self.agent_version_id, "reserved": True}
        run = send("/v1/runs", {"agent_id": self.agent_id, "input": {"task": "Say hello."}, "eval": trial})["id"]
        send(f"/v1/runs/{run}/cancel", {})
        return {
            "agent_version_id": self.agent_version_id,
            "suite": "suite",
            "suite_hash": self.request_hash,
            "harness": {},
            "min_pass_rate": 0.5,
            "mock": False,
            "partial": False,
            "trials": [{"task_id": "task", "run_id": run, "scores": [SCORE]}],
        }

    @property
    def source(self):
        name = f"name: {new_name()}\n" if "{" not in self._path else ""
        return name + (f"agent: {self._name}\n{WORKFLOW}" if "workflows" in self._path else POLICY)

    @cached_property
    def agent_version_id(self):
        return send(f"/v1/registry/agents/{self.agent_id}/versions")["versions"][0]["id"]

    @cached_property
    def run_id(self):
        if self._path.startswith("/v1/workflow-runs") or self._path.endswith("/children"):
            return send("/v1/workflow-runs", {"workflow_id": self.workflow_id, "input": {}})["id"]
        if self._role == "worker" or self._path.endswith(("/replay", "/resume")):
            run = send("/v1/runs", {"agent_id": self.agent_id, "input": {"task": "Say hello."}})["id"]
            if self._role != "worker":
                send(f"/v1/runs/{run}/cancel", {})
            return run
        run = send("/v1/runs", {"agent_id": self.agent_id})["id"]
        send(f"/v1/runs/{run}/check-tool", {"tool_name": "echo"})
        return run

    @cached_property
    def lease_id(self):
        if self._role != "worker":
            return None
        claim = {"worker": "worker", "capacity": 1, "lease_ms": 300_000, "only_run": self.run_id}
        return send("/v1/jobs/claim", claim, self._key)["jobs"][0]["lease_id"]

    @cached_property
    def execution_id(self):
        attempt = {"lease_id": self.lease_id, "body": {"step_id": "first", "step_type": "tool", "attempt": 1}}
        return send(f"/v1/workflow-runs/{self.run_id}/executions", attempt, self._key)["id"]

    @cached_property
    def sidecar_id(self):
        sidecar = f"{next(serials):032x}"
        key = self._new_key("sidecar") if self._role == "admin" else self._key
        attach = {"agent": self.agent_id, "host": "host", "version": "1", "sidecar_id": sidecar}
        send("/v1/sidecars", {**attach, "run_id": self.run_id, "lease_id": self.lease_id}, key)
        return sidecar

    def _act(self, tool, **params):
        return send("/v1/actions", {"agent_id": self.agent_id, "tool": tool, "params": params})

    @cached_property
    def action_id(self):
        action = self._act("deploy" if self._path.endswith("/approval") else "echo")["id"]
        if self._path.endswith("/result"):
            send(f"/v1/actions/{action}/start", {})
        return action

    @cached_property
    def approval_id(self):
        if self._role == "admin":
            self._act("deploy")
        else:
            claim = {"claim_id": self.claim_id, "request_hash": self.request_hash, "expires_in_ms": 300_000}
            call = {"method": "tools/call", "server": "server", "tool": "deploy", "arguments": {}, "reason": "Rule"}
            send(f"/v1/sidecars/{self.sidecar_id}/approvals", claim | call, self._key)
        return send(f"/v1/approvals?agent_id={self.agent_id}")["approvals"][0]["id"]

    @cached_property
    def threat_id(self):
        self._act("echo", path="../../../secrets.txt", code="eval(input())")
        return next((threat["id"] for threat in send("/v1/security/threats")["threats"]), "none")


def put_in(things, value, dice):
    if isinstance(value, list):
        return [put_in(things, item, dice) for item in value]
    # The schemas let an integer be written as `2.0` and have any size, and control does not.
    if type(value) in (int, float) and value % 1 == 0 and dice.random() < REAL_SHARE:
        return min(int(value), 2**64 - 1)
    if not isinstance(value, dict):
        return value
    return {
        name: getattr(things, name)
        if isinstance(item, str) and name[:1] != "_" and hasattr(Things, name) and dice.random() < REAL_SHARE
        else put_in(things, item, dice)
        for name, item in value.items()
    }


def made_acceptable(things, path, body):
    """Puts in what a route demands beyond its schema, so that the generated rest gets as far as the database."""
    if re.fullmatch(r"/v1/(policies|workflows|registry/[a-z-]+)(/\{\w+\}/versions)?", path):
        return {name: body[name] for name in ("changelog", "description") if name in body} | {"source": things.source}
    if path in ("/v1/projects", "/v1/tenants", "/v1/workspaces"):
        return body | {"name": new_name()}
    if path == "/v1/jobs/heartbeat":
        return body | {"lease_ms": 300_000}
    if path == "/v1/harness-suggestions":
        return body | {"patch": {"denied_tools": ["erase"]}}
    if path.endswith("/report"):
        return body | {"serial": next(serials), "is_last": False}
    if path == "/v1/evals":
        return body | {name: value for name, value in things._eval().items() if name not in ("suite_hash", "harness")}
    return body


def generate(operation, mode):
    cases = []

    @hypothesis.seed(SEED)
    @hypothesis.settings(
        max_examples=int(EXAMPLES),
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(operation.as_strategy(generation_mode=mode))
    def collect(case):
        cases.append(case)

    try:
        collect()
    except Unsatisfiable:
        if mode == GenerationMode.POSITIVE:
            raise
    return cases


def can_be_invalid(operation):
    """Any text is a valid path parameter or header."""
    return bool(list(operation.query) or list(operation.body))


def roles_for(operation):
    """An admin where one may call, and the machines' roles on the routes that are theirs or that write."""
    roles = operation.definition.raw.get("x-roles", ["admin"])
    if "admin" in roles and operation.method.upper() == "GET":
        return ["admin"]
    return [role for role in ("admin", "sidecar", "worker") if role in roles]


def attempt(case, things, dice):
    """Returns the status, and a description of each fault by its title."""
    path = put_in(things, dict(case.path_parameters or {}), dice)
    if case.method.upper() != "GET":
        path |= {name: getattr(things, name) for name in ("key_id", "tenant_id") if name in path}
    query = put_in(things, dict(case.query or {}), dice)
    # It would make a long poll of the request.
    query.pop("wait_seconds", None)
    body = put_in(things, case.body, dice)
    if isinstance(body, dict) and case.method.upper() == "POST" and dice.random() < 0.5:
        body = made_acceptable(things, case.operation.path, body)
    real = case.operation.Case(
        path_parameters=path,
        query=query,
        headers={name: value for name, value in (case.headers or {}).items() if name.lower() != "authorization"},
        body=body,
        media_type=case.media_type,
    )
    logged = Path(LOG).stat().st_size
    try:
        response = real.call(
            base_url=URL, session=session, headers=bearer(things._key), timeout=15, allow_redirects=False
        )
        real.validate_response(response, checks=CHECKS)
        faults = {}
    except FailureGroup as group:
        faults = {failure.title: f"{failure.message[:600]}\n{response.text[:300]}" for failure in group.exceptions}
    except requests.RequestException as error:
        response, faults = None, {"No whole answer": str(error)}
    if response is not None and response.status_code in (401, 429):
        faults["The key was refused, so nothing was tested"] = response.text
    if faults:
        log = Path(LOG).read_bytes()[logged:].decode(errors="replace")
        sent = f"path {path!a}, query {query!a}, headers {dict(real.headers)!a}, body {ascii(real.body)[:1500]}"
        faults = {title: f"{sent}\n{text}\ncontrol's log: {log}" for title, text in faults.items()}
    return None if response is None else response.status_code, faults


def main():
    schema = schemathesis.openapi.from_dict(send("/api-docs/openapi.json"))
    operations = {result.ok().label: result.ok() for result in schema.get_all_operations()}
    if gone := EXCLUDED.keys() - operations.keys():
        sys.exit(f"These excluded operations are no longer in the document: {sorted(gone)}")
    chosen = [it for label, it in operations.items() if label not in EXCLUDED and re.search(PATTERN, label)]
    if not chosen:
        sys.exit(f"No operation matches {PATTERN}.")
    statuses, seen, succeeded, for_reading = Counter(), set(), set(), {}
    for operation in chosen:
        cases = generate(operation, GenerationMode.POSITIVE)
        if can_be_invalid(operation):
            cases += generate(operation, GenerationMode.NEGATIVE)
        for role in roles_for(operation):
            things, dice = Things(role, operation.path), random.Random(f"{SEED} {operation.label}")
            if operation.method.upper() == "GET":
                things = for_reading.setdefault((role, operation.definition.raw["tags"][0]), things)
            for case in cases:
                status, faults = attempt(case, things, dice)
                statuses[f"{status // 100}xx" if status else "unanswered"] += 1
                if status and status < 300:
                    succeeded.add(operation.label)
                for title, text in faults.items():
                    if (operation.label, title) not in seen:
                        seen.add((operation.label, title))
                        print(f"FAULT {operation.label} as {role}: {title} ({status})\n{text}", flush=True)
    if never := [it.label for it in chosen if it.label not in succeeded]:
        print("Only refusals were seen from:", *never, sep="\n  ")
    print(f"{len(chosen)} operations, {statuses.total()} cases {dict(sorted(statuses.items()))}, {len(seen)} faults")
    sys.exit(bool(seen))


main()
