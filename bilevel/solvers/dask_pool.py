"""The workers of a Dask cluster.

Every call that waits for the cluster runs in a thread of its own, with no timeout. Dask's timeouts
cancel a transfer that other calls share, and those then end in an UnboundLocalError.
"""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from bilevel.errors import InputError, WorkersLostError, import_extra

Value = TypeVar("Value")
PATIENCE_SECONDS = 15.0
"""How long a cluster may take to answer, or to replace the last worker that it lost."""
_SECONDS_BETWEEN_COUNTS = 0.5
_SECONDS_TO_CLOSE = 1.0


@dataclass
class _Job:
    remote: Any
    fetched: Future[bytes] | None = None


class DaskPool:
    def __init__(self, address: str) -> None:
        self._address, self._client = address, _connect(address)
        self.width = max(sum(self._client.nthreads().values()), 1)
        self._seconds_without_workers = 0.0
        self._closed = threading.Event()
        _in_background(self._count_workers)

    def submit(self, function: Callable[..., bytes], *arguments: object) -> _Job:
        try:
            return _Job(self._client.submit(function, *arguments, pure=False))
        except Exception as error:  # a closed client raises a bare Exception in some versions
            raise self._failure(error) from error

    def result(self, job: _Job, seconds: float) -> bytes | None:
        """The job's value, or None if it takes longer than `seconds`."""
        job.fetched = job.fetched or _in_background(job.remote.result)
        if wait([job.fetched], seconds).done:
            if error := job.fetched.exception():
                raise self._failure(error) from error
            return job.fetched.result()
        self._seconds_without_workers += seconds
        if self._seconds_without_workers > PATIENCE_SECONDS:
            raise WorkersLostError(
                f"the Dask cluster at {self._address} has lost all its workers, and none came "
                f"back in {PATIENCE_SECONDS:g} s"
            )
        return None

    def abandon(self, jobs: Sequence[_Job]) -> None:
        remote = [job.remote for job in jobs]
        _in_background(lambda: self._client.cancel(remote))

    def close(self) -> None:
        self._closed.set()
        wait([_in_background(self._client.close)], _SECONDS_TO_CLOSE)

    def _count_workers(self) -> None:
        while not self._closed.wait(_SECONDS_BETWEEN_COUNTS):
            with suppress(Exception):  # a scheduler that does not answer has no workers for us
                if threads := sum(self._client.nthreads().values()):
                    self.width, self._seconds_without_workers = threads, 0.0

    def _failure(self, error: BaseException) -> Exception:
        """Jobs return their own errors, so this one is the cluster's."""
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if isinstance(error, ImportError) or "deserializ" in str(error):
            return InputError(
                f"the Dask cluster at {self._address} cannot load its work ({cause}); "
                "its scheduler and each worker need this version of bilevel-opf"
            )
        return WorkersLostError(
            f"the Dask cluster at {self._address} has lost its scheduler or its workers ({cause})"
        )


def _connect(address: str) -> Any:
    distributed = import_extra("distributed", "dask", "A Dask scheduler")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=PATIENCE_SECONDS)
    except TimeoutError:
        client.close()
        raise InputError(f"the Dask scheduler at {address} has no workers") from None
    return client


def _in_background(call: Callable[[], Value]) -> Future[Value]:
    """Unlike an executor's, this thread does not hold up Python's exit."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
