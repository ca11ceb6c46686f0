"""The clock, incumbent and bound of one long solve."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from bilevel.errors import InputError
from bilevel.status import Progress, ProgressCallback

PROOF_SECONDS = 45.0
"""What a proof that may never close is given when the user sets no time limit."""


class OutOfTime(Exception):
    """Unwinds a search when its time is up."""


class Run:
    """Inside, every leader minimises; `sign` turns values into the leader's own sense."""

    def __init__(
        self, sign: float, gap: float, time_limit: float | None, progress: ProgressCallback | None
    ) -> None:
        if time_limit is not None and not time_limit > 0:
            raise InputError(f"the time limit is {time_limit}; it must be above 0 seconds")
        if not 0 <= gap < math.inf:
            raise InputError(f"the gap is {gap}; it must be at least 0")
        self.sign, self.gap = sign, gap
        self.incumbent, self.bound = math.inf, -math.inf
        self.history: list[Progress] = []
        self.notes: list[str] = []
        self.stage = "starting"
        self._started, self._progress = time.monotonic(), progress
        # A little is held back to confirm the answer and write it out.
        self._seconds = math.inf if time_limit is None else time_limit - min(0.1 * time_limit, 5.0)
        self._last_report = -math.inf

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        return self._seconds - self.elapsed

    @property
    def has_time_limit(self) -> bool:
        return math.isfinite(self._seconds)

    def limit_to(self, seconds: float) -> None:
        """Stop after at most this much more time."""
        self._seconds = min(self._seconds, self.elapsed + seconds)

    @property
    def tolerance(self) -> float:
        """How far the bound may be below the incumbent of an optimal answer."""
        return max(self.gap * abs(self.incumbent), 1e-6) if self.incumbent < math.inf else 0.0

    @property
    def is_closed(self) -> bool:
        return self.bound >= self.incumbent - self.tolerance

    def in_own_sense(self, value: float) -> float | None:
        return self.sign * value + 0.0 if math.isfinite(value) else None

    def tick(
        self, stage: str | None = None, incumbent: float = math.inf, bound: float = -math.inf
    ) -> None:
        """Record any news, and raise OutOfTime if time is up."""
        self.record(stage, incumbent, bound)
        if self.remaining <= 0:
            raise OutOfTime

    def record(
        self, stage: str | None = None, incumbent: float = math.inf, bound: float = -math.inf
    ) -> None:
        is_new_stage = stage not in (None, self.stage)
        is_news = is_new_stage or incumbent < self.incumbent or bound > self.bound
        self.stage = stage or self.stage
        self.incumbent, self.bound = min(self.incumbent, incumbent), max(self.bound, bound)
        now = self.elapsed
        is_due = is_new_stage or now >= self._last_report + 0.5
        if not is_news and not is_due:
            return
        values = map(self.in_own_sense, (self.incumbent, min(self.bound, self.incumbent)))
        moment = Progress(now, self.stage, *values)
        if is_news and len(self.history) > 1 and now < self.history[-2].seconds + 0.01 * now:
            self.history[-1] = moment
        elif is_news:
            self.history.append(moment)
        if is_due and self._progress:
            self._last_report = now
            self._progress(moment)

    @contextmanager
    def lasting(self, seconds: float) -> Iterator[None]:
        """A step with a limit of its own, which may be beyond the run's."""
        whole, self._seconds = self._seconds, self.elapsed + seconds
        try:
            yield
        finally:
            self._seconds = whole

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ends the block, keeping what it found, at the time limit or on Ctrl-C."""
        try:
            yield
        except OutOfTime:
            self.notes.append(f"Time ran out at the stage: {self.stage}.")
        except KeyboardInterrupt:
            self.notes.append(f"Interrupted at the stage: {self.stage}.")
