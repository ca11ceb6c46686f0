"""Which searches and proofs a subproblem gets, and in which order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from bilevel.mpec.methods import boxes, decisions, monotone, parametric
from bilevel.mpec.methods.single_level import prove_single_level
from bilevel.mpec.pessimistic.reduced import has_plain_costs, prove_against_ties
from bilevel.mpec.reduced.proof import ReducedProof, form_states
from bilevel.mpec.search.attempt import Attempt
from bilevel.mpec.search.continuous import explore, is_coupled, settle
from bilevel.mpec.search.discrete import DiscreteSearch
from bilevel.mpec.search.starts import try_starts
from bilevel.mpec.structure.subproblem import Subproblem
from kkt.algebra.program import Degree, Program
from kkt.parametric import ReducedForm

PROOF_SECONDS = 45.0
"""With no time limit: what a proof gets that may never close."""
PATIENT_SECONDS = 600.0
"""With no time limit: what a mixed-integer linear program or an enumeration gets."""
LARGE_FORM = 200
"""Variables of one follower, past which a proof from its KKT conditions seldom closes."""
_QUICK_SECONDS = 10.0
_SECONDS_BEFORE_LINEAR_PROOF = 3.0
_FEW_VARIABLES = 20
_MOST_SWITCHED_VARIABLES = 300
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

    @property
    def are_large(self) -> bool:
        return any(len(form.up) > LARGE_FORM for form in self.linear.values())

    def cover(self, problem: Subproblem) -> bool:
        return len(self.linear) == len(problem.followers)


def start(attempt: Attempt) -> None:
    with attempt.stage("starting"):
        try_starts(attempt)


def search(attempt: Attempt, forms: Forms) -> None:
    """What a proof needs beforehand. Where one is quicker than a search, that is nothing."""
    problem = attempt.problem
    if problem.is_discrete or _is_milp(forms.single_level):
        return
    if not forms.cover(problem) and parametric.can_trace_itself(problem):
        with attempt.stage("searching", 0.25, _SECONDS_BEFORE_LINEAR_PROOF):
            explore(attempt)
        return
    if not forms.cover(problem) or (forms.are_large and not parametric.applies(problem)):
        with attempt.stage("searching"):
            explore(attempt)
            # With few variables the proof is quicker than the rest of the search, and replaces it.
            if not _is_small(attempt):
                settle(attempt)
        return
    is_joined = is_coupled(problem) and len(problem.followers) > 1
    if not is_joined and (problem.program.rows or not parametric.applies(problem)):
        with attempt.stage("searching", 0.25, _SECONDS_BEFORE_LINEAR_PROOF):
            explore(attempt)


def prove(attempt: Attempt, forms: Forms) -> None:
    """Then, if that leaves a gap, the rest of the search."""
    if attempt.problem.is_discrete:
        _prove_discrete(attempt, forms)
        _prove_against_ties(attempt, forms, 1.0)
        return
    is_searched = "search" in attempt.findings.exhausted
    share = 1.0 if is_searched else 0.75
    if not _has_tie_cuts(attempt, forms):
        _search_worst_ties(attempt, 0.5)
    _prove_by_forms(attempt, forms, share)
    _prove_against_ties(attempt, forms, 0.9 if attempt.findings.ties_mislead else 0.5)
    if not attempt.is_closed and not is_searched:
        with attempt.stage("searching"):
            if not attempt.findings.samples:
                explore(attempt)
            settle(attempt)
    _search_worst_ties(attempt, 1.0)


def _search_worst_ties(attempt: Attempt, share: float) -> None:
    """Once more, if the search so far has counted on ties that break against the leader."""
    findings = attempt.findings
    if findings.ties_mislead and "worst ties" not in findings.exhausted and not attempt.is_closed:
        with attempt.stage("searching", share):
            explore(attempt)
            settle(attempt)
            findings.exhausted.add("worst ties")


def _has_tie_cuts(attempt: Attempt, forms: Forms) -> bool:
    problem = attempt.problem
    is_exposed = any(follower.weight is None for follower in problem.followers)
    if problem.stakes is None or not is_exposed or not forms.cover(problem):
        return False
    return all(map(has_plain_costs, forms.linear.values()))


def _prove_against_ties(attempt: Attempt, forms: Forms, share: float) -> None:
    """For a pessimistic leader, where the bounds on the optimistic problem have left a gap."""
    if _has_tie_cuts(attempt, forms) and not attempt.is_closed:
        with attempt.stage("cutting off ties", share, _patience(attempt, False)):
            prove_against_ties(attempt, forms.linear)


def _prove_by_forms(attempt: Attempt, forms: Forms, share: float) -> None:
    problem = attempt.problem
    is_linear = forms.cover(problem) or parametric.can_trace_itself(problem)
    seconds = _patience(attempt, is_linear or _is_milp(forms.single_level))
    if forms.single_level is not None:
        with attempt.stage("branching", share, seconds):
            prove_single_level(attempt, forms.single_level)
        return
    if is_linear and not forms.linear and len(problem.parameters) == 1:
        # Where it applies, this is quicker than tracing a large follower.
        with attempt.stage("bisecting", share / 2, _patience(attempt, False)):
            monotone.prove_by_bisection(attempt)
        if attempt.is_closed:
            return
    if is_linear and parametric.applies(problem):
        with attempt.stage("tracing the followers' answers", share, seconds):
            parametric.prove_by_tracing(attempt, forms.linear)
        if _has_tie_cuts(attempt, forms):
            return
    elif len(problem.parameters) == 1:
        with attempt.stage("bisecting", share, seconds):
            monotone.prove_by_bisection(attempt)
    elif not is_linear and boxes.applies(problem) and not _is_small(attempt):
        with attempt.stage("bisecting", share, seconds):
            boxes.prove_by_boxes(attempt)
    if not attempt.is_closed and not boxes.has_served(attempt):
        seconds = _patience(attempt, False) if forms.are_large else seconds
        with attempt.stage("reducing the followers", share, seconds):
            states = form_states(attempt, forms.linear) or []
            curved = sum(len(one.form.up) for one in states if one.form.curvature)
            if states and curved <= _MOST_CURVED_VARIABLES:
                ReducedProof(attempt, states).prove()


def _prove_discrete(attempt: Attempt, forms: Forms) -> None:
    problem, single = attempt.problem, forms.single_level
    floors = decisions.Floors(problem)
    attempt.prove(floors.least, decisions.FLOOR)
    if _is_milp(single):
        _prove_by_forms(attempt, forms, 0.8)
    if attempt.is_closed:
        return
    is_small = sum(len(form.up) for form in forms.linear.values()) <= _MOST_SWITCHED_VARIABLES
    has_program = forms.cover(problem) and (is_small or parametric.applies(problem))
    has_program = has_program or (single is not None and not _is_milp(single))
    # A long enumeration waits until a program over linear followers has had its turn.
    is_second = has_program and (forms.is_linear or forms.cover(problem))
    with DiscreteSearch(attempt).confirming() as search:
        with attempt.stage("searching"):
            search.start()
            if not floors.can_screen:
                search.improve(with_pairs=False)
            if _enumerate(search, floors, _QUICK_SECONDS if is_second else math.inf):
                return
            with attempt.stage("searching", 0.3 if has_program else 1.0):
                search.improve(with_pairs=True)
            if not is_second and _enumerate(search, floors, math.inf):
                return
        search.confirm()
        if has_program and not attempt.is_closed:
            with attempt.clock.searching_for(0.7 if is_second else 1.0, _patience(attempt, False)):
                _prove_by_forms(attempt, forms, 1.0)
        if is_second and not attempt.is_closed:
            with attempt.stage("searching"):
                if not _enumerate(search, floors, math.inf):
                    search.improve(with_pairs=True)


def _is_small(attempt: Attempt) -> bool:
    """Whether the followers have curved forms with few variables."""
    centre, count = attempt.best_parameters, 0
    if centre is None:
        return True
    point = attempt.problem.point_at(centre)
    for follower in attempt.problem.followers:
        forms = follower.responder.reduced_forms(point[follower.parameters])
        count += sum(len(form.up) for form in forms) if forms else _FEW_VARIABLES + 1
        if count > _FEW_VARIABLES:
            return False
    return True


def _patience(attempt: Attempt, is_finite: bool) -> float:
    if attempt.clock.to_search < math.inf:
        return math.inf
    return PATIENT_SECONDS if is_finite else PROOF_SECONDS


def _is_milp(program: Program | None) -> bool:
    return program is not None and program.degree() == Degree.LINEAR


def _enumerate(search: DiscreteSearch, floors: decisions.Floors, seconds: float) -> bool:
    """False if it would take longer than `seconds`, or than the time that is left."""
    attempt = search.attempt
    search.confirm()
    seconds = min(seconds, attempt.clock.to_search, _patience(attempt, True))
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
