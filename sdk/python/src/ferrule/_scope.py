from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ._types import Params

_current: ContextVar[tuple[str | None, Params]] = ContextVar("ferrule_scope")


def current() -> tuple[str | None, Params]:
    return _current.get((None, {}))


@contextmanager
def scope(*, run_id: str | None = None, context: Params | None = None) -> Iterator[None]:
    """Gives a run and context to the calls made in the block, and in the tasks that it starts. Scopes nest."""
    outer_run_id, outer_context = current()
    token = _current.set((run_id or outer_run_id, {**outer_context, **(context or {})}))
    try:
        yield
    finally:
        _current.reset(token)
