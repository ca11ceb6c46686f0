"""A way to break off symbolic work, whose length cannot be told from the size of its input."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_due: ContextVar[Callable[[], bool] | None] = ContextVar("is_due", default=None)


class OutOfTime(BaseException):
    """Like KeyboardInterrupt, it is no error, and must pass through handlers of errors."""


@contextmanager
def deadline(is_due: Callable[[], bool]) -> Iterator[None]:
    """In this context and thread, `check_deadline` raises `OutOfTime` once `is_due()`."""
    token = _is_due.set(is_due)
    try:
        yield
    finally:
        _is_due.reset(token)


def is_overdue() -> bool:
    is_due = _is_due.get()
    return is_due is not None and is_due()


def check_deadline() -> None:
    if is_overdue():
        raise OutOfTime
