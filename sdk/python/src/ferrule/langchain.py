"""Governed tools for LangChain and LangGraph."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from langchain_core.messages import ToolMessage
from langchain_core.tools import BaseTool, StructuredTool, Tool, ToolException
from langchain_core.tools.base import _get_runnable_config_param, _handle_tool_error

from ._errors import FerruleError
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
    raise_errors: bool = False,
) -> BaseTool:
    """Returns a copy of the tool whose calls go through the gate.

    The policy sees the tool's name, or `name`, and the validated arguments without the injected ones. A
    `FerruleError` becomes a tool message with the status "error", unless `raise_errors` is set.
    """
    call = Call(name or tool.name, operation=operation, server=server, context=context)
    guard = _Guard(gate, tool, call, raise_errors)
    copy = tool.model_copy(update={"handle_tool_error": guard.explain})
    # LangChain reads signatures to decide what to inject, so each wrapper keeps that of what it wraps.
    if isinstance(copy, StructuredTool | Tool) and type(copy) in (StructuredTool, Tool):
        copy.func = guard.plain(copy.func) if copy.func else None
        copy.coroutine = guard.awaited(copy.coroutine) if copy.coroutine else None
        return copy

    kind = type(tool)
    run, arun = guard.plain(tool._run), guard.awaited(tool._arun)

    @functools.wraps(kind._run)
    def _run(_: BaseTool, /, *args: Any, **kwargs: Any) -> Any:
        return run(*args, **kwargs)

    @functools.wraps(kind._arun)
    async def _arun(_: BaseTool, /, *args: Any, **kwargs: Any) -> Any:
        return await arun(*args, **kwargs)

    members: dict[str, Any] = {"__module__": kind.__module__, "_run": _run}
    if kind._arun is not BaseTool._arun:  # The inherited one calls _run in a thread.
        members["_arun"] = _arun
    copy.__class__ = type(kind.__name__, (kind,), members)
    return copy


class _Stopped(ToolException):
    """A FerruleError on its way to the model."""


@dataclass(frozen=True)
class _Guard:
    gate: Gate
    tool: BaseTool
    call: Call
    raise_errors: bool

    def plain(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def governed(*args: Any, **kwargs: Any) -> Any:
            output = _Output(self.tool)
            with self._for_the_model():
                call = self._call(function, args, kwargs)
                return output.join(self.gate.run(call, lambda: output.split(function(*args, **kwargs))))

        return governed

    def awaited(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        async def governed(*args: Any, **kwargs: Any) -> Any:
            output = _Output(self.tool)

            async def content() -> Any:
                return output.split(await function(*args, **kwargs))

            with self._for_the_model():
                return output.join(await self.gate.arun(self._call(function, args, kwargs), content))

        return governed

    def explain(self, error: ToolException) -> Any:
        if isinstance(error, _Stopped):
            return str(error)
        if not self.tool.handle_tool_error:
            raise error
        return _handle_tool_error(error, flag=self.tool.handle_tool_error)

    def _call(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
        params = self.tool._filter_injected_args(kwargs)
        if config := _get_runnable_config_param(function):
            params.pop(config, None)
        if args:
            names = list(self.tool.args)
            params |= {names[at] if at < len(names) else f"arg{at}": value for at, value in enumerate(args)}
        return replace(self.call, params=params)

    @contextmanager
    def _for_the_model(self) -> Iterator[None]:
        try:
            yield
        except FerruleError as error:
            if self.raise_errors:
                raise
            raise _Stopped(str(error)) from error


class _Output:
    """Takes what the model will read out of a tool's output, and puts the inspected form back."""

    def __init__(self, tool: BaseTool) -> None:
        self._paired = tool.response_format == "content_and_artifact"
        self._output: Any = None

    def split(self, output: Any) -> Any:
        self._output = output
        if self._has_artifact():
            return output[0]
        return output.content if isinstance(output, ToolMessage) else output

    def join(self, content: Any) -> Any:
        if self._has_artifact():
            return content, self._output[1]
        if isinstance(self._output, ToolMessage):
            return self._output.model_copy(update={"content": content})
        return content

    def _has_artifact(self) -> bool:
        return self._paired and isinstance(self._output, tuple) and len(self._output) == 2
