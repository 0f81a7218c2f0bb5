import asyncio

import pytest
from crewai import Agent, BaseLLM, Crew, Task
from crewai.tools import BaseTool, tool
from crewai.tools.tool_failure import ToolFailure
from ferrule.crewai import govern
from support import CREDENTIAL


@tool("echo")
def plain(amount: int) -> str:
    """Echoes."""
    return f"got {amount}"


@tool("echo")
async def awaited(amount: int) -> str:
    """Echoes."""
    return f"got {amount}"


class Subclass(BaseTool):
    name: str = "echo"
    description: str = "Echoes."

    def _run(self, amount: int) -> str:
        return f"got {amount}"


@pytest.mark.parametrize("original", [plain, awaited, Subclass()])
def test_each_kind_of_tool_is_governed(server, original):
    governed = govern(server.gate(), original)
    assert governed.formatted_description == original.formatted_description
    assert governed.run(amount=5) == governed.to_structured_tool().invoke({"amount": 5}) == "got 5"
    for refusal in governed.run(amount="500"), governed.run(500), asyncio.run(governed.arun(amount=500)):
        assert (refusal.code, refusal.details) == ("Refused", {"reason_code": "rule_denied"})


def test_async_results_are_masked(proxy):
    @tool
    async def echo() -> str:
        """Leaks."""
        return f"key {CREDENTIAL}"

    result = asyncio.run(govern(proxy.gate(), echo).arun())
    assert result.startswith("key ") and CREDENTIAL not in result


def test_a_tools_own_failure_is_recorded_as_one(relay):
    @tool
    def echo():
        """Fails."""
        return ToolFailure(message="broken")

    assert govern(relay.gate(), echo).run() == ToolFailure(message="broken")
    assert relay.bodies[-1]["success"] is False


def kickoff(governed, amounts):
    replies = [f'Thought: Go.\nAction: echo\nAction Input: {{"amount": {amount}}}' for amount in amounts]

    class Model(BaseLLM):
        def call(self, *args, **kwargs):
            return replies.pop(0) if replies else "Final Answer: Done."

    agent = Agent(role="Clerk", goal="Echo", backstory="None.", llm=Model(model="script"), tools=[governed])
    task = Task(description="Echo.", expected_output="Done.", agent=agent)
    return Crew(agents=[agent], tasks=[task], cache=True).kickoff().tasks_output[0]


def test_a_crews_cache_does_not_skip_the_gate(relay):
    kickoff(govern(relay.gate(), plain), [1, 2, 1])
    assert relay.steps.count("start") == 3


def test_a_crew_does_not_repeat_a_call_whose_report_was_lost(relay):
    relay.faults["result"] = lambda answer: None
    output = kickoff(govern(relay.gate(), plain), [1])
    assert relay.steps.count("start") == 1
    assert [record.failure.code for record in output.tool_failures] == ["ResultNotReported"]
