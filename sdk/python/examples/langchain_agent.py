"""A LangChain agent with a governed tool. The model is a script, so this needs no key."""

from typing import Any, Self

from ferrule import Gate
from ferrule.langchain import govern
from langchain.agents import create_agent
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_core.tools import tool


@tool
def refund(order: str, amount: int) -> str:
    """Refunds part of an order."""
    return f"Refunded {amount} on {order}"


class ScriptedModel(GenericFakeChatModel):
    def bind_tools(self, *args: Any, **kwargs: Any) -> Self:
        return self


def ask(amount: int) -> AIMessage:
    return AIMessage(
        "", tool_calls=[{"id": str(amount), "name": "refund", "args": {"order": "A-17", "amount": amount}}]
    )


model = ScriptedModel(messages=iter([ask(5000), ask(20), AIMessage("Done.")]))
agent = create_agent(model, [govern(Gate(), refund)])

for message in agent.invoke({"messages": [("user", "Refund order A-17.")]})["messages"]:
    if message.type == "tool":
        print(f"{message.status}: {message.content}")
