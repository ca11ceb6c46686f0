"""`verify_saved`: solve a saved result's markets again, and hold its figures against them."""

from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.files.text import PathLike
from bilevel.opf.direct.clearing import NoClearing
from bilevel.planning.decisions import Decision, decided
from bilevel.planning.expansion.plans import Plans
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.markets.kinds import markets_of
from bilevel.planning.pricing.tariffs import Tariffs
from bilevel.planning.rolling.solve import solve_rolling
from bilevel.planning.scenario_outcomes import outcome_tables, outcomes_of
from bilevel.planning.studies import ExpansionStudy, PricingStudy
from bilevel.planning.sweep import evaluate
from bilevel.planning.verification.check import verify
from bilevel.planning.verification.findings import Failure, Verification
from bilevel.records import Record, plain
from bilevel.report.grids import grid_difference, grid_names
from bilevel.report.saved import Saved, load_saved

_MOST_SCENARIOS_TO_DERIVE = 24
_AGREEMENT = 1e-6


def verify_saved(source: PathLike, tolerance: float = 1e-6) -> Verification:
    """Re-check a folder written by `save_result` or `--out`. The bound is not proved again."""
    saved = load_saved(source)
    content, name = saved.content, str(source)
    if content.get("command") != "evaluate" and content.get("status") not in (
        "optimal",
        "feasible",
    ):
        failure = Failure(
            "status", f"it is {content.get('status')}, so there is no answer to check", None
        )
        return Verification(name, tolerance, {}, {}, (failure,))
    try:
        if content.get("command") == "opf" and "window" in content:
            return _verify_windows(saved, name, tolerance)
        if content.get("command") == "opf":
            checked = verify(saved.study.network, solution=saved.path, tolerance=tolerance)
            return replace(checked, name=name)
        study, decision = decided(saved.study, saved.decision.circuits, saved.decision.charges)
    except InputError as error:
        prefix = "" if str(saved.path) in str(error) else f"{saved.path}: "
        raise InputError(f"{prefix}{error}") from None
    if content.get("command") == "evaluate":
        again = evaluate(study, circuits=decision.circuits, charges=decision.charges).to_dict()
        failures = _differences(content, again, ("scenarios", "totals"))
        return Verification(
            name, tolerance, {}, {}, failures, notes=("Every scenario was solved again.",)
        )
    return _verify_study(saved, decision, name, tolerance)


def _verify_windows(saved: Saved, name: str, tolerance: float) -> Verification:
    study, content = saved.study, saved.content
    lengths: Record = {key: content.get(key) for key in ("window", "overlap")}
    again = solve_rolling(study.network, study.losses, study.b_loss, **lengths)
    keys = ("status", "cost", "congestion_rent", "emissions", "windows", "periods")
    failures = _differences(content, again.to_dict(), keys)
    for grid in grid_names(study.network):
        if where := grid_difference(again, grid, saved.path.parent, _AGREEMENT):
            failures += (Failure(f"{grid}.csv", where, None),)
    notes = ("Every window was cleared again.",)
    return Verification(name, tolerance, {}, {}, failures, notes=notes)


def _verify_study(saved: Saved, decision: Decision, name: str, tolerance: float) -> Verification:
    study, content = saved.study, saved.content
    markets = list(decision.markets(study))
    solved = [one for one in markets if isinstance(one, Cleared)]
    if len(solved) < len(markets):
        cause = next(one.message for one in markets if isinstance(one, NoClearing))
        return Verification(name, tolerance, {}, {}, (Failure("the direct solve", cause, None),))
    figures, failures = _figures(saved, decision, solved)
    failures += _differences(content, figures, tuple(figures))
    failures += _bound_failures(content, figures["objective"], study.sign)
    notes = ["The markets were solved again at the saved decision; the bound was not proved again."]
    before = list(decision.undone().markets(study))
    outcomes = outcomes_of(markets_of(study), before, solved)
    tables = plain(outcome_tables(study, outcomes))
    settled = _settled(tables, [one for one in (*before, *solved) if isinstance(one, Cleared)])
    failures += _differences(content, settled, tuple(settled))
    if skipped := [name for name in tables if name not in settled]:
        notes.append(f"A market has ties, so these tables were not compared: {', '.join(skipped)}.")

    residuals: dict[str, float] = {}
    places: dict[str, str] = {}
    for outcome in outcomes[:_MOST_SCENARIOS_TO_DERIVE]:
        market = outcome.after
        checked = verify(market.network, solution=market, tolerance=tolerance)
        here = f", scenario {outcome.name}"
        failures += tuple(replace(one, where=one.where + here) for one in checked.failures)
        for label, size in checked.residuals.items():
            if size >= residuals.get(label, 0.0):
                residuals[label], places[label] = size, checked.worst_places.get(label, "-") + here
    return Verification(name, tolerance, residuals, places, failures, notes=tuple(notes))


