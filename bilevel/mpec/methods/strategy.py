"""Which searches and proofs a subproblem gets, and in which order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from bilevel.mpec.methods import boxes, decisions, monotone, parametric
from bilevel.mpec.methods.single_level import prove_single_level
from bilevel.mpec.reduced.proof import ReducedProof, form_states
from bilevel.mpec.search.attempt import Attempt
from bilevel.mpec.search.continuous import explore, is_coupled, settle
from bilevel.mpec.search.discrete import DiscreteSearch
from bilevel.mpec.search.starts import try_starts
from kkt.algebra.program import Degree, Program
from kkt.parametric import ReducedForm

PROOF_SECONDS = 45.0
"""With no time limit: what a proof gets that may never close."""
PATIENT_SECONDS = 600.0
"""With no time limit: what a mixed-integer linear program or an enumeration gets."""
_QUICK_SECONDS = 10.0
_FEW_VARIABLES = 20
_MOST_CURVED_VARIABLES = 400


@dataclass(frozen=True)
class Forms:
    """What was read from the followers' blocks for the proofs.

    Attributes:
        linear: the reduced forms of the followers that have linear rows, by their place.
        single_level: the leader's program with the followers' rows, if all are aligned with it.
        is_linear: whether those rows are linear.
    """

    linear: Mapping[int, ReducedForm] = field(default_factory=dict)
    single_level: Program | None = None
    is_linear: bool = False


def start(attempt: Attempt) -> None:
    with attempt.stage("starting"):
        try_starts(attempt)


def search(attempt: Attempt, forms: Forms) -> None:
    """What a proof needs beforehand. A linear program's proof is quicker than any search."""
    problem = attempt.problem
    is_linear = len(forms.linear) == len(problem.followers)
    if problem.is_discrete or _is_milp(forms.single_level):
        return
    if is_linear and is_coupled(problem) and len(problem.followers) > 1:
        return
    if is_linear and parametric.applies(problem) and not problem.program.rows:
        return
    with attempt.stage("searching"):
        explore(attempt)
        # With few variables the proof is quicker than the rest of the search, and replaces it.
        if not is_linear and not _is_small(attempt):
            settle(attempt)


def _is_small(attempt: Attempt) -> bool:
    centre, count = attempt.best_parameters, 0
    for follower in attempt.problem.followers if centre is not None else ():
        point = attempt.problem.point_at(centre)  # type: ignore[arg-type]
        forms = follower.responder.reduced_forms(point[follower.parameters])
        count += sum(len(form.up) for form in forms) if forms else _FEW_VARIABLES + 1
        if count > _FEW_VARIABLES:
            return False
    return True


def prove(attempt: Attempt, forms: Forms) -> None:
    """Then, if that leaves a gap, the rest of the search."""
    if attempt.problem.is_discrete:
        return _prove_discrete(attempt, forms)
    problem, exhausted = attempt.problem, attempt.findings.exhausted
    share = 1.0 if "search" in exhausted else 0.75
    is_linear = len(forms.linear) == len(problem.followers)
    seconds = _patience(attempt, is_linear)
    if forms.single_level is not None:
        with attempt.stage("branching", share, _patience(attempt, _is_milp(forms.single_level))):
            prove_single_level(attempt, forms.single_level)
    elif is_linear and parametric.applies(problem):
        with attempt.stage("tracing the followers' answers", share, seconds):
            parametric.prove_by_tracing(attempt, forms.linear)
    elif len(problem.parameters) == 1:
        with attempt.stage("bisecting", share, seconds):
            monotone.prove_by_bisection(attempt)
    elif not is_linear and boxes.applies(problem) and not _is_small(attempt):
        with attempt.stage("bisecting", share, seconds):
            boxes.prove_by_boxes(attempt)
    is_bounded = attempt.findings.method == boxes.BOXES
    if not (attempt.is_closed or is_bounded) and forms.single_level is None:
        with attempt.stage("reducing the followers", share, seconds):
            _prove_reduced(attempt, forms)
    if not attempt.is_closed and "search" not in exhausted:
        with attempt.stage("searching"):
            if not attempt.findings.samples:
                explore(attempt)
            settle(attempt)
    return None


def _prove_reduced(attempt: Attempt, forms: Forms) -> None:
    states = form_states(attempt, forms.linear)
    if (
        states
        and sum(len(one.form.up) for one in states if one.form.curvature) <= _MOST_CURVED_VARIABLES
    ):
        ReducedProof(attempt, states).prove()


def _patience(attempt: Attempt, is_finite: bool) -> float:
    if attempt.clock.to_search < math.inf:
        return math.inf
    return PATIENT_SECONDS if is_finite else PROOF_SECONDS


def _is_milp(program: Program | None) -> bool:
    return program is not None and program.degree() == Degree.LINEAR


def _prove_discrete(attempt: Attempt, forms: Forms) -> None:
    floors, single = decisions.Floors(attempt.problem), forms.single_level
    attempt.prove(floors.least, decisions.FLOOR)
    if single is not None and _is_milp(single):
        with attempt.stage("branching", 0.8, _patience(attempt, True)):
            prove_single_level(attempt, single)
    if attempt.is_closed:
        return
    with DiscreteSearch(attempt).confirming() as search:
        is_enumerated = False
        with attempt.stage("searching"):
            search.start()
            if not floors.can_screen:
                search.improve(with_pairs=False)
                search.confirm()
            patience = min(attempt.clock.to_search, _patience(attempt, True))
            if single is not None and not _is_milp(single) and forms.is_linear:
                patience = min(patience, _QUICK_SECONDS)
            is_enumerated = _enumerate(search, floors, patience)
            if not is_enumerated:
                search.improve(with_pairs=True)
                search.confirm()
                is_enumerated = _enumerate(search, floors, min(patience, attempt.clock.to_search))
    if not attempt.is_closed and single is not None and not _is_milp(single):
        with attempt.stage("branching", 1.0, _patience(attempt, False)):
            prove_single_level(attempt, single)


def _enumerate(search: DiscreteSearch, floors: decisions.Floors, seconds: float) -> bool:
    """False if it would take longer than `seconds`."""
    attempt = search.attempt
    most = seconds * attempt.cores / max(search.seconds_each, 1e-4)
    cutoff = attempt.bracket.cutoff
    found = decisions.contenders(
        attempt.problem, floors, cutoff, math.inf if floors.can_screen else most
    )
    if found is None:
        return False
    others = cutoff if floors.rest > -math.inf else math.inf
    if floors.can_screen:
        attempt.bracket.report("screening decisions")
        found, others = decisions.screen(search, floors, found)
        if len(found) > most:
            return False
    decisions.enumerate_decisions(search, floors, found, others)
    return True
