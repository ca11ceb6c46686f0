"""Taking price × quantity and parameter × quantity out of the leader's terms.

Stationarity times a variable turns its price × quantity into its own cost terms, and strong
duality turns a follower's products with parameters into a convex function of the rest.
"""

from collections.abc import Sequence

from bilevel.mpec.reduced.builder import Builder
from bilevel.mpec.reduced.form_model import FormModel
from kkt.algebra.polynomial import (
    Poly,
    columns_in,
    degree,
    difference,
    largest_coefficient,
    product,
    scaled,
    single,
    total,
)

_ROUNDING = 1e-10


class ProductRewriter:
    """`definitions` gives the columns that stand for a follower's output."""

    def __init__(
        self, build: Builder, forms: Sequence[FormModel], parameters: set[int], has_conditions: bool
    ) -> None:
        self._build, self._forms, self._parameters = build, forms, parameters
        self._has_conditions = has_conditions
        self.definitions: dict[int, Poly] = {}

    def simplest(self, poly: Poly) -> Poly:
        """A polynomial that equals `poly` at every KKT point."""
        if degree(poly) < 2:
            return poly
        return self._without_parameters(self._without_prices(poly))

    def _expanded(self, column: int) -> Poly:
        return self.definitions.get(column, single(column))

    def _without_prices(self, poly: Poly) -> Poly:
        places = {k: (one, at) for one in self._forms for at in one.pulls for (k,) in one.moves[at]}
        found: dict[int, Poly] = {}
        for monomial, coefficient in poly.items():
            if len(monomial) == 2 and monomial[0] in places and monomial[1] in self.definitions:
                found.setdefault(monomial[0], {})[monomial] = coefficient
        for column, terms in found.items():
            model, at = places[column]
            pull, equal = model.priced_move(at)
            factor = total(scaled(self.definitions[other], c) for (_, other), c in terms.items())
            ratio = _ratio(*({m: c for m, c in one.items() if m} for one in (factor, pull)))
            if ratio is not None:
                rest = factor.get((), 0.0) - ratio * pull.get((), 0.0)
                other = total([scaled(equal, ratio), scaled(single(column), rest)])
                poly = self._replaced(poly, terms, other)
        return poly

    def _without_parameters(self, poly: Poly) -> Poly:
        owner = {k: model for model in self._forms for k in model.own_columns()}
        found: dict[FormModel, Poly] = {}
        for monomial, coefficient in poly.items():
            if len(monomial) == 2 and monomial[0] in self._parameters:
                owners = {owner.get(k) for k in columns_in(self._expanded(monomial[1]))}
                if len(owners) == 1 and (model := owners.pop()):
                    found.setdefault(model, {})[monomial] = coefficient
        for model, terms in found.items():
            expanded = total(product({(p,): c}, self._expanded(k)) for (p, k), c in terms.items())
            products = {m: c for m, c in expanded.items() if len(m) > 1}
            ratio = _ratio(products, model.parameter_products())
            if ratio is not None and (self._has_conditions or not model.form.room_by.any()):
                equal = model.dual_form if self._has_conditions else model.parameter_cost
                other = total([scaled(equal, ratio), difference(expanded, products)])
                poly = self._replaced(poly, terms, other)
        return poly

    def _replaced(self, poly: Poly, terms: Poly, equal: Poly) -> Poly:
        """Both forms hold, and the relaxation gains from knowing that."""
        size = largest_coefficient(terms)
        self._build.imply(scaled(difference(terms, equal), 1 / size), equality=True)
        return total([{m: c for m, c in poly.items() if m not in terms}, equal])


def _ratio(one: Poly, other: Poly) -> float | None:
    """The factor that turns `other` into `one`, if there is one."""
    if not other or not one:
        return None
    largest = max(other, key=lambda monomial: abs(other[monomial]))
    ratio = one.get(largest, 0.0) / other[largest]
    miss = largest_coefficient(difference(one, scaled(other, ratio)))
    return ratio if miss <= _ROUNDING * largest_coefficient(one) else None
