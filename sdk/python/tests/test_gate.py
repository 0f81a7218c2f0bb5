import asyncio
import dataclasses
import datetime
import inspect
import json
import pickle
import socket
import threading
from pathlib import PurePosixPath

import ferrule
import pytest
from ferrule import Call, Gate
from support import CREDENTIAL, INJECTION, POLICY, serve, unique


@pytest.fixture(params=["sync", "async"])
def run(request):
    def under_asyncio(gate, call, function):
        async def body():
            return function()

        return asyncio.run(gate.arun(call, body))

    return Gate.run if request.param == "sync" else under_asyncio


def never():
    pytest.fail("the function ran")


def deploy():
    return Call("deploy", {"build": unique()})


def test_an_allowed_call_returns_the_very_result(server, run):
    result = {"a": (1, 2)}
    assert run(server.gate(), Call("echo", {"text": "é😀"}), lambda: result) is result
    assert run(server.gate(), Call("read", server="files"), lambda: None) is None


def test_a_refusal_is_typed(server, run):
    with pytest.raises(ferrule.Refused, match="Too much") as caught:
        run(server.gate(), Call("echo", {"amount": 101}), never)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.reason_code, copy.action.outcome, str(copy)) == ("rule_denied", "HALT", str(caught.value))


def test_rules_see_operation_context_and_profile(server):
    gate = server.gate()
    assert gate.decide(Call("echo")).decision == "allow"
    assert asyncio.run(gate.adecide(Call("deploy"))).outcome == "ABSTAIN"
    assert gate.decide(Call("echo", operation="purge")).decision == "deny"
    assert server.gate(profile="locked").decide(Call("echo")).decision == "deny"
    with ferrule.scope(context={"user": "guest"}), ferrule.scope(context={"other": 1}):
        assert gate.decide(Call("echo")).decision == "deny"
        assert gate.decide(Call("echo", context={"user": "ann"})).decision == "allow"
    assert gate.decide(Call("echo")).decision == "allow"


def test_a_scope_names_the_run(tmp_path):
    with serve("control", POLICY, tmp_path) as server:
        created = server.cli("run", "create", "--agent", "tester", "--budget", '{"max_tool_calls": 1}', "--json")
        echo = server.gate().govern(lambda: 1, name="echo")
        with ferrule.scope(run_id=json.loads(created)["id"]):
            assert echo() == 1
            with pytest.raises(ferrule.Refused, match="budget_exceeded"):
                echo()
        assert echo() == 1


def test_a_call_runs_once_approved(server, run):
    seen = []

    def soon(action):
        seen.append(action.id)
        threading.Timer(0.1, server.approve, [action]).start()

    assert run(server.gate(on_pending=soon), deploy(), lambda: server.action(seen[0])["status"]) == "executing"
    assert [server.action(id)["status"] for id in seen] == ["succeeded"]


def test_a_rejection_carries_its_reason(server, run):
    gate = server.gate(on_pending=lambda a: server.cli("approval", "reject", a.approval_token, "--reason", "Friday"))
    with pytest.raises(ferrule.Refused, match="Friday") as caught:
        run(gate, deploy(), never)
    assert caught.value.reason_code == "approval_rejected"


def test_a_caller_that_gave_up_can_come_back(server):
    call = deploy()
    with pytest.raises(ferrule.ApprovalTimeout) as caught:
        server.gate(approval_timeout=0.2).run(call, never)
    server.approve(caught.value.action)
    impatient = server.gate(approval_timeout=0)
    assert impatient.run(call, lambda: 1) == 1
    with pytest.raises(ferrule.ApprovalTimeout):
        impatient.run(call, never)


def test_one_approval_starts_one_of_many_waiting_calls(server):
    call, waiting, ran = deploy(), [], []

    def pending(action):
        waiting.append(action)
        if len(waiting) == 4:
            server.approve(action)

    async def body():
        ran.append(1)

    async def main():
        gate = server.gate(on_pending=pending, approval_timeout=1)
        return await asyncio.gather(*(gate.arun(call, body) for _ in range(4)), return_exceptions=True)

    outcomes = asyncio.run(main())
    assert ran == [1]
    assert sum(isinstance(outcome, ferrule.NotRun) for outcome in outcomes) == 3


def test_arguments_that_change_while_waiting_do_not_run(server):
    hosts = [unique()]

    def meddle(action):
        hosts.append("production")
        server.approve(action)

    with pytest.raises(ferrule.StartConflict):
        server.gate(on_pending=meddle).govern(lambda hosts: never(), name="deploy")(hosts)


