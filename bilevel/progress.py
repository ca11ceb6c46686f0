"""Progress for a person: a line redrawn at a terminal or in Jupyter, or lines in a log."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, Self

from bilevel.status import Progress, ProgressCallback

_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_REDRAWS = 5.0, 0.1
_QUIET_SECONDS = 2.0
"""A solve that nobody asked to watch shows nothing for this long."""


class ProgressLine:
    """Writes to standard error, or to the running cell. A redrawn line is gone at the end."""

    def __init__(self, quiet_seconds: float = 0.0, in_log: bool = False) -> None:
        """With `in_log`, plain lines go to standard output, among those of the solvers."""
        self._quiet_seconds, self._in_log = quiet_seconds, in_log
        self._notebook = None if in_log else _notebook_display()
        self.is_redrawn = not in_log and (self._notebook is not None or _is_terminal())
        self._handle: Any = None
        self._last: Progress | None = None

    def __call__(self, moment: Progress) -> None:
        last = self._last
        waited = moment.seconds - last.seconds if last else math.inf
        # A stage that starts with a count is the same stage at the next count.
        is_new = last is None or (moment.stage != last.stage and not moment.stage[:1].isdigit())
        is_due = waited >= (_SECONDS_BETWEEN_REDRAWS if self.is_redrawn else _SECONDS_BETWEEN_LINES)
        if moment.seconds < self._quiet_seconds or not (is_new or is_due):
            return
        values = {"best": moment.incumbent, "bound": moment.bound}
        figures = "".join(f"  {name} {one:.8g}" for name, one in values.items() if one is not None)
        self._show(f"{moment.seconds:6.1f} s  {moment.stage}{figures}")
        self._last = moment

    def _show(self, line: str) -> None:
        if self._notebook is not None and self._handle is None:
            self._handle = self._notebook({"text/plain": line}, raw=True, display_id=True)
        elif self._notebook is not None:
            self._handle.update({"text/plain": line}, raw=True)
        elif self.is_redrawn:
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stdout if self._in_log else sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self.is_redrawn and self._last:
            self._show("")


@contextmanager
def watching(progress: ProgressCallback | bool | None) -> Iterator[ProgressCallback | None]:
    """What a `progress` argument asks for. None shows a long solve to whoever is there."""
    if callable(progress) or progress is False:
        yield progress or None
        return
    with ProgressLine(0.0 if progress else _QUIET_SECONDS) as line:
        yield line if progress or line.is_redrawn else None


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _notebook_display() -> Any:
    """IPython's `display`, if this runs in a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return None
    from IPython.display import display

    return display
