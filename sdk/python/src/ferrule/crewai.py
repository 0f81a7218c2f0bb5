"""Governed tools for CrewAI."""

import asyncio
import inspect
from dataclasses import replace
from typing import Any

from crewai.tools import BaseTool
from crewai.tools.tool_failure import ToolFailure
from pydantic import PrivateAttr

from ._errors import FerruleError, Refused
from ._gate import Gate
from ._types import Call, Params

__all__ = ["govern"]


def govern(
    gate: Gate,
    tool: BaseTool,
    *,
    name: str | None = None,
    operation: str | None = None,
    server: str | None = None,
    context: Params | None = None,
) -> BaseTool:
    """Returns a tool like this one whose calls go through the gate.

    The policy sees the tool's name, or `name`, and the validated arguments. A `FerruleError` is returned as a
    `ToolFailure`, because CrewAI calls a tool again when it raises. Results are never cached, because a hit
    would skip the gate.
    """
    settings = {field: getattr(tool, field) for field in BaseTool.model_fields}
    settings["cache_function"] = _never
    governed = GovernedTool(**settings)
    governed._gate = gate
    governed._tool = tool
    governed._call = Call(name or tool.name, operation=operation, server=server, context=context)
    return governed


class GovernedTool(BaseTool):
    _gate: Gate = PrivateAttr()
    _tool: BaseTool = PrivateAttr()
    _call: Call = PrivateAttr()

    def _run(self, *args: Any, **kwargs: Any) -> Any:
        def run() -> Any:
            result = self._tool._run(*args, **kwargs)
            return _checked(asyncio.run(result) if inspect.iscoroutine(result) else result)

        try:
            return self._gate.run(self._with(args, kwargs), run)
        except (FerruleError, _Failed) as error:
            return _failure(error)

    async def _arun(self, *args: Any, **kwargs: Any) -> Any:
        async def run() -> Any:
            return _checked(await self._tool._arun(*args, **kwargs))

        try:
            return await self._gate.arun(self._with(args, kwargs), run)
        except (FerruleError, _Failed) as error:
            return _failure(error)

    def format_output_for_agent(self, raw_result: Any) -> str:
        if isinstance(raw_result, ToolFailure):
            return raw_result.as_agent_message()
        return self._tool.format_output_for_agent(raw_result)

    def _with(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
        names = list(self.args_schema.model_fields)
        positional = {names[at] if at < len(names) else f"arg{at}": value for at, value in enumerate(args)}
        return replace(self._call, params=kwargs | positional)


class _Failed(Exception):
    """Carries a tool's own ToolFailure through the gate, so that it is recorded as a failure."""

    def __init__(self, failure: ToolFailure) -> None:
        super().__init__(failure.message)
        self.failure = failure


def _checked(result: Any) -> Any:
    if isinstance(result, ToolFailure):
        raise _Failed(result)
    return result


def _failure(error: FerruleError | _Failed) -> ToolFailure:
    if isinstance(error, _Failed):
        return error.failure
    details = {"reason_code": error.reason_code} if isinstance(error, Refused) else {}
    return ToolFailure(message=str(error), code=type(error).__name__, details=details)


def _never(_arguments: object = None, _result: object = None) -> bool:
    return False
