"""Solver libraries write past Python, straight to the process's output, even when told not to."""

import ctypes
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from bilevel.solvers.clock import Clock

_SOLVERS_LINES = re.compile(
    rb"(?m)^(?:"
    rb"\[\w+\.(?:c|cpp|h|hpp):\d+\] ERROR: "  # SCIP
    rb"|pressed CTRL-C \d+ times"
    rb"|Cannot set \w+ tolerance to small value "  # SoPlex
    rb"|E[A-Z]{5}\d\d "
    rb"|HighsMipSolverData::"
    rb").*\n"
)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


def _receiver(discard: bool) -> IO[bytes]:
    return Path(os.devnull).open("wb") if discard else TemporaryFile()


def _pass_on(held: IO[bytes], descriptor: int) -> None:
    held.seek(0)
    if text := _SOLVERS_LINES.sub(b"", held.read()):
        with open(descriptor, "wb", closefd=False) as stream:
            stream.write(text)


class Silence:
    """Mutes the process's output while a solver runs, except during calls back into Python.

    If there are other threads, the output is held instead, and passed on without the solver's.
    An exception cannot pass through a solver, so one from a call back is kept until the end.
    """

    def __init__(self, clock: Clock, tee: bool = False) -> None:
        """With `tee`, nothing is muted."""
        self._clock, self._tee = clock, tee
        self._saved: dict[int, tuple[int, IO[bytes]]] = {}
        self._error: BaseException | None = None

    def _mute(self) -> None:
        # The descriptors belong to the whole process: threads would restore each other's.
        if self._tee or threading.current_thread() is not threading.main_thread():
            return
        _flush()
        is_alone = threading.active_count() == 1
        for descriptor in (1, 2):
            with suppress(OSError), ExitStack() as unless_it_works:
                held = unless_it_works.enter_context(_receiver(is_alone))
                self._saved[descriptor] = os.dup(descriptor), held
                os.dup2(held.fileno(), descriptor)
                unless_it_works.pop_all()

    def _unmute(self) -> None:
        if self._saved:
            _flush()
        while self._saved:
            descriptor, (saved, held) = self._saved.popitem()
            os.dup2(saved, descriptor)
            os.close(saved)
            with held, suppress(OSError):
                if held.readable():
                    _pass_on(held, descriptor)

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
