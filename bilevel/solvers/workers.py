"""Where scenario solves run: here, on the local cores, or on a Dask cluster."""

import logging
import pickle
import signal
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from types import TracebackType
from typing import Any, Generic, Self, TypeVar

import loky

from bilevel.errors import InputError, import_extra
from bilevel.solvers.threads import one_thread

Item = TypeVar("Item")
Answer = TypeVar("Answer")
_SECONDS_BEFORE_STARTING = 1.5
"""Work done here before other processes are worth their start-up."""
_SECONDS_WORTH_SENDING = 0.04
_SECONDS_PER_CHUNK = 0.25
_CONNECT_SECONDS = 15


class Workers(Generic[Item, Answer]):
    """Runs `make_task(data)` on items. Each process makes the task once, and it may keep state.

    Args:
        workers: local processes; by default one per core. 1 runs everything in this process.
        scheduler: the address of a Dask scheduler, whose workers then do all the solves.
        while_waiting: called several times a second; it may raise to stop.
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
        self._client = _connect(scheduler) if scheduler else None
        self._count = workers or loky.cpu_count()
        self._pool: Any = None
        self._busy_seconds, self._items_done = 0.0, 0

    def __enter__(self) -> Self:
        self._one_thread = one_thread()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._one_thread.restore_original_limits()
        if self._client is not None:
            self._client.close()
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    @property
    def seconds_per_item(self) -> float:
        """The work that an item has taken so far."""
        return self._busy_seconds / max(self._items_done, 1)

    @property
    def width(self) -> int:
        """How many items can run at once."""
        if self._client is not None:
            return max(sum(self._client.nthreads().values()), 1)
        return int(self._count)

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
        if self._client is not None:
            return True
        work = count * self.seconds_per_item
        if self._count == 1 or count < 2 or work < _SECONDS_WORTH_SENDING:
            return False
        return self._items_done > 2 and self._busy_seconds + work > _SECONDS_BEFORE_STARTING

    @cached_property
    def _parcel(self) -> tuple[str, bytes]:
        return uuid.uuid4().hex, pickle.dumps(self._recipe)

    def _submit(self, chunk: Sequence[Item]) -> Any:
        if self._client is not None:
            return self._client.submit(_run, *self._parcel, pickle.dumps(chunk), pure=False)
        if self._pool is None:
            # Unlike multiprocessing, loky does not run the user's script again in each worker.
            self._pool = loky.ProcessPoolExecutor(self._count, initializer=_leave_ctrl_c_to_parent)
        return self._pool.submit(_run, *self._parcel, pickle.dumps(chunk))

    def _send(self, items: Sequence[Item]) -> Iterator[Answer]:
        width, sent = self.width, 0
        pending: deque[Any] = deque()
        try:
            while sent < len(items) or pending:
                while sent < len(items) and len(pending) < 3 * width:
                    timely = _SECONDS_PER_CHUNK / self.seconds_per_item if self._items_done else 1
                    size = max(1, min(int(timely), -(-len(items) // width)))
                    pending.append(self._submit(items[sent : sent + size]))
                    sent += size
                answers, seconds = self._result(pending[0])
                pending.popleft()
                self._count_work(len(answers), seconds)
                yield from answers
        finally:
            if self._client is not None and pending:
                self._client.cancel(list(pending))

    def _result(self, future: Any) -> tuple[list[Answer], float]:
        while True:
            try:
                return pickle.loads(future.result(timeout=0.25))
            except TimeoutError:
                self._while_waiting()
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"a worker failed ({type(error).__name__}: {str(error).splitlines()[:1]}); "
                    "each needs this version of bilevel-opf and enough memory"
                ) from error


def _connect(address: str) -> Any:
    distributed = import_extra("distributed", "dask", "A Dask scheduler")
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        client.close()
        raise InputError(f"the Dask scheduler at {address} has no workers") from None
    return client


def _leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


_local = threading.local()


def _run(token: str, recipe: bytes, chunk: bytes) -> bytes:
    """Runs in a worker. Items travel as bytes so that Dask does not look inside them."""
    if getattr(_local, "token", None) != token:
        make_task, data = pickle.loads(recipe)
        _local.task, _local.token = make_task(data), token
    started = time.perf_counter()
    with one_thread():
        answers = [_local.task(item) for item in pickle.loads(chunk)]
    return pickle.dumps((answers, time.perf_counter() - started))
