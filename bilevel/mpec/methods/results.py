"""The `Result` that either route returns."""

import math
from dataclasses import replace

from bilevel.mpec.certificate import Certificate
from bilevel.mpec.model.reading import BilevelModel
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.result import Result
from bilevel.mpec.search.bracket import Bracket
from bilevel.solvers.clock import Clock
from bilevel.status import Status
from kkt.annotations import annotations_of
from kkt.parametric import ParametricFollower


def result_of(bracket: Bracket, certificate: Certificate) -> Result:
    return Result(
        bracket.status,
        bracket.in_users_units(bracket.value),
        bracket.in_users_units(bracket.bound),
        replace(certificate, notes=tuple(bracket.notes)),
        bracket.clock.elapsed,
        tuple(bracket.history),
    )


def unfinished(clock: Clock, *notes: str) -> Result:
    certificate = Certificate(notes=(*notes, clock.why_stopped))
    return Result(Status.UNKNOWN, None, None, certificate, clock.elapsed)


def with_omissions(result: Result, model: BilevelModel) -> Result:
    """A follower that leaves out part of its source says so, and proves no infeasibility."""
    offered: list[object] = [
        annotations_of(one.block).uncopied.direct_solve for one in model.followers
    ]
    links = [one for one in offered if isinstance(one, ParametricFollower)]
    omissions = [text for link in links for text in link.omissions]
    if not omissions:
        return result
    if result.status is Status.INFEASIBLE:
        result = replace(result, status=Status.UNKNOWN)
        omissions.append(
            "There is no solution without those parts, but there may be one with them."
        )
    notes = tuple(dict.fromkeys([*result.certificate.notes, *omissions]))
    return replace(result, certificate=replace(result.certificate, notes=notes))


def with_tie_rule(result: Result, settings: Settings) -> Result:
    """Names the rule, and the cure for an optimistic answer that counts on its ties."""
    certificate, notes = result.certificate, list(result.certificate.notes)
    if certificate.ties == "matter" and not settings.is_pessimistic:
        worst = certificate.worst_objective
        outcome = "the objective is not earned"
        if worst is not None and math.isfinite(worst):
            outcome = f"the objective is {worst:,.6g}"
        note = (
            f"Ties matter: if they break against the leader, {outcome}. ties='pessimistic' "
            "(--ties pessimistic) finds the best decision that does not count on them."
        )
        notes.append(note)
    if result.status is Status.INFEASIBLE and settings.is_pessimistic:
        notes.append(
            "No decision keeps the leader's constraints, at a limited cost, for every tie."
        )
    return replace(result, certificate=replace(certificate, notes=tuple(notes)), ties=settings.ties)
