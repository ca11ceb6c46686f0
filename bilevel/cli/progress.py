"""Progress on standard error: one line that is redrawn, or a few lines in a log."""

import sys
from types import TracebackType
from typing import Self

from bilevel.status import Progress

_SECONDS_BETWEEN_LINES = 5.0


class ProgressLine:
    def __init__(self) -> None:
        self._is_terminal = sys.stderr.isatty()
        self._last: Progress | None = None

    def __call__(self, moment: Progress) -> None:
        values = {"best": moment.incumbent, "bound": moment.bound}
        figures = "".join(f"  {name} {one:.8g}" for name, one in values.items() if one is not None)
        line, last = f"{moment.seconds:6.1f} s  {moment.stage}{figures}", self._last
        if self._is_terminal:
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
            self._last = moment
            return
        # A stage that starts with a count is the same stage at the next count.
        is_new = last is None or (moment.stage != last.stage and not moment.stage[:1].isdigit())
        if is_new or (last and moment.seconds >= last.seconds + _SECONDS_BETWEEN_LINES):
            print(line, file=sys.stderr, flush=True)
            self._last = moment

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._is_terminal and self._last:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