def test_an_exception_is_reported_and_raised_again(server, run):
    seen, error = [], KeyError("lost \ud800")

    def fail():
        raise error

    with pytest.raises(KeyError) as caught:
        run(server.gate(on_pending=lambda a: (seen.append(a.id), server.approve(a))), deploy(), fail)
    assert caught.value is error
    action = server.action(seen[0])
    assert action["status"] == "failed" and "KeyError" in action["error"]


def test_results_are_masked_or_withheld(server, run):
    masked = run(server.gate(), Call("echo"), lambda: {"key": CREDENTIAL, "n": 1})
    assert masked["n"] == 1 and CREDENTIAL not in masked["key"]
    with pytest.raises(ferrule.ResultWithheld, match="echo ran"):
        run(server.gate(), Call("echo"), lambda: INJECTION)


def test_a_wrong_token_is_rejected(server):
    with pytest.raises(ferrule.RequestRejected) as caught:
        server.gate(token="wrong").run(Call("echo"), never)
    assert caught.value.status == 401


def test_a_policy_that_changed_while_waiting_binds(tmp_path):
    policy = tmp_path / "policy.yaml"
    policy.write_text(POLICY.read_text())
    with serve("control", policy, tmp_path) as server:

        def forbid(action):
            server.approve(action)
            policy.write_text("name: tester\ndenied_tools: [deploy]\n")
            server.cli("apply", "-f", policy)

        with pytest.raises(ferrule.Refused):
            server.gate(on_pending=forbid).run(deploy(), never)


def test_cancelling_reports_a_started_call_and_drops_a_waiting_one(relay):
    async def cancel(call):
        reached = asyncio.Event()
        gate = relay.gate(on_pending=lambda _: reached.set())
        task = asyncio.create_task(gate.arun(call, lambda: reached.set() or asyncio.sleep(30)))
        await asyncio.wait_for(reached.wait(), 20)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    asyncio.run(cancel(Call("echo")))
    asyncio.run(cancel(deploy()))
    assert relay.steps == ["actions", "start", "result", "actions"]
    assert relay.bodies[2]["success"] is False


def test_the_decorator_names_the_arguments(relay):
    gate = relay.gate()

    @dataclasses.dataclass
    class Point:
        day: datetime.date

    class Service:
        @gate.govern(exclude=["db"], operation="list")
        def echo(self, db, path, *rest, limit=5, **more):
            """Words."""
            return db

        @gate.govern(name="echo")
        async def later(self, amount):
            return amount

    assert Service().echo(7, PurePosixPath("/a"), {"y", "x"}, at=Point(datetime.date(2020, 1, 2))) == 7
    params = {"path": "/a", "rest": [["x", "y"]], "limit": 5, "at": {"day": "2020-01-02"}}
    assert relay.bodies[0] == {"tool": "echo", "operation": "list", "params": params}
    assert relay.bodies[1]["params"] == params
    assert Service.echo.__doc__ == "Words." and inspect.iscoroutinefunction(Service.later)
    assert asyncio.run(Service().later(3)) == 3
    with pytest.raises(ferrule.Refused):
        asyncio.run(Service().later(300))


def test_misuse_shows_at_once(proxy):
    def generator():
        yield

    with pytest.raises(TypeError, match="generator"):
        proxy.gate().govern(generator)
    with pytest.raises(TypeError, match="typo"):
        proxy.gate().govern(never, exclude=["typo"])
    with pytest.raises(TypeError, match="name="):
        proxy.gate().govern("echo")


CYCLE = []
CYCLE.append(CYCLE)
NOT_JSON = {
    "nan": float("nan"),
    "surrogate": "\ud800",
    "repeated": {1: 0, "1": 0},
    "object": object(),
    "binary": b"\xff",
    "cycle": CYCLE,
    "large": "x" * 2**23,
}


@pytest.mark.parametrize("kind", NOT_JSON)
def test_what_is_not_json_is_neither_sent_nor_passed(relay, kind):
    with pytest.raises(ferrule.InvalidArguments):
        relay.gate().run(Call("echo", {"value": NOT_JSON[kind]}), never)
    assert relay.steps == []
    with pytest.raises(ferrule.ResultNotReported) as caught:
        relay.gate().run(Call("echo"), lambda: NOT_JSON[kind])
    assert caught.value.unchecked_result is NOT_JSON[kind]
    assert relay.behind.action(caught.value.action.id)["status"] == "succeeded"


