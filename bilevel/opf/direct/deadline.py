"""When a search must stop. A `solvers.clock.Clock` will do; importing that would load Pyomo."""

from typing import Protocol


class Deadline(Protocol):
    @property
    def over(self) -> bool: ...


class NoDeadline:
    over = False
