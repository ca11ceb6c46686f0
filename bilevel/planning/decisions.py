"""A leader's decision, taken as given: checked against its study, and the markets under it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import clear_by
from bilevel.planning.expansion.plans import Plans
from bilevel.planning.outcomes import Accounts, StudyResult
from bilevel.planning.pricing.tariffs import Tariffs
from bilevel.planning.studies import ExpansionStudy, PricingStudy, Study, check_number
from bilevel.planning.study_file import bundled_studies, load_study

Cleared = tuple[Clearing, Accounts] | tuple[NoClearing, None]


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

    def surcharge(self, study: Study) -> Any:
        """The charge on the load at each bus."""
        return self._solver(study)[1]

    def markets(self, study: Study) -> Iterator[Cleared]:
        """Each scenario's market, with ties broken by the study's rule."""
        solve, surcharge = self._solver(study)
        near = None
        for scenario in range(len(study.scenarios)):
            cleared = solve(scenario, near)
            if isinstance(cleared, Clearing):
                near = cleared
                yield cleared, Accounts.of(cleared, study, surcharge)
            else:
                yield cleared, None

    def _solver(self, study: Study) -> tuple[Any, Any]:
        if isinstance(study, ExpansionStudy) and self.circuits is not None:
            plans = Plans(study)
            built = plans.market(self.circuits)

            def with_plan(scenario: int, near: Clearing | None) -> Clearing | NoClearing:
                cleared = plans.clear(built, scenario, near, "auto")
                return plans.with_ties_broken(cleared) if isinstance(cleared, Clearing) else cleared

            return with_plan, 0.0
        if isinstance(study, PricingStudy):
            tariffs, tariff = Tariffs(study), np.array(self.charges)

            def with_tariff(scenario: int, near: Clearing | None) -> Clearing | NoClearing:
                cleared = tariffs.clear(tariff, scenario, near)
                return (
                    tariffs.with_ties_broken(cleared, tariff, scenario)
                    if isinstance(cleared, Clearing)
                    else cleared
                )

            return with_tariff, tariffs.surcharge(tariff)
        network = study.network
        market = DirectSolver(network, study.losses, study.b_loss)

        def as_it_is(scenario: int, near: Clearing | None) -> Clearing | NoClearing:
            demand = study.scenarios[scenario].demand(network)
            return clear_by("auto", market, replace(market.inputs, demand_mw=demand), near)

        return as_it_is, 0.0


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