def test_an_encoder_adds_types(proxy):
    gate = proxy.gate(encoder=lambda value: value.real)
    assert gate.decide(Call("echo", {"amount": 200 + 0j})).decision == "deny"


def test_an_unreachable_or_silent_gate_runs_nothing(run):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        gate = Gate(f"http://127.0.0.1:{port.getsockname()[1]}", timeout=0.1)
        with pytest.raises(ferrule.GateUnavailable):
            run(gate, Call("echo"), never)
        port.listen()
        with pytest.raises(ferrule.GateUnavailable):
            run(gate, Call("echo"), never)


FAULTS = {
    "lost": lambda answer: None,
    "redirect": lambda answer: (302, answer[1]),
    "overload": lambda answer: (503, b"{}"),
    "html": lambda answer: (answer[0], b"<html>"),
    "empty": lambda answer: (answer[0], b"{}"),
    "endless": lambda answer: (answer[0], answer[1] + b" " * 2**25),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("steps", [["actions"], ["actions", "start"]], ids=["submit", "start"])
def test_a_broken_answer_runs_nothing_and_is_not_retried(relay, run, steps, fault):
    relay.faults[steps[-1]] = FAULTS[fault]
    with pytest.raises(ferrule.GateUnavailable):
        run(relay.gate(), Call("echo"), never)
    assert relay.steps == steps


def test_arguments_that_change_during_the_start_do_not_run(relay):
    params = {"amount": 1}
    relay.faults["start"] = lambda answer: params.update(amount=999) or answer
    with pytest.raises(ferrule.StartConflict):
        relay.gate().run(Call("echo", params), never)
    assert relay.bodies[-1]["success"] is False


def test_waiting_survives_a_lost_answer(relay):
    relay.faults["get"] = lambda answer: relay.faults.clear()
    assert relay.gate(on_pending=relay.behind.approve).run(deploy(), lambda: 1) == 1
    assert relay.steps == ["actions", "get", "get", "start", "result"]


def test_a_lost_report_says_that_the_function_ran(relay, run):
    relay.faults["result"] = FAULTS["lost"]
    with pytest.raises(ferrule.ResultNotReported, match="echo ran") as caught:
        run(relay.gate(), Call("echo"), lambda: CREDENTIAL)
    assert not isinstance(caught.value, ferrule.NotRun) and CREDENTIAL not in repr(caught.value)
    with pytest.raises(ZeroDivisionError, match="not reported"):
        run(relay.gate(), Call("echo"), lambda: 1 / 0)


def test_a_repeated_report_never_passes_an_unmasked_result(relay):
    relay.faults["result"] = lambda answer: relay.faults.clear()
    try:
        assert CREDENTIAL not in relay.gate().run(Call("echo"), lambda: CREDENTIAL)
    except ferrule.ResultNotReported:
        pass


def test_a_start_needs_the_gates_word(relay):
    for change in {"status": "allowed"}, {"id": "another"}:
        relay.faults["start"] = lambda answer, change=change: (200, json.dumps(json.loads(answer[1]) | change).encode())
        with pytest.raises(ferrule.GateUnavailable):
            relay.gate().run(Call("echo"), never)


def test_settings_come_from_the_environment(proxy, relay, monkeypatch):
    with pytest.raises(ferrule.ConfigurationError, match="FERRULE_URL"):
        Gate()
    monkeypatch.setenv("http_proxy", relay.url)
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("CONTROL_PLANE_URL", proxy.url)
    monkeypatch.setenv("FERRULE_API_KEY", proxy.token)
    assert Gate().decide(Call("echo")).decision == "allow"
    monkeypatch.setenv("FERRULE_URL", proxy.url + "/v1/")
    for without_the_key in Gate(), Gate(proxy.url):
        with pytest.raises(ferrule.RequestRejected):
            without_the_key.decide(Call("echo"))
    monkeypatch.setenv("FERRULE_CLIENT_TOKEN", proxy.token)
    monkeypatch.setenv("FERRULE_PROFILE", "locked")
    assert Gate().decide(Call("echo")).decision == "deny"
    assert relay.steps == []


@pytest.mark.parametrize(
    "options",
    [
        {"url": "127.0.0.1:1"},
        {"url": "file:///gate"},
        {"url": "http://user:word@127.0.0.1:1"},
        {"token": "a\nb"},
        {"timeout": 0},
        {"approval_timeout": float("inf")},
    ],
)
def test_bad_settings_are_errors(proxy, options):
    with pytest.raises(ferrule.ConfigurationError):
        proxy.gate(**options)
