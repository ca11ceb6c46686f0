"""Sums along the network: across each branch, and over the branches at each bus."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bilevel.opf.follower.keys import is_number
from bilevel.opf.follower.terms import Terms
from bilevel.opf.losses.equations import Circuit, Expr, Index
from kkt.tables import Table


class Incidence:
    """Each method gives a table with its rule, from which `kkt` writes the formula.

    Angles go by `Circuit.across`, which with couplers is more than a branch's ends. Powers go by
    the ends.
    """

    def __init__(self, terms: Terms, buses: Sequence[Index], circuits: Sequence[Circuit]) -> None:
        self._index, self._buses, self._lines = terms.index, buses, [one.key for one in circuits]
        branches, numbers = terms.full.branches, terms.full.buses.number.tolist()
        self._start = terms.column("branches", branches.from_bus).called("from", "its from bus")
        self._end = terms.column("branches", branches.to_bus).called("to", "its to bus")
        self._leaving = self._start.grouped(numbers, "l").called("L_out", "branches from the bus")
        self._arriving = self._end.grouped(numbers, "l").called("L_in", "branches to the bus")
        self._in_service = dict.fromkeys(self._lines)
        self._has_outages = len(circuits) < len(branches) * len(terms.index.periods)
        self._has_couplers = any(
            dict(one.across) != {one.from_bus: 1.0, one.to_bus: -1.0} for one in circuits
        )
        if self._has_couplers:
            self._note_weights(circuits)

    def _note_weights(self, circuits: Sequence[Circuit]) -> None:
        self._weights = Table().called("A", "the weight of a bus's angle in that across a branch")
        self._seen = Table({line: [] for line in self._lines}).called("N", "those of its angle")
        self._seeing = Table({bus: [] for bus in self._buses}).called("L", "those with its angle")
        for one in circuits:
            line, t = self._index.split(one.key)
            for bus, weight in one.across:
                node = self._index.split(bus)[0]
                self._weights[self._index.at((line, node), t)] = weight
                self._seen[one.key].append(node)
                self._seeing[bus].append(line)

    def by_line(self, rule: Callable[..., Expr]) -> Table:
        return Table.by_rule(self._lines, rule)

    def by_bus(self, rule: Callable[..., Expr]) -> Table:
        return Table.by_rule(self._buses, rule)

    def difference(self, potential: Any, of_angles: bool = True) -> Table:
        at, start, end = self._index.at, self._start, self._end
        if not (of_angles and self._has_couplers):
            return self.by_line(
                lambda line, t=0: potential[at(start[line], t)] - potential[at(end[line], t)]
            )
        weights, seen = self._weights, self._seen
        return self.by_line(
            lambda line, t=0: sum(
                weights[at((line, n), t)] * potential[at(n, t)] for n in seen[at(line, t)]
            )
        )

    def scaled(self, factors: Mapping[Index, Expr], amounts: Mapping[Index, Expr]) -> Table:
        at = self._index.at

        def product(line: int, t: int = 0) -> Expr:
            return factors[at(line, t)] * amounts[at(line, t)]

        # 0·δ² would make a linear row look curved.
        kept = (key for key, factor in factors.items() if not is_number(factor) or factor)
        return Table(dict.fromkeys(self._lines, 0.0) | Table.by_rule(kept, product)).following(
            product
        )

    def outflow(self, carried: Mapping[Index, Expr], of_angles: bool = False) -> Table:
        """For each bus, the net amount that its branches carry away."""
        at, total, leaving, arriving = self._index.at, self._total, self._leaving, self._arriving
        if not (of_angles and self._has_couplers):
            return self.by_bus(
                lambda n, t=0: total(carried, leaving[n], t) - total(carried, arriving[n], t)
            )
        weights, seeing = self._weights, self._seeing
        return self.by_bus(
            lambda n, t=0: sum(
                weights[at((line, n), t)] * carried[at(line, t)] for line in seeing[at(n, t)]
            )
        )

    def halves(self, amounts: Mapping[Index, Expr]) -> Table:
        """For each bus, half the amount of each of its branches."""
        total, leaving, arriving = self._total, self._leaving, self._arriving
        return self.by_bus(
            lambda n, t=0: (
                0.5 * total(amounts, leaving[n], t) + 0.5 * total(amounts, arriving[n], t)
            )
        )

    def _total(self, amounts: Mapping[Index, Expr], lines: Sequence[int], t: int) -> Expr:
        at = self._index.at
        if self._has_outages:
            return sum(amounts[at(line, t)] for line in lines if at(line, t) in self._in_service)
        return sum(amounts[at(line, t)] for line in lines)
