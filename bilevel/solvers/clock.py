"""One time limit for all stages of a solve, and Ctrl-C as a way to bring it forward."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType

from kkt.deadline import deadline

# Seconds. With the overrun and the time to write the result, the first stays under two.
_AFTER_INTERRUPT = 0.4
_OVERRUN = 0.7
_SHORTEST_CHECK = 0.25


class Clock:
    """Searching stops a little before the limit, so that its last candidate can be confirmed."""

    def __init__(self, limit: float | None) -> None:
        self._start = time.monotonic()
        self._end = math.inf if limit is None else limit
        self._search_end = self._end - min(0.1 * self._end, 3.0)
        self.interrupted = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def to_search(self) -> float:
        return max(self._search_end - self.elapsed, 0.0)

    @property
    def to_check(self) -> float:
        """Never zero: an answer in hand is worth a moment over the limit."""
        return max(self._end - self.elapsed, _SHORTEST_CHECK)

    @property
    def over(self) -> bool:
        return self.elapsed >= self._end

    @property
    def overrun(self) -> float:
        """Seconds past the limit."""
        return max(self.elapsed - self._end, 0.0)

    @property
    def why_stopped(self) -> str:
        return "The solve was interrupted." if self.interrupted else "The time limit was reached."

    def interrupt(self) -> None:
        self.interrupted = True
        self._search_end = 0.0
        self._end = min(self._end, self.elapsed + _AFTER_INTERRUPT)

    def enforced(self) -> AbstractContextManager[None]:
        """A context in which symbolic work raises `OutOfTime` a moment after the limit."""
        return deadline(lambda: time.monotonic() - self._start > self._end + _OVERRUN)

    @contextmanager
    def searching_for(self, share: float, at_most: float = math.inf) -> Iterator[None]:
        """Give a stage only a share of the search time that is left."""
        whole = self._search_end
        self._search_end = min(whole, self.elapsed + min(share * self.to_search, at_most))
        try:
            yield
        finally:
            if not self.interrupted:
                self._search_end = whole

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C ends the search in good order; a second breaks off the checks too."""

        def handle(number: int, frame: FrameType | None) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupt()

        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
