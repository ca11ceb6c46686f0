"""What is asked of a solver, and what it answers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel.solvers.clock import Clock
from bilevel.solvers.options import SolverOptions, options_in_force
from kkt.algebra.polynomial import Poly

Watcher = Callable[[float, NDArray[np.float64] | None], float | None]


class LazyRows(NamedTuple):
    """Linear rows that are found during the solve. Only SCIP takes them.

    `separate` gives rows `poly >= 0` that cut off a point, and a cutoff. It must cut off every
    point that is whole in the columns `branch_first`, so the solve ends with a bound and no point.
    """

    separate: Callable[[NDArray[np.float64]], tuple[list[Poly], float]]
    branch_first: Sequence[int]


@dataclass(frozen=True)
class Job:
    """The limits and tolerances of one call.

    Attributes:
        cutoff: only points with an objective below this are of interest.
        few_cuts: branch early, which suits a model whose relaxation cuts hardly improve.
        few_heuristics: which suits a small program, where they take longer than branching.
        is_main: it searches for the decision or the bound, so the user's options apply.
        careful: use tight feasibility tolerances, which is slower.
        watch: told the solver's bound now and then, and a promising point if there is one. It
            may return a lower cutoff.
    """

    clock: Clock
    seconds: float
    gap: float = 1e-8
    absolute_gap: float = 1e-7
    cutoff: float = math.inf
    nodes: int | None = None
    careful: bool = False
    watch: Watcher | None = None
    presolve: bool = True
    few_cuts: bool = False
    lazy: LazyRows | None = None
    few_heuristics: bool = False
    is_main: bool = False

    @property
    def options(self) -> SolverOptions:
        return options_in_force() if self.is_main else SolverOptions()


class Ending(Enum):
    SOLVED = auto()
    """The gap is closed, or nothing lies below the cutoff."""
    STOPPED = auto()
    """A limit was reached. The bound holds."""
    UNSURE = auto()
    """Unbounded, "infeasible or unbounded", or a numerical failure. There is no bound."""
    VAST = auto()
    """Some numbers are too large or too small for the solver's tolerances. There is no bound."""


@dataclass(frozen=True)
class Outcome:
    """`bound` is infinite if the program is infeasible. `points` has the best first."""

    ending: Ending
    bound: float = -math.inf
    points: list[NDArray[np.float64]] = field(default_factory=list)
