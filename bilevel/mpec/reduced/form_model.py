"""One reduced form as rows of a program: its feasible points, and then their optimality."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.reduced.builder import Builder, combination
from kkt.algebra.polynomial import Poly, columns_in, constant, difference, product, scaled, total
from kkt.parametric import ReducedForm

_CURVED_MODES = 12
"""Eigenvectors of the curvature that get tangents; the rest carry little of it."""
_VALUE_SLACK = 1e-7


@dataclass(frozen=True)
class Variation:
    """A point ŝ, and the least room that any linearisation predicts there on each row."""

    name: str
    move: Floats
    margins: dict[int, float]


@dataclass
class FormState:
    """A form, and what is proven of it so far.

    Attributes:
        follower: its place in the subproblem.
        samples: feasible points at any parameters, for value cuts.
        sides: the inequalities that may bind.
    """

    name: str
    follower: int
    form: ReducedForm
    samples: list[Floats]
    sides: list[int]
    variations: list[Variation] = field(default_factory=list)


class FormModel:
    """Declares the feasible points.

    Attributes:
        moves: s. With curvature, `shifts` sums them by slot, and `marginals` is v = matrix·shifts.
        slacks: the room left on each of the `enforced` inequalities.
        cost: the follower's objective.
        multipliers, lower, upper: those declared so far, of the rows and of the variables' bounds.
        pulls: Σ multiplier × the row's gradient, by variable; `place_pulls` by slot and probe.
    """

    def __init__(
        self, build: Builder, state: FormState, parameters: Sequence[Poly], enforced: Sequence[int]
    ) -> None:
        self.build, self.state, self.form, self._parameters = build, state, state.form, parameters
        form = self.form
        self.moves = [
            build.column(f"{state.name} s{at}", *limits, build.others)
            for at, limits in enumerate(zip(form.down, form.up, strict=True))
        ]
        self.shifts: list[Poly] = []
        self.marginals: list[Poly] = []
        self.products: list[Poly] = []
        self.multipliers: dict[int, Poly] = {}
        if curvature := form.curvature:
            slots = range(curvature.slots)
            self.shifts = [self._sum(f"q{k}", 1.0 * (curvature.slot == k)) for k in slots]
            self.marginals = self._marginals(slots)
            pairs = enumerate(zip(self.shifts, self.marginals, strict=True))
            self.products = [self._define(f"t{k}", product(*pair)) for k, pair in pairs]
        for row in range(form.equalities):
            build.require(self.slack(row), equality=True)
        self.slacks = {}
        for row in enforced:
            slack = self.slack(row)
            most = max(build.range_of(slack)[1], 0.0)
            self.slacks[row] = build.column(f"{state.name} slack{row}", 0.0, most, build.others)
            build.require(difference(slack, self.slacks[row]), equality=True)

        self.parameter_cost = total(
            product(parameter, self._sum(f"G{at}", slopes))
            for at, (parameter, slopes) in enumerate(zip(parameters, form.slope_by.T, strict=True))
        )
        curved = np.flatnonzero(form.quadratic)
        squares = [build.square(self.moves[at]) for at in curved]
        self._curved_cost = combination(form.quadratic[curved], squares)
        self._own_cost = total([combination(form.slope, self.moves), self._curved_cost])
        self.cost = total([self._own_cost, self.parameter_cost])
        # One column for it keeps the relaxation's many value cuts sparse.
        self.cost_column = build.column(f"{state.name} f")
        build.imply(difference(self.cost, self.cost_column), equality=True)

        self.lower: dict[int, Poly] = {}
        self.upper: dict[int, Poly] = {}
        self.pulls: dict[int, Poly] = {}
        self.place_pulls: dict[int, Poly] = {}
        if curvature:
            # A variable's own stationarity gives the pull on it, without the rows' multipliers.
            is_priced = curvature.by_pull[:, curvature.slot].any(axis=0) & form.slope_by.any(axis=1)
            for at in np.flatnonzero(is_priced).tolist():
                self.pulls[at] = scaled(self._own_slope(at), -1.0)
                self.place_pulls[int(curvature.slot[at])] = self.pulls[at]

    def _own_slope(self, at: int) -> Poly:
        """The marginal cost, with the multipliers of the variable's bounds, which this declares."""
        build, name, move = self.build, self.state.name, self.moves[at]
        down, up = float(self.form.down[at]), float(self.form.up[at])
        if at not in self.lower:
            low = high = constant(0.0)
            if down > -np.inf:
                low = build.multiplier(f"{name} low{at}", difference(move, constant(down)))
            if up < np.inf:
                high = build.multiplier(f"{name} high{at}", difference(constant(up), move), low)
            self.lower[at], self.upper[at] = low, high
        return total([self._marginal_cost(at), scaled(self.lower[at], -1.0), self.upper[at]])

    def _define(self, name: str, poly: Poly, among: list[int] | None = None) -> Poly:
        return self.build.define(f"{self.state.name} {name}", poly, among)

    def _sum(self, name: str, weights: Floats) -> Poly:
        if np.count_nonzero(weights) < 2:
            return combination(weights, self.moves)
        size = float(np.abs(weights).max())
        column = self._define(name, combination(weights / size, self.moves), self.build.others)
        return scaled(column, size)

    def _marginals(self, places: range) -> list[Poly]:
        assert self.form.curvature
        rows, among = self.form.curvature.matrix, self.build.others
        return [self._define(f"v{k}", combination(rows[k], self.shifts), among) for k in places]

    def curve(self, row: int) -> Poly:
        """The second-order part of a row."""
        curvature = self.form.curvature
        return (
            combination(curvature.weights[row, : curvature.slots], self.products)
            if curvature
            else {}
        )

    def _room(self, row: int) -> Poly:
        form = self.form
        return total(
            [constant(float(form.room[row])), combination(form.room_by[row], self._parameters)]
        )

    def slack(self, row: int) -> Poly:
        if curvature := self.form.curvature:
            linear = combination(curvature.slopes[row, : curvature.slots], self.shifts)
        else:
            linear = combination(self.form.rows[row], self.moves)
        return difference(self._room(row), total([linear, self.curve(row)]))

    def cost_at(self, move: Floats) -> Poly:
        """The follower's objective at a fixed point."""
        own = float((self.form.slope + self.form.quadratic * move) @ move)
        return total([constant(own), combination(move @ self.form.slope_by, self._parameters)])

    def value_cut(self, move: Floats, relaxed: bool) -> Poly:
        """Whatever the parameters, the follower does no worse than at this feasible point."""
        spare = total([self.cost_at(move), constant(_VALUE_SLACK)])
        return difference(spare, self.cost_column if relaxed else self.cost)

    def gain_to(self, move: Floats) -> Poly:
        """∇f(s)·(ŝ − s), for the ŝ at `move`."""
        quadratic = self.form.quadratic
        curving = combination(2.0 * quadratic * move, self.moves)
        plane = constant(-float(quadratic @ move**2))
        rise = difference(self.cost_at(move), self.cost)
        return total([rise, plane, curving, scaled(self._curved_cost, -1.0)])

    def room_at(self, row: int, move: Floats) -> Poly:
        """A curved row's slack at `move`, as its linearisation at s predicts."""
        curvature = self.form.curvature
        assert curvature
        slots = slice(curvature.slots)
        shift, weights = np.bincount(curvature.slot, move), curvature.weights[row, slots]
        change = [
            constant(float(curvature.slopes[row, slots] @ shift)),
            combination(weights * shift, self.marginals),
            combination(weights * (curvature.matrix[slots] @ shift), self.shifts),
        ]
        return difference(total([self._room(row), self.curve(row)]), total(change))

    def add_variations(self) -> None:
        """The rows' multipliers, and stationarity along the state's variations."""
        build, form, name = self.build, self.form, self.state.name
        among = build.keys if form.curvature else None
        found = {row: build.column(f"{name} y{row}", among=among) for row in range(form.equalities)}
        for row, slack in self.slacks.items():
            found[row] = build.multiplier(f"{name} y{row}", slack, found.get(form.opposite[row]))
        self.multipliers = {row: multiplier for row, multiplier in found.items() if multiplier}
        sides = [row for row in self.multipliers if row >= form.equalities]
        for variation in self.state.variations:
            surplus = self._define(
                f"a {variation.name}", self.room_at(0, variation.move), build.keys
            )
            margins = combination(
                map(variation.margins.__getitem__, sides), map(found.__getitem__, sides)
            )
            room = variation.move - form.down, form.up - variation.move
            at_bounds = (
                scaled(multiplier, float(side[at]))
                for side, own in zip(room, (self.lower, self.upper), strict=True)
                for at, multiplier in own.items()
            )
            cost = total([product(found[0], surplus), margins, *at_bounds])
            build.imply(difference(self.gain_to(variation.move), cost))
        if form.curvature:
            self._hold_up_curvature(form.curvature.matrix[: form.curvature.slots])

    def _hold_up_curvature(self, matrix: Floats) -> None:
        """The equality's curve is convex, which its products hide from the relaxation."""
        values, vectors = np.linalg.eigh(matrix)
        assert self.form.curvature
        if values[0] < -1e-12 or (self.form.curvature.weights[0] != 1).any():
            return
        modes = np.flatnonzero(values > 1e-9)[-_CURVED_MODES:]
        along = [
            self._define(f"z{at}", combination(vectors[:, at], self.shifts), self.build.others)
            for at in modes
        ]
        squares = combination(values[modes], map(self.build.square, along))
        self.build.imply(difference(self.curve(0), squares))

    def add_conditions(self) -> None:
        """Stationarity in every variable, and strong duality.

        Sets `dual_form`, which equals `parameter_products`, and relaxes far better.
        """
        build, form = self.build, self.form
        rows, multipliers = list(self.multipliers), list(self.multipliers.values())
        given = [self._own_cost, self._curved_cost, combination(form.room[rows], multipliers)]
        if form.curvature:
            self.place_pulls = dict(enumerate(self._curved_pulls(rows)))
            self.pulls = {at: self.place_pulls[slot] for at, slot in enumerate(form.curvature.slot)}
            for row, multiplier in self.multipliers.items():
                curve = self._define(f"c{row}", self.curve(row), build.others)
                given.append(product(multiplier, curve))
        else:
            self.pulls = {
                at: combination(by, multipliers) for at, by in enumerate(form.rows[rows].T)
            }

        for at, pull in self.pulls.items():
            build.require(total([self._own_slope(at), pull]), equality=True)
            given.append(self._bound_rent(at))
        self.dual_form = scaled(total(given), -1.0)
        products = total([self.parameter_cost, self._room_products()])
        build.imply(difference(self.dual_form, products), equality=True)

    def _room_products(self) -> Poly:
        return total(
            product(combination(self.form.room_by[row], self._parameters), multiplier)
            for row, multiplier in self.multipliers.items()
        )

    def parameter_products(self) -> Poly:
        """Each parameter times the variables and multipliers whose cost or row it moves."""
        by_cost = zip(self._parameters, self.form.slope_by.T, strict=True)
        costs = (product(parameter, combination(by, self.moves)) for parameter, by in by_cost)
        return total([*costs, self._room_products()])

    def own_columns(self) -> set[int]:
        return columns_in(total([*self.moves, *self.multipliers.values()]))

    def _marginal_cost(self, at: int) -> Poly:
        form = self.form
        own = combination([form.slope[at], 2 * form.quadratic[at]], [constant(1.0), self.moves[at]])
        return total([own, combination(form.slope_by[at], self._parameters)])

    def _bound_rent(self, at: int) -> Poly:
        """(upper − lower)·s, by complementarity."""
        return combination(
            [-self.form.down[at], self.form.up[at]], [self.lower[at], self.upper[at]]
        )

    def priced_move(self, at: int) -> tuple[Poly, Poly]:
        """The pull on a variable from the rows that it shares, and what that times it equals."""
        form, pull = self.form, self.pulls[at]
        given = [product(self._marginal_cost(at), self.moves[at]), self._bound_rent(at)]
        for row, multiplier in self.multipliers.items():
            if (
                form.rows[row, at]
                and form.room_by[row].any()
                and np.count_nonzero(form.rows[row]) == 1
            ):
                pull = difference(pull, scaled(multiplier, float(form.rows[row, at])))
                given.append(product(multiplier, self._room(row)))
        return pull, scaled(total(given), -1.0)

    def _curved_pulls(self, rows: list[int]) -> list[Poly]:
        """By slot and probe. The rows' weighted multipliers are y₀ + e, for the inequalities' e."""
        curvature, multipliers = self.form.curvature, list(self.multipliers.values())
        assert curvature
        marginals = self.marginals + self._marginals(range(curvature.slots, len(curvature.matrix)))
        weighted = [
            self._define(f"e{k}", combination(column, multipliers[1:]), self.build.others)
            for k, column in enumerate(curvature.weights[rows[1:]].T)
        ]
        moved = [self._define(f"es{k}", product(weighted[k], q)) for k, q in enumerate(self.shifts)]
        twice = scaled(multipliers[0], 2.0)
        return [
            total(
                [
                    combination(slopes, multipliers),
                    product(total([twice, e]), v),
                    combination(row, moved),
                ]
            )
            for slopes, e, v, row in zip(
                curvature.slopes[rows].T, weighted, marginals, curvature.matrix, strict=True
            )
        ]

    def output(self, index: int, with_multipliers: bool) -> Poly | None:
        """This form's share of one output; None if it needs multipliers that are not declared."""
        form, curvature = self.form, self.form.curvature
        start, end = form.outputs.indptr[index : index + 2]
        places, values = form.outputs.indices[start:end].tolist(), form.outputs.data[start:end]
        state = [constant(1.0), *self._parameters, *self.moves]
        pulled = np.flatnonzero(curvature.by_pull[index]).tolist() if curvature else []
        if not all(place in self.place_pulls for place in pulled):
            return None
        if max(places, default=0) >= len(state):
            if not with_multipliers:
                return None
            state += [self.multipliers.get(row, {}) for row in range(len(form.room))]
            state += [own[at] for own in (self.lower, self.upper) for at in range(len(form.up))]
        parts = [combination(values, map(state.__getitem__, places))]
        if curvature:
            parts.append(combination(curvature.by_product[index], self.products))
            pulls = map(self.place_pulls.__getitem__, pulled)
            parts.append(combination(curvature.by_pull[index, pulled], pulls))
        return total(parts)
