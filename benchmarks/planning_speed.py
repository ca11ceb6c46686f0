"""Solve the bundled studies and two large ones, beside a plain KKT + SOS1 model in SCIP.

python benchmarks/planning_speed.py [--no-plain] [STUDY ...]
"""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
from pglib import load_pglib
from plain_model import solve_plainly

import bilevel
from bilevel import Candidate, Charge, ExpansionStudy, PricingStudy, Scenario
from bilevel.planning.study_file import bundled_studies

SECONDS, SECONDS_WHEN_LARGE = 60.0, 600.0


def many_candidates(objective: str) -> ExpansionStudy:
    """A second circuit beside each of IEEE 118's 40 most loaded branches; ten load levels."""
    network = bilevel.load_case("paper118")
    lines, flows = network.branches, bilevel.solve_opf(network).flow_mw
    candidates = [
        Candidate(
            int(lines.from_bus[at]),
            int(lines.to_bus[at]),
            x=lines.x[at],
            r=lines.r[at],
            rating_mw=200.0,
            cost=1e5 + 4e6 * lines.x[at],
        )
        for at in np.argsort(-np.abs(flows), kind="stable")[:40]
    ]
    scenarios = [Scenario(876, scale) for scale in np.linspace(0.7, 1.3, 10)]
    return ExpansionStudy(
        case=network, objective=objective, candidates=candidates, scenarios=scenarios
    )


def many_buses() -> PricingStudy:
    """Ten charges, each on a twentieth of 1354_pegase's generator buses."""
    network = load_pglib("1354_pegase")
    buses = np.unique(network.generators.bus)
    return PricingStudy(
        case=network, charges=[Charge(buses[k::20].tolist(), 20) for k in range(10)]
    )


LARGE: dict[str, Callable[[], PricingStudy | ExpansionStudy]] = {
    "paper118, 40 candidates, cost": lambda: many_candidates("total_cost"),
    "paper118, 40 candidates, payment": lambda: many_candidates("consumer_payment"),
    "1354_pegase, 10 charges": many_buses,
}


def gains_from_single_changes(
    result: bilevel.PricingResult | bilevel.ExpansionResult,
) -> Iterator[float]:
    """By `evaluate`: each circuit switched, or each charge at 41 values."""
    study = result.study
    assert result.objective is not None
    if isinstance(result, bilevel.ExpansionResult):
        measure = "generation_cost" if study.objective == "total_cost" else "consumer_payment"
        costs = np.array([one.cost for one in result.study.candidates])
        for plan in np.abs(result.circuits - np.eye(len(costs), dtype=int)):
            other = bilevel.evaluate(study, circuits=plan)
            if not other.unsolved:
                yield 1 - (other.totals[measure] + costs @ plan) / result.objective
        return
    market = bilevel.Market(study.network, study.losses)
    groups = [charge.buses for charge in result.study.charges]
    for at, charge in enumerate(result.study.charges):
        for value in np.linspace(charge.min, charge.max, 41):
            tariff = [*result.charges[:at], value, *result.charges[at + 1 :]]
            by_bus = {bus: one for group, one in zip(groups, tariff, strict=True) for bus in group}
            cleared = market.solve(charges=by_bus)
            yield float(cleared.charges @ cleared.dispatch_mw) / result.objective - 1


def figures(objective: float | None, bound: float | None, seconds: float) -> list[str]:
    gap = "no bound" if objective is None or bound is None else f"{abs(bound / objective - 1):.2%}"
    return ["none" if objective is None else f"{objective:.8g}", gap, f"{seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*bundled_studies(), *LARGE])
    parser.add_argument("--no-plain", action="store_true")
    options = parser.parse_args()
    print("| study | status | objective | gap | s | plain: objective | gap | s | time ratio |")
    print("| --- | --- |" + " ---: |" * 7)
    notes = []
    for name in options.studies:
        study = LARGE[name]() if name in LARGE else bilevel.load_study(name)
        limit = SECONDS_WHEN_LARGE if name in LARGE else SECONDS
        result: bilevel.PricingResult | bilevel.ExpansionResult
        if isinstance(study, PricingStudy):
            result = bilevel.solve_pricing(study, time_limit=limit)
        else:
            result = bilevel.solve_expansion(study, time_limit=limit)
        cells = [name, result.status, *figures(result.objective, result.bound, result.seconds)]
        if name in LARGE:
            notes.append(
                f"{name}: the best single change gains {max(gains_from_single_changes(result)):.1e}"
            )
        elif not options.no_plain:
            plain = solve_plainly(study, SECONDS)
            if plain is None:
                cells.append("failed")
            else:
                at_least = "over " * (plain[2] >= SECONDS)
                cells += [*figures(*plain), f"{at_least}{plain[2] / result.seconds:.2g}×"]
        print("| " + " | ".join(cells + ["-"] * (9 - len(cells))) + " |", flush=True)
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
