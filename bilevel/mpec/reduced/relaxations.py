"""Copies of one relaxation that work through a list side by side. HiGHS releases the GIL."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from threading import Event
from typing import TypeVar

from bilevel.mpec.bounds.relaxation import Relaxation
from kkt.algebra.program import Program

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Relaxations:
    """Each copy has a fixed share of the items, so no result depends on timing."""

    def __init__(
        self, program: Program, count: int, tick: Callable[[], None], seconds: float
    ) -> None:
        self.all = [Relaxation(program, seconds) for _ in range(count)]
        self.first, self._tick = self.all[0], tick

    def share(
        self, items: Sequence[Item], work: Callable[[Relaxation, Iterator[Item]], Iterator[Answer]]
    ) -> list[Answer]:
        """What `work` yields for each share, in order. If `tick` raises, every copy stops."""
        edges = [-(-len(items) * at // len(self.all)) for at in range(len(self.all) + 1)]
        shares, stop = [items[start:end] for start, end in pairwise(edges)], Event()

        def run(copy: int) -> list[Answer]:
            def feed() -> Iterator[Item]:
                for item in shares[copy]:
                    if copy == 0:
                        self._tick()
                    if not stop.is_set():
                        yield item

            return list(work(self.all[copy], feed()))

        with ThreadPoolExecutor(len(self.all)) as threads:
            others = [threads.submit(run, copy) for copy in range(1, len(self.all))]
            try:
                answers = run(0)
                for other in others:
                    while not wait([other], timeout=0.25).done:
                        self._tick()
                    answers += other.result()
            finally:
                stop.set()
        return answers
