"""From the structured route's findings to the user's variables and a certificate."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import get_args

import numpy as np
from pyomo.core import value

from bilevel.mpec.certificate import Certificate
from bilevel.mpec.certify.ties import TieReport, examine_optimal_set
from bilevel.mpec.methods.results import result_of
from bilevel.mpec.methods.structured import StructuredSolve
from bilevel.mpec.model.problem import fitted
from bilevel.mpec.result import Result
from bilevel.mpec.search.attempt import SEARCH
from bilevel.mpec.search.bracket import Bracket
from bilevel.mpec.structure.completion import TieProgram, have_moves
from bilevel.mpec.structure.evaluation import Answer
from bilevel.mpec.structure.outline import Outline
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock
from kkt.algebra.polynomial import evaluate, single
from kkt.deadline import OutOfTime
from kkt.parametric import Optimality

_SECONDS_FOR_RESIDUALS = 0.5
_ROUNDING = 1e-14


def conclude(solve: StructuredSolve) -> Result:
    """Loads the answer, if there is one."""
    bracket, findings = solve.bracket, solve.findings
    methods = [one.method for one in findings]
    method = Counter([one for one in methods if one != SEARCH] or methods).most_common(1)[0][0]
    reason = method.reason
    if len(findings) > 1:
        reason = (
            f"Nothing joins the model's {len(findings)} parts, so each was solved alone. {reason}"
        )
    certificate = Certificate(method=method.name, solver=method.solver, reason=reason)
    for note in (note for one in findings for note in one.notes):
        bracket.note(note)
    objective, bound = map(bracket.in_users_units, (bracket.value, bracket.bound))
    if bracket.status.has_answer:
        answers = [one.answer for one in findings if one.answer]
        load(solve.outline, answers)
        # The same figure from the user's own expression, free of the rounding of our scaling.
        objective = float(value(solve.outline.goal)) + 0.0
        if bracket.bound >= bracket.value - _ROUNDING * abs(bracket.value) or (
            bound is not None and (bound - objective) * bracket.scale > 0
        ):
            bound = objective
        bracket.report("examining ties")
        certificate = _with_evidence(certificate, solve.outline, answers, bracket)
    bracket.report("done")
    return replace(result_of(bracket, certificate), objective=objective, bound=bound)


def load(outline: Outline, answers: list[Answer]) -> None:
    columns = outline.translate.columns
    point = np.clip(np.zeros(len(columns)), columns.lower, columns.upper)
    for part, answer in zip(outline.parts, answers, strict=True):
        point[list(part.place)] = answer.point[list(part.place.values())]
        for index, solution in zip(part.followers, answer.solutions, strict=True):
            variables = outline.sources[index].offered.variables()
            for variable, number in zip(variables, solution.tolist(), strict=True):
                variable.set_value(number + 0.0, skip_validation=True)
    for column in outline.decisions:
        variable = outline.translate.variables[column]
        number = evaluate(outline.values.get(column, single(column)), point)
        lower, upper = variable.bounds
        number = min(
            max(number, -math.inf if lower is None else lower), math.inf if upper is None else upper
        )
        variable.set_value(
            round(number) if variable.is_integer() else number + 0.0, skip_validation=True
        )


def _with_evidence(
    certificate: Certificate, outline: Outline, answers: list[Answer], bracket: Bracket
) -> Certificate:
    clock, reports = bracket.clock, []
    with suppress(OutOfTime):
        for part, answer in zip(outline.parts, answers, strict=True):
            reports.append(_examine_ties(part.problem, answer, clock))
    ties = _summed(reports, answers, bracket.value)
    if ties.broken:
        bracket.note(f"An equally good follower answer breaks the leader's '{ties.broken}'.")
    local = [
        follower.name
        for part, answer in zip(outline.parts, answers, strict=True)
        for follower, basis in zip(part.problem.followers, answer.optimality, strict=True)
        if basis == "local"
    ]
    is_partial = not all(one.has_all_ties for one in answers)
    if local:
        others = f", like those of {len(local) - 1} more followers," if len(local) > 1 else ""
        bracket.note(f"The answer of '{local[0]}'{others} is only known to be a local optimum.")
    return replace(
        certificate,
        confirmed=True,
        kkt_residuals=_residuals(outline, answers, clock),
        follower_gap=0.0,
        follower_optimality=max((one.weakest for one in answers), key=get_args(Optimality).index),
        ties="unknown" if (local or is_partial) and ties.ties == "none" else ties.ties,
        worst_objective=None
        if ties.worst is None or is_partial
        else ties.worst * outline.scale + 0.0,
    )


def _examine_ties(problem: Subproblem, answer: Answer, clock: Clock) -> TieReport:
    if problem.stakes or not have_moves(answer.ties):
        return TieReport("none", answer.value)
    stakes = problem.at_stake()
    point = fitted(answer.point, stakes.program.columns)
    return examine_optimal_set(stakes, TieProgram(problem, point, answer.ties).linked, point, clock)


def _summed(reports: list[TieReport], answers: list[Answer], total: float) -> TieReport:
    kinds = {one.ties for one in reports} | ({"unknown"} if len(reports) < len(answers) else set())
    losses = [
        one.worst - own.value
        for one, own in zip(reports, answers, strict=False)
        if one.worst is not None
    ]
    worst = total + sum(losses) if len(losses) == len(answers) or math.inf in losses else None
    broken = next(filter(None, (one.broken for one in reports)), None)
    if "matter" in kinds:
        return TieReport("matter", worst, broken)
    return TieReport("unknown") if "unknown" in kinds else TieReport("none", total)


def _residuals(outline: Outline, answers: list[Answer], clock: Clock) -> dict[str, float]:
    """The followers' own, and for a moment those of the conditions derived from their blocks."""
    found = [answer.residuals for answer in answers]
    end = clock.elapsed + _SECONDS_FOR_RESIDUALS
    with suppress(OutOfTime):
        for source in {id(one.level.block): one for one in outline.sources}.values():
            if clock.elapsed > end or clock.over:
                break
            found.append(outline.system_of(source).residuals().by_label())
    labels = dict.fromkeys(label for one in reversed(found) for label in one)
    return {label: max(one.get(label, 0.0) for one in found) for label in labels}
