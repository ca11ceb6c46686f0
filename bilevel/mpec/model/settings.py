"""The arguments of a solve, checked as far as they can be without the model."""

import math
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

from bilevel.errors import InputError
from bilevel.solvers.option_checks import check_options
from bilevel.solvers.options import SolverOptions
from bilevel.solvers.registry import SOLVERS
from bilevel.status import ProgressCallback

MODES = ("auto", "sos1", "big_m", "strong_duality", "nlp")
TIE_RULES = ("optimistic", "pessimistic")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def check_mode(mode: str, solver: str) -> None:
    check_choice("mode", mode, MODES)
    check_choice("solver", solver, ("auto", *SOLVERS))


def check_number(name: str, value: object, positive: bool = False) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan  # type: ignore[arg-type]
    if not (0 < number < math.inf if positive else number >= 0):
        wanted = "a positive, finite number" if positive else "a number, at least 0"
        raise InputError(f"{name} must be {wanted}; got {value!r}.")


@dataclass(frozen=True)
class Settings:
    """As `solve` describes them."""

    mode: str = "auto"
    solver: str = "auto"
    gap: float = 1e-4
    big_m: object = None
    modes: object = None
    confirm_big_m: bool = True
    warm_start: bool = False
    progress: ProgressCallback | None = None
    workers: int | None = None
    scheduler: str | None = None
    ties: str = "optimistic"
    solver_options: SolverOptions = field(default_factory=SolverOptions)

    def __post_init__(self) -> None:
        check_mode(self.mode, self.solver)
        check_number("gap", self.gap)
        check_choice("ties", self.ties, TIE_RULES)
        if self.workers is not None and not (
            isinstance(self.workers, Integral) and self.workers > 0
        ):
            raise InputError(f"workers is {self.workers!r}; it must be at least 1, and whole")

    def with_options(self, tee: bool, solver_options: object) -> "Settings":
        return replace(self, solver_options=check_options(self.solver, tee, solver_options))

    @property
    def is_pessimistic(self) -> bool:
        return self.ties == "pessimistic"
