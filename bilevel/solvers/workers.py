"""Where scenario solves run: here, on the local cores, or on a Dask cluster."""

import pickle
import threading
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from types import TracebackType
from typing import Any, Generic, Self, TypeVar

from bilevel.errors import InputError
from bilevel.solvers.dask_pool import DaskPool
from bilevel.solvers.local_pool import LocalPool
from bilevel.solvers.threads import one_thread

Item = TypeVar("Item")
Answer = TypeVar("Answer")
_SECONDS_BEFORE_STARTING = 1.5
"""Work done here before other processes are worth their start-up."""
_SECONDS_WORTH_SENDING = 0.04
_SECONDS_PER_CHUNK = 0.25
_SECONDS_BETWEEN_CALLS = 0.25


class Workers(Generic[Item, Answer]):
    """Runs `make_task(data)` on items. Each process makes the task once, and it may keep state.

    Args:
        workers: local processes; by default one per core. 1 runs everything in this process.
        scheduler: the address of a Dask scheduler, whose workers then do all the solves.
        while_waiting: called several times a second; it may raise to stop.

    What a task raises in a worker is raised here as it is. Workers that die raise
    `WorkersLostError`.
    """

    def __init__(
        self,
        make_task: Callable[[Any], Callable[[Item], Answer]],
        data: Any,
        workers: int | None,
        scheduler: str | None,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"workers is {workers}; it must be at least 1")
        self.task = make_task(data)
        self._recipe, self._while_waiting = (make_task, data), while_waiting
        self._pool: Any = DaskPool(scheduler) if scheduler else LocalPool(workers)
        self._busy_seconds, self._items_done = 0.0, 0

    def __enter__(self) -> Self:
        self._one_thread = one_thread()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._one_thread.restore_original_limits()
        self._pool.close()

    @property
    def seconds_per_item(self) -> float:
        """The work that an item has taken so far."""
        return self._busy_seconds / max(self._items_done, 1)

    @property
    def width(self) -> int:
        """How many items can run at once."""
        return int(self._pool.width)

    def map(self, items: Sequence[Item]) -> Iterator[Answer]:
        """The answers, in the order of `items`."""
        for done, item in enumerate(items):
            if self._is_worth_sending(len(items) - done):
                yield from self._send(items[done:])
                return
            started = time.perf_counter()
            answer = self.task(item)
            self._count_work(1, time.perf_counter() - started)
            yield answer

    def _count_work(self, items: int, seconds: float) -> None:
        self._items_done += items
        self._busy_seconds += seconds

    def _is_worth_sending(self, count: int) -> bool:
        if isinstance(self._pool, DaskPool):
            return True
        work = count * self.seconds_per_item
        if self.width == 1 or count < 2 or work < _SECONDS_WORTH_SENDING:
            return False
        return self._items_done > 2 and self._busy_seconds + work > _SECONDS_BEFORE_STARTING

    @cached_property
    def _parcel(self) -> tuple[str, bytes]:
        return uuid.uuid4().hex, pickle.dumps(self._recipe)

    def _send(self, items: Sequence[Item]) -> Iterator[Answer]:
        width, sent = self.width, 0
        pending: deque[Any] = deque()
        try:
            while sent < len(items) or pending:
                while sent < len(items) and len(pending) < 3 * width:
                    timely = _SECONDS_PER_CHUNK / self.seconds_per_item if self._items_done else 1
                    size = max(1, min(int(timely), -(-len(items) // width)))
                    chunk = pickle.dumps(items[sent : sent + size])
                    pending.append(self._pool.submit(_run, *self._parcel, chunk))
                    sent += size
                answers, seconds = self._result(pending[0])
                pending.popleft()
                self._count_work(len(answers), seconds)
                yield from answers
        finally:
            if pending:
                self._pool.abandon(pending)

    def _result(self, job: object) -> tuple[list[Answer], float]:
        while (reply := self._pool.result(job, _SECONDS_BETWEEN_CALLS)) is None:
            self._while_waiting()
        result = pickle.loads(reply)
        if isinstance(result, Exception):
            raise result
        return result


_local = threading.local()


def _run(token: str, recipe: bytes, chunk: bytes) -> bytes:
    """Runs in a worker. Items travel as bytes so that Dask does not look inside them."""
    is_new = getattr(_local, "token", None) != token
    make_task, data = pickle.loads(recipe) if is_new else (None, None)
    try:
        if make_task is not None:
            _local.task, _local.token = make_task(data), token
        started = time.perf_counter()
        with one_thread():
            answers = [_local.task(item) for item in pickle.loads(chunk)]
        return pickle.dumps((answers, time.perf_counter() - started))
    except Exception as error:
        return pickle.dumps(_portable(error))


def _portable(error: Exception) -> Exception:
    """A copy that survives pickling, with the worker's traceback as a note."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:  # its constructor takes other arguments than it keeps
        kind = InputError if isinstance(error, InputError) else RuntimeError
        copy = kind(str(error) if kind is InputError else f"{type(error).__name__}: {error}")
    copy.add_note("In a worker:\n" + "".join(traceback.format_exception(error)).rstrip())
    return copy
