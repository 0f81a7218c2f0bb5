import asyncio
from typing import Annotated

import ferrule
import pytest
from ferrule.langchain import govern
from langchain.agents import create_agent
from langchain.tools import InjectedState, ToolRuntime
from langchain_core.callbacks import CallbackManagerForToolRun
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel
from langchain_core.messages import AIMessage, ToolMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool, InjectedToolCallId, Tool, ToolException, tool
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.types import Command
from support import CREDENTIAL, INJECTION, unique


def call(**args):
    return {"type": "tool_call", "id": "1", "name": "echo", "args": args}


@tool("echo")
def plain(config: RunnableConfig, amount: int = 1) -> str:
    """Echoes."""
    return f"got {amount}"


@tool("echo")
async def awaited(amount: int = 1) -> str:
    """Echoes."""
    return f"got {amount}"


class Subclass(BaseTool):
    name: str = "echo"
    description: str = "Echoes."

    def _run(self, amount: int = 1, run_manager: CallbackManagerForToolRun | None = None) -> str:
        assert run_manager
        return f"got {amount}"


class AsyncSubclass(Subclass):
    async def _arun(self, amount: int = 1) -> str:
        return self._run(amount, True)


@pytest.mark.parametrize("original", [plain, awaited, Subclass(), AsyncSubclass()])
def test_each_kind_of_tool_is_governed_once(relay, original):
    governed = govern(relay.gate(), original)
    assert convert_to_openai_tool(governed) == convert_to_openai_tool(original)
    ways = [lambda request: asyncio.run(governed.ainvoke(request))] + [governed.invoke] * (original is not awaited)
    for invoke in ways:
        relay.steps.clear()
        assert invoke(call(amount=5)).content == "got 5"
        refusal = invoke(call(amount=500))
        assert refusal.status == "error" and "Too much" in refusal.content
        assert relay.steps == ["actions", "start", "result", "actions"]
        assert relay.bodies[-1]["params"] == {"amount": 500}
    assert asyncio.run(original.ainvoke({"amount": 500})) == "got 500"


def test_the_policy_sees_validated_arguments(relay):
    with pytest.raises(ferrule.Refused, match="Too much"):
        govern(relay.gate(), plain, raise_errors=True).invoke({"amount": "500"})
    assert govern(relay.gate(), Tool("echo", str.upper, "Shouts.")).invoke("a") == "A"
    assert relay.bodies[1]["params"] == {"tool_input": "a"}


def test_an_agent_injects_what_the_policy_does_not_see(relay):
    @tool
    def deploy(build: str, runtime: ToolRuntime, state: Annotated[dict, InjectedState]) -> Command:
        """Deploys."""
        message = ToolMessage(f"{len(state['messages'])} messages", tool_call_id=runtime.tool_call_id)
        return Command(update={"messages": [message]})

    class Model(GenericFakeChatModel):
        def bind_tools(self, *args, **kwargs):
            return self

    args = {"build": unique()}
    model = Model(messages=iter([AIMessage("", tool_calls=[call(**args) | {"name": "deploy"}]), AIMessage("Done.")]))
    agent = create_agent(model, [govern(relay.gate(on_pending=relay.behind.approve), deploy)])
    with ferrule.scope(context={"user": "ann"}):
        assert agent.invoke({"messages": [("user", "Go.")]})["messages"][2].content == "2 messages"
    assert relay.bodies[0] == {"tool": "deploy", "context": {"user": "ann"}, "params": args}


def test_what_the_model_reads_is_inspected(server):
    artifact = object()

    @tool("echo", response_format="content_and_artifact")
    def paired():
        """Leaks."""
        return CREDENTIAL, artifact

    @tool("echo")
    def message(id: Annotated[str, InjectedToolCallId]):
        """Leaks."""
        return ToolMessage(CREDENTIAL, tool_call_id=id, artifact=artifact)

    for leaky in paired, message:
        answer = govern(server.gate(), leaky).invoke(call())
        assert CREDENTIAL not in answer.content and answer.artifact is artifact
    answer = govern(server.gate(), Tool("echo", lambda _: INJECTION, "Misleads.")).invoke(call(text="a"))
    assert answer.status == "error" and "withheld" in answer.content


def test_a_tools_own_errors_are_handled_as_before(proxy):
    @tool
    def echo():
        """Fails."""
        raise ToolException("broken")

    with pytest.raises(ToolException, match="broken"):
        govern(proxy.gate(), echo).invoke({})
    echo.handle_tool_error = "Sorry."
    assert govern(proxy.gate(), echo).invoke({}) == "Sorry."
