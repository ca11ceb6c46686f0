"""Worker processes on this machine, which never outlive the process that started them."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

import loky

from bilevel.errors import WorkersLostError

_PR_SET_PDEATHSIG = 1


class LocalPool:
    """The processes start with the first job, from a thread that must live until `close`."""

    def __init__(self, count: int | None) -> None:
        self.width: int = count or loky.cpu_count()
        self._executor: loky.ProcessPoolExecutor | None = None

    def submit(self, function: Callable[..., bytes], *arguments: object) -> Future[bytes]:
        if self._executor is None:
            self._lifeline = Pipe(duplex=False)
            # Unlike multiprocessing, loky does not run the user's script again in each worker.
            self._executor = loky.ProcessPoolExecutor(
                self.width, initializer=_serve_parent, initargs=self._lifeline[:1]
            )
        try:
            return self._executor.submit(function, *arguments)
        except loky.BrokenProcessPool as error:
            raise _died() from error

    def result(self, job: Future[bytes], seconds: float) -> bytes | None:
        """The job's value, or None if it takes longer than `seconds`."""
        if not wait([job], seconds).done:
            return None
        try:
            return job.result()
        except loky.BrokenProcessPool as error:
            raise _died() from error

    def abandon(self, jobs: Sequence[Future[bytes]]) -> None:
        """The jobs are short, and loky cannot be shut down safely with cancelled ones queued."""

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            for end in self._lifeline:
                end.close()


def _died() -> WorkersLostError:
    return WorkersLostError(
        "a worker process was killed or crashed; if memory ran out, use fewer workers"
    )


def _serve_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and end when it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        # A library's lock then has no name, which a killed worker would leave behind.
        multiprocessing.set_start_method("fork", force=True)
    if sys.platform == "linux":
        # Unlike the thread below, the kernel can end a solver that holds the interpreter's lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))

    def exit_when_cut() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=exit_when_cut, daemon=True).start()
