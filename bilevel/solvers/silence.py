"""Solver libraries write past Python, straight to the process's output, even when told not to."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from bilevel.solvers.clock import Clock


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


class Silence:
    """Mutes the process's output while a solver runs, except during calls back into Python.

    An exception cannot pass through a solver, so one from a call back is kept until the end.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._saved: dict[int, int] = {}
        self._error: BaseException | None = None

    def _mute(self) -> None:
        # The descriptors belong to the whole process: threads would restore each other's.
        if threading.current_thread() is not threading.main_thread():
            return
        _flush()
        nowhere = os.open(os.devnull, os.O_WRONLY)
        for descriptor in (1, 2):
            with suppress(OSError):
                self._saved[descriptor] = os.dup(descriptor)
                os.dup2(nowhere, descriptor)
        os.close(nowhere)

    def _unmute(self) -> None:
        if self._saved:
            _flush()
        while self._saved:
            descriptor, saved = self._saved.popitem()
            os.dup2(saved, descriptor)
            os.close(saved)

    @contextmanager
    def solving(self) -> Iterator[None]:
        try:
            self._mute()
            yield
        finally:
            self._unmute()
        if self._error is not None:
            raise self._error

    def call_back(self, action: Callable[[], object]) -> bool:
        """Run `action` aloud. True if the solver should stop."""
        try:
            self._unmute()
            action()
        except KeyboardInterrupt:
            self._clock.interrupt()
        except BaseException as error:
            self._error = error
        finally:
            self._mute()
        return self._error is not None or self._clock.interrupted