def _settled(tables: Record, markets: list[Cleared]) -> Record:
    """The tables that no tie can change."""
    has_prices = not any(one.price_ties() for one in markets)
    has_powers = not any(one.has_other_powers for one in markets)
    if has_powers:
        priced = () if has_prices else ("scenarios", "periods", "prices")
        return {name: rows for name, rows in tables.items() if name not in priced}
    prices = [{key: row[key] for key in row if "shed" not in key} for row in tables["prices"]]
    return {"prices": prices} if has_prices else {}


def _bound_failures(content: Record, objective: float, sign: float) -> tuple[Failure, ...]:
    bound, gap = content.get("bound"), content.get("requested_gap")
    rounding = _AGREEMENT * (1 + abs(objective))
    distance = sign * (objective - bound) if isinstance(bound, int | float) else np.inf
    if distance < -rounding:
        return (Failure("bound", "the answer itself is better than it", None),)
    allowed = gap * abs(objective) if isinstance(gap, int | float) else 0.0
    if content["status"] == "optimal" and distance > allowed + rounding:
        return (Failure("status", "it is optimal, but the bound does not close the gap", None),)
    return ()


def _figures(
    saved: Saved, decision: Decision, markets: list[Cleared]
) -> tuple[Record, tuple[Failure, ...]]:
    """What the result should say, and the study's limits that the decision breaks."""
    study, revenue = saved.study, saved.content.get("revenue")
    if isinstance(study, ExpansionStudy) and decision.circuits is not None:
        plans, plan = Plans(study), decision.circuits
        broken = {"budget": not plans.is_affordable(plan)}
        figures = {
            "objective": plans.objective(plan, markets),
            "investment": plans.investment(plan),
        }
    else:
        assert isinstance(study, PricingStudy)
        tariffs, tariff = Tariffs(study), np.array(decision.charges)
        if isinstance(revenue, int | float) and not study.is_pessimistic:
            markets = tariffs.with_revenue(markets, revenue)
        trial = tariffs.figures(markets)
        broken = {
            "the charges' range": any(tariff < tariffs.lower) or any(tariff > tariffs.upper),
            "the required revenue or split": trial.shortfall
            > _AGREEMENT * (1 + abs(trial.revenue)),
        }
        figures = {"objective": trial.objective, "revenue": trial.revenue}
    failures = tuple(
        Failure(name, "the decision does not keep to it", None) for name in broken if broken[name]
    )
    return figures, failures


def _differences(stored: Record, fresh: Record, keys: tuple[str, ...]) -> tuple[Failure, ...]:
    found = ((key, _first_difference(stored.get(key), fresh[key], "")) for key in keys)
    return tuple(Failure(key, where, None) for key, where in found if where)


def _first_difference(stored: Any, fresh: Any, place: str) -> str | None:
    if isinstance(fresh, dict) and isinstance(stored, dict):
        pairs = [
            (stored.get(key), fresh[key], f"{place}{key} ") for key in fresh if key != "message"
        ]
    elif isinstance(fresh, list) and isinstance(stored, list) and len(fresh) == len(stored):
        pairs = [
            (*pair, f"{place}row {at} ")
            for at, pair in enumerate(zip(stored, fresh, strict=True), 1)
        ]
    else:
        is_close = isinstance(fresh, float) and isinstance(stored, int | float)
        if stored == fresh or (is_close and abs(stored - fresh) <= _AGREEMENT * (1 + abs(fresh))):
            return None
        return f"{place}saved as {str(stored)[:40]}, but solving again gives {str(fresh)[:40]}"
    return next(filter(None, (_first_difference(*pair) for pair in pairs)), None)
