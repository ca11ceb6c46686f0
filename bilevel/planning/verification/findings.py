"""What a verification found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import kkt
from bilevel.records import Record, Tabular, plain


@dataclass(frozen=True)
class Failure:
    """A check that failed: an equation's label or a reported quantity, where, and by how much."""

    check: str
    where: str
    size: float | None

    def __str__(self) -> str:
        name = f"Eq. {self.check}" if self.check[-1].isdigit() else self.check
        if self.size is None:
            return f"{name} fails: {self.where}"
        return f"{name} is off by {self.size:.3g}" + f" at {self.where}" * bool(self.where)


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Tabular):
    """The outcome of `verify`.

    Attributes:
        residuals: the largest residual by equation, in per unit with multipliers in $/MWh.
        worst_places: where each of those is.
        optimality: why the direct solve is the global optimum, or `local`.
        kkt_solve: how far a solve of the KKT system itself lands from the direct solve.
    """

    name: str
    tolerance: float
    residuals: Mapping[str, float]
    worst_places: Mapping[str, str]
    failures: tuple[Failure, ...]
    optimality: str | None = None
    kkt_solve: Mapping[str, float] | None = None
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        return f"Verification({self.name!r}, {'passed' if self.passed else str(self.failures[0])})"

    def to_dict(self) -> Record:
        failures = [{**vars(failure), "message": str(failure)} for failure in self.failures]
        names = ("tolerance", "residuals", "worst_places", "optimality", "kkt_solve", "notes")
        rest = {name: getattr(self, name) for name in names}
        return plain({"case": self.name, "passed": self.passed, **rest, "failures": failures})

    def tables(self) -> dict[str, list[Record]]:
        rows = [
            {"equation": label, "largest_residual": size, "at": self.worst_places.get(label)}
            for label, size in self.residuals.items()
        ]
        return {
            name: table
            for name, table in {"residuals": plain(rows), **super().tables()}.items()
            if table
        }


def judged(
    residuals: kkt.Residuals, place: Callable[[kkt.Residual], str], tolerance: float
) -> tuple[dict[str, float], dict[str, str], list[Failure]]:
    """By label, the largest residual and where it is; and those that are too large."""
    by_label = dict(sorted(residuals.by_label().items(), key=lambda item: _paper_order(item[0])))
    places = {
        label: place(worst) for label in by_label if (worst := residuals.worst(label)) is not None
    }
    failures = [
        Failure(label, places[label], size)
        for label, size in by_label.items()
        if not size <= tolerance
    ]
    return by_label, places, failures


def _paper_order(label: str) -> tuple[int, float]:
    number = label.removeprefix("A.")
    return (label != number, int(number)) if number.isdigit() else (2, 0)
