"""The best confirmed value and the best proven bound, and the status that follows from them."""

import math

from bilevel.solvers.clock import Clock
from bilevel.status import Progress, ProgressCallback, Status
from bilevel.tolerances import ABSOLUTE_GAP, BOUND_OVERSHOOT, SMALLEST_GAP, STEP_BACK


class Bracket:
    """Values are minimised, and the user's are `scale` times these.

    A value of −inf is proven unbounded, and a bound of +inf proven infeasible.
    """

    def __init__(
        self,
        clock: Clock,
        gap: float,
        progress: ProgressCallback | None = None,
        scale: float = 1.0,
        absolute_gap: float = ABSOLUTE_GAP,
    ) -> None:
        self.clock, self.scale = clock, scale
        self.gap, self.absolute_gap = max(gap, SMALLEST_GAP), absolute_gap
        self.value = math.inf
        self.history: list[Progress] = []
        self._progress = progress
        self._is_global = True
        self._bounds: dict[str, float] = {}
        self._discredited: set[str] = set()
        self._notes: dict[str, None] = {}
        self._stage, self._shown = "", -math.inf

    @property
    def tolerance(self) -> float:
        return max(self.gap * self._size, self.absolute_gap)

    def step_back(self, value: float) -> float:
        """What a pessimistic leader may give up at about this value, to stand clear of a tie."""
        return STEP_BACK * max(self.gap * abs(value), self.absolute_gap)

    @property
    def _size(self) -> float:
        return abs(self.value) if math.isfinite(self.value) else 0.0

    @property
    def cutoff(self) -> float:
        """Only below this is there anything left to find."""
        return self.value - self.tolerance / 2

    @property
    def bound(self) -> float:
        """What lies past the value here is within rounding of it; the rest has been discarded."""
        return min(max(self._bounds.values(), default=-math.inf), self.value)

    def closes(self, bound: float | None = None) -> bool:
        """Whether nothing is left to find: in all, or in a part that has this bound."""
        return (self.bound if bound is None else bound) >= self.value - self.tolerance

    def contradicts(self, bound: float) -> bool:
        """Whether the value shows this to be false, as a bound on the whole problem."""
        return bound > self.value + max(BOUND_OVERSHOOT * self._size, 10 * self.absolute_gap)

    def improve(self, value: float, is_global: bool = True) -> bool:
        """Take a confirmed value if it is the best. The caller then keeps its point, and reports.

        `is_global` is false if some follower's answer is not proven to be its global optimum.
        """
        if not value < self.value:
            return False
        self.value, self._is_global = value, is_global
        for source, bound in list(self._bounds.items()):
            self.prove(bound, source)
        return True

    def prove(self, bound: float, source: str) -> bool:
        """Take a bound on the whole problem from `source`, such as "the enumeration".

        Once a confirmed value contradicts one bound of a source, all of them are discarded.
        """
        if source in self._discredited or math.isnan(bound):
            return False
        if not self.contradicts(bound):
            self._bounds[source] = max(bound, self._bounds.get(source, -math.inf))
            return True
        self._discredited.add(source)
        self._bounds.pop(source, None)
        shown = self.in_users_units(bound)
        claim = "proof of infeasibility" if shown is None else f"bound {shown:.9g}"
        self.note(f"The {claim} from {source} was discarded: a confirmed answer is better.")
        return False

    def note(self, sentence: str) -> None:
        self._notes[sentence] = None

    @property
    def notes(self) -> list[str]:
        """With the reason for an early end, if that left the status short of a proof."""
        notes = [note for note in self._notes if note != self.clock.why_stopped]
        cut_short = len(notes) < len(self._notes) or not self.clock.to_search
        if cut_short and self.status in (Status.FEASIBLE, Status.UNKNOWN):
            notes.append(self.clock.why_stopped)
        return notes

    @property
    def status(self) -> Status:
        if self.value == math.inf:
            return Status.INFEASIBLE if self.bound == math.inf else Status.UNKNOWN
        if self.value == -math.inf:
            return Status.UNBOUNDED if self._is_global else Status.UNKNOWN
        return Status.OPTIMAL if self.closes() and self._is_global else Status.FEASIBLE

    def in_users_units(self, value: float) -> float | None:
        return float(value) * self.scale + 0.0 if math.isfinite(value) else None

    def report(self, stage: str | None = None, bound: float = -math.inf) -> None:
        """Record the moment. `bound` is shown if it is the best, but proves nothing.

        The stage "done" shows only what is proven.
        """
        self._stage = stage or self._stage
        credible = [one for one in (self._shown, bound) if not self.contradicts(one)]
        self._shown = max(credible, default=-math.inf)
        shown = self.bound if stage == "done" else max(self.bound, min(self._shown, self.value))
        values = map(self.in_users_units, (self.value, shown))
        self.history.append(Progress(self.clock.elapsed, self._stage, *values))
        if self._progress:
            self._progress(self.history[-1])

    def relay(self, moment: Progress) -> None:
        """Show the stage and the bound of another solve of this problem, or of a relaxation."""
        self.report(moment.stage, -math.inf if moment.bound is None else moment.bound / self.scale)
