"""The `Result` that either route returns."""

import math
from dataclasses import replace

from bilevel.mpec.certificate import Certificate
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.result import Result
from bilevel.mpec.search.bracket import Bracket
from bilevel.solvers.clock import Clock
from bilevel.status import Status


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


def with_tie_rule(result: Result, settings: Settings) -> Result:
    """Names the rule, and the cure for an optimistic answer that counts on its ties."""
    certificate = result.certificate
    if certificate.ties == "matter" and not settings.is_pessimistic:
        worst = certificate.worst_objective
        outcome = "the objective is not earned"
        if worst is not None and math.isfinite(worst):
            outcome = f"the objective is {worst:,.6g}"
        note = (
            f"Ties matter: if they break against the leader, {outcome}. ties='pessimistic' "
            "(--ties pessimistic) finds the best decision that does not count on them."
        )
        certificate = replace(certificate, notes=(*certificate.notes, note))
    return replace(result, certificate=certificate, ties=settings.ties)
