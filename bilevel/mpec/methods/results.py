"""The `Result` that either route returns."""

from dataclasses import replace

from bilevel.mpec.certificate import Certificate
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
