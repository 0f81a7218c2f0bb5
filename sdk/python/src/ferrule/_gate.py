import functools
import inspect
import math
import os
import ssl
from collections.abc import Awaitable, Callable, Collection
from typing import Any, ParamSpec, TypeVar, cast, overload

from ._errors import ConfigurationError, InvalidArguments, NotRun
from ._http import Transport
from ._protocol import Protocol, Steps
from ._types import Action, Call, Params, Ruling

P = ParamSpec("P")
T = TypeVar("T")


class Gate:
    """A Ferrule proxy or control service. It holds no connection, and threads and tasks may share it.

    Args:
        url: By default FERRULE_URL, or else CONTROL_PLANE_URL.
        token: By default FERRULE_CLIENT_TOKEN or FERRULE_API_KEY, whichever goes with the variable that gave
            the URL. A URL passed here gets no token from the environment.
        agent: By default FERRULE_AGENT. A proxy or a sidecar key needs none.
        profile: One of the policy's profiles; by default FERRULE_PROFILE.
        run_id: The run at control that calls count towards, unless a `scope` names another. A proxy takes none.
        context: Facts for the policy's rules.
        approval_timeout: Seconds that a call waits for a person. With 0 it does not wait.
        timeout: Seconds for each request.
        on_pending: Told of each request for approval that a call waits on. It must not block an event loop.
        encoder: Turns a value of a type that has no JSON form into one that has.
        ssl_context: By default the system's authorities and FERRULE_CA_FILE.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        agent: str | None = None,
        profile: str | None = None,
        run_id: str | None = None,
        context: Params | None = None,
        approval_timeout: float = 300,
        timeout: float = 10,
        on_pending: Callable[[Action], object] | None = None,
        encoder: Callable[[Any], object] | None = None,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        if not 0 < timeout <= 3600:
            raise ConfigurationError("timeout must be more than 0 and at most 3600 seconds.")
        if not 0 <= approval_timeout < math.inf:
            raise ConfigurationError("approval_timeout must be a finite number of seconds, 0 or more.")
        if inspect.iscoroutinefunction(on_pending):
            raise ConfigurationError("on_pending is not awaited, so it must be a plain function.")
        self._transport = Transport(url, token, timeout, ssl_context)
        self._protocol = Protocol(
            agent=agent or os.environ.get("FERRULE_AGENT") or None,
            profile=profile or os.environ.get("FERRULE_PROFILE") or None,
            run_id=run_id,
            context=dict(context or {}),
            approval_timeout=approval_timeout,
            on_pending=on_pending,
            encoder=encoder,
        )

    def __repr__(self) -> str:
        return f"Gate({self._transport.url!r})"

    @overload
    def govern(
        self,
        function: Callable[P, T],
        /,
        *,
        name: str | None = None,
        operation: str | None = None,
        server: str | None = None,
        context: Params | None = None,
        exclude: Collection[str] = (),
    ) -> Callable[P, T]: ...

    @overload
    def govern(
        self,
        /,
        *,
        name: str | None = None,
        operation: str | None = None,
        server: str | None = None,
        context: Params | None = None,
        exclude: Collection[str] = (),
    ) -> Callable[[Callable[P, T]], Callable[P, T]]: ...

    def govern(
        self,
        function: Callable[..., Any] | None = None,
        /,
        *,
        name: str | None = None,
        operation: str | None = None,
        server: str | None = None,
        context: Params | None = None,
        exclude: Collection[str] = (),
    ) -> Callable[..., Any]:
        """Decorates a function, plain or async, so that each call goes through `run` or `arun`.

        The policy sees the function's name, or `name`, and its arguments by name with their defaults. It does
        not see `self`, `cls`, or the parameters in `exclude`.
        """

        def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
            if not callable(function):
                raise TypeError("govern takes a function; give a tool's name as name=...")
            if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
                raise TypeError("A generator cannot be governed: its body would run after the report.")
            tool = name or getattr(function, "__name__", None)
            if not tool:
                raise TypeError("This callable has no name of its own; give it one with name=...")
            signature = inspect.signature(function)
            hidden = _hidden(signature, exclude)

            def call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
                params = _by_name(signature.bind(*args, **kwargs), hidden)
                return Call(tool, params, operation=operation, server=server, context=context)

            def governed(*args: Any, **kwargs: Any) -> Any:
                return self.run(call(args, kwargs), lambda: function(*args, **kwargs))

            async def agoverned(*args: Any, **kwargs: Any) -> Any:
                return await self.arun(call(args, kwargs), lambda: function(*args, **kwargs))

            is_async = inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)
            return functools.wraps(function)(agoverned if is_async else governed)

        return decorate if function is None else decorate(function)

    def run(self, call: Call, function: Callable[[], T]) -> T:
        """Submits the call, waits for any approval, runs the function once, and reports how it went.

        Returns its result or, if the gate masked credentials in that, the masked JSON. An exception of the
        function is reported and raised again.

        Raises:
            NotRun: The function did not run.
            ResultError: It ran, but its result is withheld or was not inspected.
        """
        if inspect.iscoroutinefunction(function):
            raise TypeError("Use arun for an async function.")
        action = self._drive(self._protocol.admit(call))
        try:
            result = function()
        except BaseException as error:
            self._drive(self._protocol.fail(action, error))
            raise
        return self._drive(self._protocol.succeed(action, result))

    async def arun(self, call: Call, function: Callable[[], Awaitable[T]]) -> T:
        """Like `run`, under asyncio. If it is cancelled before the start, the function never runs."""
        action = await self._adrive(self._protocol.admit(call))
        try:
            result = await function()
        except GeneratorExit:
            raise  # A coroutine that is being closed may not await.
        except BaseException as error:
            await self._adrive(self._protocol.fail(action, error))
            raise
        return await self._adrive(self._protocol.succeed(action, result))

    def decide(self, call: Call) -> Ruling:
        """Asks what the policy would say. This changes nothing and permits nothing."""
        return self._drive(self._protocol.decide(call))

    async def adecide(self, call: Call) -> Ruling:
        """Like `decide`, under asyncio."""
        return await self._adrive(self._protocol.decide(call))

    def _drive(self, steps: Steps[T]) -> T:
        try:
            request = next(steps)
            while True:
                try:
                    answer = self._transport.send(request)
                except NotRun as error:
                    request = steps.throw(error)
                else:
                    request = steps.send(answer)
        except StopIteration as done:
            return cast(T, done.value)

    async def _adrive(self, steps: Steps[T]) -> T:
        try:
            request = next(steps)
            while True:
                try:
                    answer = await self._transport.asend(request)
                except NotRun as error:
                    request = steps.throw(error)
                else:
                    request = steps.send(answer)
        except StopIteration as done:
            return cast(T, done.value)


def _hidden(signature: inspect.Signature, exclude: Collection[str]) -> set[str]:
    hidden = {exclude} if isinstance(exclude, str) else set(exclude)
    if unknown := hidden - signature.parameters.keys():
        raise TypeError(f"exclude names what is not a parameter: {', '.join(sorted(unknown))}")
    return hidden | ({"self", "cls"} & set(list(signature.parameters)[:1]))


def _by_name(bound: inspect.BoundArguments, hidden: set[str]) -> Params:
    bound.apply_defaults()
    params: dict[str, object] = {}
    for name, value in bound.arguments.items():
        if name in hidden:
            continue
        members = value if bound.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        if twice := params.keys() & members.keys():
            raise InvalidArguments(f"Two arguments are named {min(twice)}.")
        params.update(members)
    return params
