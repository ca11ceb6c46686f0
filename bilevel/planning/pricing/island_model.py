"""One island's part of the reduced program: its dispatches, and then their optimality."""

from collections.abc import Sequence

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.grid.topology import summed
from bilevel.planning.pricing.builder import Builder, combination
from bilevel.planning.pricing.island import Island, Side
from kkt.algebra.polynomial import Poly, constant, difference, product, scaled, total

_LOSS_MODES = 12
"""Eigenvectors of B_Loss that get tangents; the rest carry little of the loss."""


class IslandModel:
    """Declares the feasible dispatches. Rows are the balance (0) and then the limited branches.

    Attributes:
        moves: s, per offer. `shifts` sums them per bus, and `marginals` is v = B_Loss·s.
        slacks: the room left on each of the `enforced` limits.
        charged_moves: τᵀs.
    """

    def __init__(
        self, build: Builder, island: Island, charges: Sequence[Poly], enforced: Sequence[Side]
    ) -> None:
        self.build, self.island, self._charges = build, island, charges
        self.is_lossy = bool(island.b_loss.any())
        self.moves = [
            build.column(f"{island.name} s{at}", *limits, build.others)
            for at, limits in enumerate(zip(island.down, island.up, strict=True))
        ]
        self.shifts = [self._sum(f"p{bus}", island.slot == bus) for bus in range(island.sources)]
        self.marginals = self._marginals(range(island.sources))
        self._losses = [
            self._define(f"t{bus}", product(shift, marginal))
            for bus, (shift, marginal) in enumerate(zip(self.shifts, self.marginals, strict=True))
        ]
        build.require(self._change(0), equality=True)
        self.slacks = {}
        for side in enforced:
            slack = self.slack(side)
            most = max(build.range_of(slack)[1], 0.0)
            self.slacks[side] = build.column(f"{island.name} slack{side}", 0.0, most, build.others)
            build.require(difference(slack, self.slacks[side]), equality=True)
        groups = np.unique(island.group[island.group >= 0]).tolist()
        self.charged_moves = total(
            product(charges[group], self._sum(f"G{group}", island.group == group))
            for group in groups
        )
        curved = np.flatnonzero(island.quadratic)
        squares = [build.square(self.moves[at]) for at in curved]
        self._curved_cost = combination(island.quadratic[curved], squares)
        self._cost = total([combination(island.slope, self.moves), self._curved_cost])
        self.offered_cost = total([self._cost, self.charged_moves])
        # One column for it keeps the relaxation's many value cuts sparse.
        self.offered_cost_column = build.column(f"{island.name} f")
        build.imply(difference(self.offered_cost, self.offered_cost_column), equality=True)

    def _define(self, name: str, poly: Poly, among: list[int] | None = None) -> Poly:
        return self.build.define(f"{self.island.name} {name}", poly, among)

    def _sum(self, name: str, chosen: Bools) -> Poly:
        moves = [self.moves[at] for at in np.flatnonzero(chosen)]
        return moves[0] if len(moves) == 1 else self._define(name, total(moves), self.build.others)

    def _marginals(self, buses: range) -> list[Poly]:
        rows = self.island.b_loss
        among = self.build.others
        return [self._define(f"v{at}", combination(rows[at], self.shifts), among) for at in buses]

    def curve(self, row: int) -> Poly:
        """The second-order part of a row."""
        return combination(self.island.weights[row, : len(self._losses)], self._losses)

    def _change(self, row: int) -> Poly:
        linear = combination(self.island.slopes[row, : len(self.shifts)], self.shifts)
        return total([linear, self.curve(row)])

    def slack(self, side: Side) -> Poly:
        line, sign = side
        return difference(constant(self.island.room[side]), scaled(self._change(line + 1), sign))

    def offered_cost_at(self, move: Floats) -> Poly:
        """The market's objective at a fixed dispatch, less that at the incumbent's."""
        island = self.island
        charged = [move[island.group == group].sum() for group in range(len(self._charges))]
        own = float((island.slope + island.quadratic * move) @ move)
        return total([constant(own), combination(charged, self._charges)])

    def gain_to(self, move: Floats) -> Poly:
        """∇f(x)·(x̂ − x), for the x̂ at `move`."""
        quadratic = self.island.quadratic
        curving = combination(2.0 * quadratic * move, self.moves)
        plane = constant(-float(quadratic @ move**2))
        rise = difference(self.offered_cost_at(move), self.offered_cost)
        return total([rise, plane, curving, scaled(self._curved_cost, -1.0)])

    def fall_to(self, row: int, move: Floats) -> Poly:
        """How far a row falls from the incumbent to `move`, as its linearisation at x predicts."""
        island, sources = self.island, slice(self.island.sources)
        shift, weights = summed(island.slot, move), island.weights[row, sources]
        change = [
            constant(float(island.slopes[row, sources] @ shift)),
            combination(weights * shift, self.marginals),
            combination(weights * (island.b_loss[sources] @ shift), self.shifts),
        ]
        return difference(self.curve(row), total(change))

    def add_variations(self) -> None:
        """μ and γ, and stationarity along the island's variations."""
        build, name = self.build, self.island.name
        self._energy = build.column(f"{name} mu", among=build.keys if self.is_lossy else None)
        gammas: dict[Side, Poly] = {}
        for (line, sign), slack in self.slacks.items():
            opposite = gammas.get((line, -sign))
            gammas[line, sign] = build.multiplier(f"{name} gamma{line, sign}", slack, opposite)
        self.gammas = {side: gamma for side, gamma in gammas.items() if gamma}
        for variation in self.island.variations:
            surplus = self._define(
                f"a {variation.name}", self.fall_to(0, variation.move), build.keys
            )
            margins = [variation.margins[side] for side in self.gammas]
            cost = [product(self._energy, surplus), combination(margins, self.gammas.values())]
            build.imply(difference(self.gain_to(variation.move), total(cost)))
        if self.is_lossy:
            self._hold_up_losses()

    def _hold_up_losses(self) -> None:
        """sᵀ·B_Loss·s is convex, which the products s·v hide from the relaxation."""
        values, vectors = np.linalg.eigh(self.island.b_loss[: self.island.sources])
        if values[0] < -1e-12:
            return
        modes = np.flatnonzero(values > 1e-9)[-_LOSS_MODES:]
        along = [
            self._define(f"z{at}", combination(vectors[:, at], self.shifts), self.build.others)
            for at in modes
        ]
        squares = combination(values[modes], map(self.build.square, along))
        self.build.imply(difference(self.curve(0), squares))

    def add_conditions(self) -> None:
        """Stationarity in every offer. Sets `prices`, and `charged_moves` in its dual form."""
        build, island = self.build, self.island
        rows = [0, *(line + 1 for line, _ in self.gammas)]
        signed = [self._energy, *(scaled(gamma, sign) for (_, sign), gamma in self.gammas.items())]
        pulls = [combination(slopes, signed) for slopes in island.slopes[rows].T]
        # Σ s·stationarity, with complementarity, gives τᵀs in terms that relax far better.
        given = [self._cost, self._curved_cost]
        given += [scaled(gamma, island.room[side]) for side, gamma in self.gammas.items()]
        if self.is_lossy:
            pulls = self._with_losses(pulls, island.weights[rows[1:]], signed[1:])
            for row, multiplier in zip(rows, signed, strict=True):
                curve = self._define(f"q{row}", self.curve(row), build.others)
                given.append(product(multiplier, curve))
        self.prices = [scaled(pull, -1.0) for pull in pulls]
        for at, move in enumerate(self.moves):
            down, up = float(island.down[at]), float(island.up[at])
            low = build.multiplier(f"{island.name} low{at}", difference(move, constant(down)))
            high = build.multiplier(f"{island.name} high{at}", difference(constant(up), move), low)
            charge = self._charges[island.group[at]] if island.group[at] >= 0 else {}
            parts = [constant(1.0), move, charge, pulls[island.slot[at]], low, high]
            factors = [island.slope[at], 2 * island.quadratic[at], 1, 1, -1, 1]
            build.require(combination(factors, parts), equality=True)
            given.append(combination([-down, up], [low, high]))
        by_duality = scaled(total(given), -1.0)
        build.imply(difference(by_duality, self.charged_moves), equality=True)
        self.charged_moves = by_duality

    def _with_losses(self, pulls: list[Poly], weights: Floats, gammas: list[Poly]) -> list[Poly]:
        """Add the change in A_B·λ to each bus's pull, with λ = μ + e for the congestion part e."""
        island = self.island
        marginals = self.marginals + self._marginals(range(island.sources, len(island.buses)))
        congestion = [
            self._define(f"e{bus}", combination(column, gammas), self.build.others)
            for bus, column in enumerate(weights.T)
        ]
        moved = [
            self._define(f"es{bus}", product(congestion[bus], shift))
            for bus, shift in enumerate(self.shifts)
        ]
        twice_energy = scaled(self._energy, 2.0)
        return [
            total([pull, product(total([twice_energy, part]), marginal), combination(row, moved)])
            for pull, part, marginal, row in zip(
                pulls, congestion, marginals, island.b_loss, strict=True
            )
        ]
