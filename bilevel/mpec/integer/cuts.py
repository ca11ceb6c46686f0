"""The cuts that follow from evaluating a decision. None removes a solution."""

from collections.abc import Iterator

from bilevel.arrays import Floats
from bilevel.mpec.integer.evaluation import Evaluation, Evaluator
from bilevel.mpec.integer.exact import solve_exactly
from bilevel.mpec.integer.master import Cut, Master
from bilevel.mpec.integer.packing import Packing
from bilevel.mpec.integer.policies import Policies, Policy, substituted
from bilevel.mpec.integer.problem import LinearFollower
from bilevel.mpec.local.polish import pattern_at
from bilevel.mpec.model.problem import Follower, fitted
from bilevel.solvers.job import Job
from kkt.algebra.polynomial import Poly, constant, degree, difference, evaluate, single
from kkt.algebra.program import Program, Relation

_LEFT = 1e-3
_FEW_NODES = 200


class Separator:
    def __init__(self, evaluator: Evaluator, master: Master) -> None:
        self._problem, self._adversary = evaluator.problem, evaluator.adversary
        self._master, self._followers, self._clock = (
            master,
            evaluator.followers,
            evaluator.best.clock,
        )
        self._policies = {f: self._policies_of(f) for f in self._problem.followers}
        self._interdicted = {f for f, one in self._policies.items() if one.interdictions}
        self._packings: dict[object, Packing | None] = {}
        self.finds_interdiction = False
        """Whether some answer, less what is interdicted, was feasible at every decision."""

    def value_cuts(self, found: Evaluation) -> Iterator[Cut]:
        """Where a policy is feasible, the follower does no worse than the policy."""
        for response in found.responses:
            follower, point = response.follower, response.solution.point
            if response.ray is not None:
                yield response.ray
            elif point is not None:
                yield self._value_cut(follower, point)

    def fractional_cuts(self, point: Floats) -> Iterator[Cut]:
        """The interdiction cuts that do most against a point whose binaries are not whole."""
        columns = self._master.columns
        for follower in self._problem.followers:
            if follower not in self._interdicted:
                continue
            policies = self._policies[follower]
            spared = policies.sparing(fitted(point, columns))
            # A little is left of what is interdicted, so that the answer takes it if there is room.
            near = {
                k: constant(point[k] + _LEFT * (spared[k] - point[k])) for k in follower.parameters
            }
            cost = substituted(policies.cost_after_interdiction, near, columns)
            answer = self._good_answer(follower, spared, cost)
            if answer is not None and evaluate(cost, answer) < point[self._master.values[follower]]:
                yield self._value_cut(follower, answer)

    def _good_answer(self, follower: LinearFollower, decision: Floats, cost: Poly) -> Floats | None:
        key = follower, tuple(decision[sorted(follower.parameters)])
        if key not in self._packings:
            program = self._followers.program_of(follower, decision)
            self._packings[key] = Packing.of(program, follower.own)
        if (packing := self._packings[key]) is not None:
            answer = decision.copy()
            answer[follower.own] = packing.greedy(cost)
            return answer
        job = Job(self._clock, self._clock.to_search, gap=_LEFT, nodes=_FEW_NODES)
        return solve_exactly(
            self._followers.program_of(follower, decision).minimising(cost), job
        ).point

    def _value_cut(self, follower: LinearFollower, point: Floats) -> Cut:
        policy = self._policies[follower].through(point)
        if policy.conditions:
            self._interdicted.discard(follower)
        self.finds_interdiction |= follower in self._interdicted
        value = single(self._master.values[follower])
        return Cut(policy.conditions, difference(self._cost(follower, policy), value))

    def tie_cuts(self, found: Evaluation) -> Iterator[Cut]:
        """Where a policy is optimal, a pessimistic leader must reckon with it.

        The master's answers stand for the worst ones, so putting a policy in their place cannot
        raise the objective. If that is a sum over the followers, this holds for each alone.
        """
        columns, objective = self._master.columns, self._adversary.objective
        for row, point in found.threats:
            policies = list(self._optimal_policies(objective if row is None else row, point))
            joint = Policy(
                {k: poly for one in policies for k, poly in one.answer.items()},
                [condition for one in policies for condition in one.conditions],
            )
            if row is not None:
                yield Cut(joint.conditions, substituted(row, joint.answer, columns))
                continue
            is_sum = degree(objective) < 2 and not columns.definitions
            for answer, conditions in policies if is_sum else [joint]:
                instead = substituted(objective, answer, columns)
                yield Cut(conditions, difference(objective, instead))

    def _policies_of(self, follower: LinearFollower) -> Policies:
        return Policies(follower, self._problem.columns, self._master.columns)

    def _cost(self, follower: LinearFollower, policy: Policy) -> Poly:
        return substituted(follower.objective, policy.answer, self._master.columns)

    def _optimal_policies(self, poly: Poly, point: Floats) -> Iterator[Policy]:
        """For the followers that `poly` depends on, with conditions that make them optimal."""
        used = self._problem.columns.needed_by([poly])
        for follower, policies in self._policies.items():
            if not used.isdisjoint(follower.own):
                policy = policies.through(point)
                is_as_good = difference(follower.objective, self._cost(follower, policy))
                yield Policy(policy.answer, [*policy.conditions, is_as_good])
        for smooth in self._problem.smooth.followers:
            if smooth.convex and not used.isdisjoint([*smooth.own, *smooth.multipliers]):
                yield self._policies_of(self._kkt_piece(smooth, point)).through(point)

    def _kkt_piece(self, follower: Follower, point: Floats) -> LinearFollower:
        """A convex follower's optima and multipliers, with its active set as at `point`."""
        rows = [*follower.stationarity, *(k.relation for k in follower.limits if k.equality)]
        pairs = Program(self._problem.columns, {}, pairs=follower.pairs)
        for pair, active in zip(pairs.pairs, pattern_at(pairs, point), strict=True):
            rows.append(Relation(pair.name, pair.slack, equality=active))
            rows.append(Relation(pair.name, single(pair.multiplier), equality=not active))
        own = [*follower.own, *follower.multipliers]
        return LinearFollower(follower.name, own, follower.parameters, {}, rows)
