"""Plans valued by direct solves: a local search, and an enumeration that proves the best."""

import heapq
import math
from collections.abc import Iterable, Iterator
from itertools import combinations, islice, takewhile

import numpy as np

from bilevel.planning.expansion.plans import Plan, Plans, Worth
from bilevel.planning.run import Run
from bilevel.solvers.workers import Workers

_BATCH = 512


class PlanSearch:
    """Remembers every plan's worth. `operating_floor` holds for all plans."""

    def __init__(
        self,
        plans: Plans,
        workers: Workers[tuple[Plan, bool], Worth],
        run: Run,
        operating_floor: float,
    ) -> None:
        self.plans, self._workers, self._run = plans, workers, run
        self._operating_floor = operating_floor
        self.known: dict[Plan, Worth] = {}
        self.best = plans.nothing

    @property
    def best_value(self) -> float:
        return self.known[self.best].value if self.best in self.known else math.inf

    def try_all(self, plans: Iterable[Plan], thoroughly: bool = False) -> None:
        fresh = [
            plan
            for plan in dict.fromkeys(plans)
            if (thoroughly or plan not in self.known) and self.plans.is_affordable(plan)
        ]
        worths = self._workers.map([(plan, thoroughly) for plan in fresh])
        for plan, worth in zip(fresh, worths, strict=True):
            self.keep(plan, worth)
            self._run.tick()

    def keep(self, plan: Plan, worth: Worth) -> None:
        is_revised = plan == self.best and plan in self.known
        self.known[plan] = worth
        self.best = min(self.known if is_revised else (self.best, plan), key=self._rank)
        if is_revised:
            self._run.incumbent = self.best_value
        self._run.record(incumbent=self.best_value)

    def _rank(self, plan: Plan) -> tuple[float, int]:
        return self.known[plan].value if plan in self.known else math.inf, sum(plan)

    def improve(self) -> None:
        """Move to better plans until no single change, swap or neighbouring pair gives one."""
        while math.isfinite(self.best_value):
            start = self.best
            singles = list(self._single_changes(start))
            self.try_all(singles)
            # Changes that help alone mostly help together, which saves whole sweeps.
            better = [plan for plan in singles if self._rank(plan) < self._rank(start)]
            for plan in sorted(better, key=self._rank)[1:]:
                counts = zip(plan, start, self.best, strict=True)
                self.try_all([tuple(new if new != old else now for new, old, now in counts)])
            if self.best == start:
                self.try_all(self._double_changes(start))
            if self.best == start:
                return

    def _single_changes(self, plan: Plan) -> Iterator[Plan]:
        for at, most in enumerate(self.plans.most):
            for count in range(max(plan[at] - 4, 0), min(plan[at] + 4, most) + 1):
                yield (*plan[:at], count, *plan[at + 1 :])

    def _double_changes(self, plan: Plan) -> Iterator[Plan]:
        ends = [{one.from_bus, one.to_bus} for one in self.plans.study.candidates]
        for one, other in combinations(range(len(plan)), 2):
            # Circuits in series are of use only together.
            together = ((1, 1), (-1, -1)) if ends[one] & ends[other] else ()
            for steps in ((1, -1), (-1, 1), *together):
                changed = list(plan)
                changed[one] += steps[0]
                changed[other] += steps[1]
                if all(0 <= changed[at] <= self.plans.most[at] for at in (one, other)):
                    yield tuple(changed)

    def contenders(self) -> Iterator[Plan]:
        """The plans that the floor does not rule out, least investment first."""

        def may_win(plan: Plan) -> bool:
            least = self.plans.investment(plan) + self._operating_floor
            return self.plans.is_affordable(plan) and least < self.best_value

        return takewhile(may_win, _by_investment(self.plans))

    def seconds_to_enumerate(self, at_most: float) -> float:
        """An estimate; infinite if it is more than `at_most`."""
        each = max(self._workers.seconds_per_item, 1e-4) / self._workers.width
        enough = min(int(at_most / each), 500_000)
        count = sum(1 for _ in islice(self.contenders(), enough + 1))
        return count * each if count <= enough else math.inf

    def enumerate(self) -> None:
        """Value every contender. The bound holds at every moment, so this can be cut short."""
        run, contenders = self._run, self.contenders()
        least = math.inf
        while batch := list(islice(contenders, _BATCH)):
            waiting = self.plans.investment(batch[0]) + self._operating_floor
            run.tick(bound=min(least, waiting, self.best_value))
            self.try_all(batch)
            # The quick solve leaves a few plans in doubt, which a global one may settle.
            for plan in batch:
                worth = self.known[plan]
                if worth.floor < worth.value and self._floor(plan) < run.incumbent - run.tolerance:
                    self.try_all([plan], thoroughly=True)
            least = min(least, *map(self._floor, batch))
        if least < self.best_value - run.tolerance:
            run.notes.append("Some plans' markets could not be solved to proven optimality.")
        run.record(bound=min(least, self.best_value))

    def _floor(self, plan: Plan) -> float:
        return max(self.known[plan].floor, self.plans.investment(plan) + self._operating_floor)


def _by_investment(plans: Plans) -> Iterator[Plan]:
    """Every plan once. A plan grows by the next cheapest circuit, or trades its dearest one up."""
    order = [at for at in np.argsort(plans.costs, kind="stable").tolist() if plans.most[at]]
    costs = plans.costs.tolist()
    heap: list[tuple[float, Plan, int]] = [(0.0, plans.nothing, 0)]

    def push(cost: float, plan: Plan, place: int) -> None:
        if place < len(order):
            at = order[place]
            heapq.heappush(
                heap, (cost + costs[at], (*plan[:at], plan[at] + 1, *plan[at + 1 :]), place)
            )

    while heap:
        cost, plan, place = heapq.heappop(heap)
        yield plan
        if not order:
            return
        at = order[place]
        push(cost, plan, place if plan[at] < plans.most[at] else place + 1)
        if plan[at]:
            push(cost - costs[at], (*plan[:at], plan[at] - 1, *plan[at + 1 :]), place + 1)
