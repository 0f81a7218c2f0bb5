"""A crew with a governed tool. The model is a script, so this needs no key."""

import os
from typing import Any

# CrewAI reads these as it is imported.
os.environ.update(CREWAI_DISABLE_TELEMETRY="true", CREWAI_DISABLE_VERSION_CHECK="true", CREWAI_TRACING_ENABLED="false")

from crewai import Agent, BaseLLM, Crew, Task
from crewai.tools import tool
from ferrule import Gate
from ferrule.crewai import govern


@tool
def refund(order: str, amount: int) -> str:
    """Refunds part of an order."""
    return f"Refunded {amount} on {order}"


amounts = [5000, 20]


class ScriptedModel(BaseLLM):
    def call(self, messages: Any, *args: Any, **kwargs: Any) -> str:
        if amounts:
            return f'Thought: Refund.\nAction: refund\nAction Input: {{"order": "A-17", "amount": {amounts.pop(0)}}}'
        seen = [message["content"] for message in messages if message["role"] == "assistant"]
        return "Final Answer: " + "\n".join(text.partition("Observation: ")[2] for text in seen)


clerk = Agent(
    role="Clerk",
    goal="Settle refunds",
    backstory="Works at the shop.",
    llm=ScriptedModel(model="script"),
    tools=[govern(Gate(), refund)],
)
task = Task(description="Refund order A-17.", expected_output="What happened", agent=clerk)
print(Crew(agents=[clerk], tasks=[task]).kickoff())
