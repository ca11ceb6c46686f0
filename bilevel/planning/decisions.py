"""A leader's decision, taken as given: checked against its study, and the markets under it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.opf.direct.clearing import NoClearing
from bilevel.planning.checks import check_number
from bilevel.planning.expansion.plans import Plans
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.markets.kinds import markets_of
from bilevel.planning.outcomes import StudyResult
from bilevel.planning.pricing.tariffs import Tariffs
from bilevel.planning.studies import ExpansionStudy, PricingStudy, Study
from bilevel.planning.study_file import bundled_studies, load_study


@dataclass(frozen=True)
class Decision:
    """A count per candidate, or a value per charge with the generators' first, or neither."""

    circuits: tuple[int, ...] | None = None
    charges: tuple[float, ...] | None = None

    def as_keys(self) -> dict[str, Any]:
        return {name: list(value) for name, value in vars(self).items() if value is not None}

    def undone(self) -> "Decision":
        """The same kind of decision, with nothing built or charged."""
        return Decision(**{name: (0,) * len(value) for name, value in self.as_keys().items()})

    def markets(self, study: Study) -> Iterator[Cleared | NoClearing]:
        """Each scenario's market, with ties broken by the study's rule."""
        clear, choose = self._solver(study)
        near = None
        for scenario in range(len(study.scenarios)):
            found = clear(scenario, near)
            if isinstance(found, Cleared):
                near = found = choose(found, scenario)
            yield found

    def _solver(self, study: Study) -> tuple[Any, Any]:
        if isinstance(study, ExpansionStudy) and self.circuits is not None:
            plans = Plans(study)
            return plans.markets(self.circuits).clear, lambda one, _: plans.with_ties_broken(one)
        if isinstance(study, PricingStudy):
            tariffs = Tariffs(study)
            return partial(tariffs.clear, np.array(self.charges)), tariffs.with_ties_broken
        return markets_of(study).clear, lambda one, _: one


def decided(
    source: Any, circuits: Sequence[int] | None, charges: Sequence[float] | None
) -> tuple[Study, Decision]:
    """The study behind a result, study, study file or case, and the decision to apply to it."""
    if isinstance(source, StudyResult):
        if not source.status.has_answer:
            raise InputError(f"{source.study.name} is {source.status}: it has no decision")
        if circuits is None and charges is None:
            keys = vars(source)
            circuits = keys.get("circuits")
            charges = keys["charges"] + keys["demand_charges"] if "charges" in keys else None
        source = source.study
    source = study_of(source)
    for name, given, kind in (
        ("circuits", circuits, ExpansionStudy),
        ("charges", charges, PricingStudy),
    ):
        if given is not None and not isinstance(source, kind):
            raise InputError(f"{name} do not apply to {source.name}: it has no such decision")
        if given is None and isinstance(source, kind):
            raise InputError(
                f"{source.name} needs its {name}: give them, or a result that has them"
            )
    if isinstance(source, ExpansionStudy) and circuits is not None:
        _check_count("circuits", circuits, len(source.candidates))
        for at, (count, candidate) in enumerate(zip(circuits, source.candidates, strict=True)):
            if not isinstance(count, Integral):
                raise InputError(f"circuits {at + 1}: {count!r} is not a whole number")
            check_number(("circuits", at), count, 0, candidate.max_circuits)
        return source, Decision(circuits=tuple(map(int, circuits)))
    if isinstance(source, PricingStudy) and charges is not None:
        _check_count("charges", charges, len(source.charges) + len(source.demand_charges))
        for at, charge in enumerate(charges):
            check_number(("charges", at), charge)
        return source, Decision(charges=tuple(map(float, charges)))
    return source, Decision()


def study_of(source: Any) -> Study:
    """A study, the study in a file, or a case as a study with no decision."""
    if isinstance(source, Study):
        return source
    return load_study(source) if is_study(source) else Study(case=source, name="the case")


def is_study(source: Any) -> bool:
    """Whether this names a study file or a bundled study."""
    is_name = isinstance(source, str | PathLike)
    return is_name and (Path(source).suffix.lower() == ".toml" or str(source) in bundled_studies())


def _check_count(name: str, values: Any, expected: int) -> None:
    if not isinstance(values, Sequence | np.ndarray) or len(values) != expected:
        raise InputError(f"{name}: the study needs a list of {expected}, in its own order")
