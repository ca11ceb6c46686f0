"""The pricing problem as a small program in the offers, their multipliers and the charges."""

from collections.abc import Sequence
from enum import IntEnum

from bilevel.opf.direct.clearing import Clearing
from bilevel.planning.pricing.builder import Bounds, Builder, combination
from bilevel.planning.pricing.island import Island
from bilevel.planning.pricing.island_model import IslandModel
from bilevel.planning.pricing.response import Tariffs, Trial
from kkt.algebra.polynomial import Poly, constant, difference, scaled, total
from kkt.algebra.program import Relation


class Depth(IntEnum):
    """How much of the market's optimality a program holds."""

    DISPATCH = 0
    VARIATIONS = 1
    CONDITIONS = 2


class ReducedModel:
    """The leader over all islands and scenarios. Money is in $/h over the base power."""

    def __init__(
        self,
        tariffs: Tariffs,
        centres: Sequence[Clearing],
        islands: Sequence[Island],
        known: Bounds,
        samples: Sequence[Trial],
        depth: Depth,
        nearly_binding_only: bool = False,
    ) -> None:
        self._tariffs, self._centres = tariffs, centres
        self.build = build = Builder(known)
        self.tariff = [
            build.column(f"charge{at}", *limits, build.keys)
            for at, limits in enumerate(zip(tariffs.lower, tariffs.upper, strict=True))
        ]
        charges = self.tariff[: tariffs.count]
        self.islands = []
        for island in islands:
            sides = [s for s in island.sides if not nearly_binding_only or island.room[s] < 0.5]
            self.islands.append(IslandModel(build, island, charges, sides))
        self.base = base = tariffs.study.network.base_mva
        for sample in samples:
            build.implied += self.value_cuts(sample, relaxed=True)
        with_conditions = depth == Depth.CONDITIONS
        for model in self.islands:
            if depth >= Depth.VARIATIONS:
                model.add_variations()
            if with_conditions:
                model.add_conditions()

        outputs = tariffs.pays @ (tariffs.weights @ [one.dispatch_mw for one in centres]) / base
        moves = [model.charged_moves for model in self.islands]
        weights = [tariffs.weights[island.scenario] for island in islands]
        from_generators = total([combination(outputs, charges), combination(weights, moves)])
        from_loads = combination(tariffs.charged_load / base, self.tariff[tariffs.count :])
        revenue, study = total([from_generators, from_loads]), tariffs.study
        if study.required_revenue is not None:
            build.require(difference(revenue, constant(study.required_revenue / base)))
        if study.generator_share is not None:
            build.require(difference(from_generators, scaled(revenue, study.generator_share)), True)
        self.scale = 1.0 if study.objective == "price_deviation" else base
        self.has_objective = study.objective == "revenue" or with_conditions
        if study.objective == "revenue":
            build.program.objective = scaled(revenue, -1.0)
        elif with_conditions:
            build.program.objective = self._price_objective()

    def value_cuts(self, sample: Trial, relaxed: bool = False) -> list[Relation]:
        """Whatever the charges, the market does no worse than the dispatch of `sample`."""
        cuts = []
        for model in self.islands:
            island = model.island
            move = sample.responses[island.scenario].taken[island.offers] - island.start
            spare = total([model.offered_cost_at(move), constant(1e-7)])
            cost = model.offered_cost_column if relaxed else model.offered_cost
            cuts.append(Relation("value", difference(spare, cost)))
        return cuts

    def _price_objective(self) -> Poly:
        tariffs, build, parts = self._tariffs, self.build, []
        surcharges = self.tariff[tariffs.count :]
        for model in self.islands:
            island = model.island
            demand, weight = tariffs.demands[island.scenario], tariffs.weights[island.scenario]
            for bus, price in zip(island.buses, model.prices, strict=True):
                if not demand[bus]:
                    continue
                paid = total([price, combination(tariffs.load_pays[:, bus], surcharges)])
                if tariffs.study.objective == "consumer_payment":
                    parts.append(scaled(paid, float(weight * demand[bus] / self.base)))
                    continue
                before = float(tariffs.base_price(island.scenario)[bus])
                moved = difference(paid, constant(before))
                change = build.define(f"{island.name} d{bus}", moved, build.others)
                now = float(self._centres[island.scenario].point.price[bus]) - before
                square = build.square(change, [share * now for share in (0.9, 0.98, 1, 1.02, 1.1)])
                parts.append(scaled(square, float(weight * demand[bus] / demand.sum())))
        return total(parts)
