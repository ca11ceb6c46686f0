"""The unknowns of a problem. Some stand for a function of earlier ones, such as exp(x₀ + x₁)."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

from kkt.algebra import intervals
from kkt.algebra.intervals import Interval
from kkt.algebra.polynomial import (
    Poly,
    columns_in,
    constant,
    degree,
    evaluate,
    is_number,
    partials,
    product,
    scaled,
    single,
    total,
)

# Above this many terms a product is not multiplied out, so that sizes stay linear.
_LARGEST_EXPANSION = 20_000

_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "abs": abs,
    **{name: getattr(math, name) for name in ("exp", "log", "sin", "cos")},
    **{name: getattr(math, name) for name in ("asin", "acos", "atan")},
}


class Definition(NamedTuple):
    """`function(argument)`, or `argument ** exponent` if the function is "power"."""

    function: str
    argument: Poly
    exponent: float = 1.0

    @property
    def is_alias(self) -> bool:
        return self.function == "power" and self.exponent == 1

    @property
    def is_total(self) -> bool:
        """Whether it is defined for every argument."""
        if self.function == "power":
            return self.exponent >= 0 and not self.exponent % 1
        return self.function not in ("log", "asin", "acos")

    def at(self, number: float) -> float:
        try:
            if self.function == "power":
                return math.pow(number, self.exponent)
            return _FUNCTIONS[self.function](number)
        except (ValueError, OverflowError):
            return math.nan

    def range_over(self, argument: Interval) -> Interval:
        least, most = argument
        match self.function:
            case "power":
                return intervals.power(argument, self.exponent)
            case "abs":
                return max(least, -most, 0.0), max(-least, most)
            case "exp":
                return math.exp(min(least, 700)), math.exp(most) if most < 700 else math.inf
            case "log":
                return (
                    math.log(least) if least > 0 else -math.inf,
                    math.log(most) if most > 0 else math.inf,
                )
            case "sin" | "cos":
                return self._wave_range(least, most)
        return -math.pi, math.pi

    def _wave_range(self, least: float, most: float) -> Interval:
        if not most - least < math.tau:
            return -1.0, 1.0
        quarter = math.pi / 2
        turns = range(math.ceil(least / quarter), math.floor(most / quarter) + 1)
        values = [self.at(x) for x in (least, most, *(k * quarter for k in turns))]
        return min(values), max(values)


@dataclass
class Columns:
    names: list[str] = field(default_factory=list)
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    integers: set[int] = field(default_factory=set)
    definitions: dict[int, Definition] = field(default_factory=dict)
    _defined: dict[Any, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.names)

    def copy(self) -> "Columns":
        return Columns(**{name: part.copy() for name, part in vars(self).items()})

    def add(
        self, name: str, lower: float = -math.inf, upper: float = math.inf, integer: bool = False
    ) -> int:
        if integer:
            self.integers.add(len(self))
        self.names.append(name)
        self.lower.append(lower)
        self.upper.append(upper)
        return len(self) - 1

    def fix(self, column: int, value: float) -> None:
        self.lower[column] = self.upper[column] = value

    def range_of(self, poly: Poly) -> Interval:
        return intervals.poly_range(poly, self.lower, self.upper)

    def apply(self, function: str, argument: Poly, exponent: float = 1.0) -> Poly:
        """A column for a function of `argument`; the same one each time it is asked for."""
        definition = Definition(function, argument, exponent)
        if is_number(argument):
            return constant(definition.at(argument.get((), 0.0)))
        key = (function, exponent, frozenset(argument.items()))
        if key not in self._defined:
            column = self.add(function, *definition.range_over(self.range_of(argument)))
            self._defined[key] = column
            self.definitions[column] = definition
        return single(self._defined[key])

    def multiply(self, left: Poly, right: Poly) -> Poly:
        if len(left) * len(right) > _LARGEST_EXPANSION and min(len(left), len(right)) > 1:
            left, right = self.apply("power", left), self.apply("power", right)
        return product(left, right)

    def power(self, base: Poly, exponent: float) -> Poly:
        if exponent in (0, 1):
            return base if exponent else constant(1.0)
        if exponent == 2:
            return self.multiply(base, base)
        return self.apply("power", base, exponent)

    def complete(self, point: Any) -> None:
        """Fill in the defined columns of `point` from the others."""
        for column, definition in self.definitions.items():
            if column < len(point):
                point[column] = definition.at(evaluate(definition.argument, point))

    def composer(self, replacements: Mapping[int, Poly]) -> Callable[[Poly], Poly]:
        """A function that puts polynomials in place of some columns, inside definitions too."""
        done = dict(replacements)
        touched = self.depending_on(replacements)

        def column_after(column: int) -> Poly:
            if column not in done:
                done[column] = single(column)
                if column in self.definitions:
                    function, argument, exponent = self.definitions[column]
                    done[column] = self.apply(function, after(argument), exponent)
            return done[column]

        def after(before: Poly) -> Poly:
            if all(map(touched.isdisjoint, before)):
                return before
            return total(
                {monomial: coefficient}
                if touched.isdisjoint(monomial)
                else reduce(product, map(column_after, monomial), constant(coefficient))
                for monomial, coefficient in before.items()
            )

        return after

    def depending_on(self, columns: Iterable[int]) -> set[int]:
        """These columns and all that are defined through them."""
        found = set(columns)
        for column, definition in self.definitions.items():
            if not found.isdisjoint(columns_in(definition.argument)):
                found.add(column)
        return found

    def needed_by(self, polys: Iterable[Poly]) -> set[int]:
        """The columns of these polynomials and all that their definitions use."""
        found = {column for poly in polys for monomial in poly for column in monomial}
        for column in reversed(self.definitions):
            if column in found:
                found |= columns_in(self.definitions[column].argument)
        return found

    def gradient(self, poly: Poly, by: set[int]) -> dict[int, Poly]:
        """The derivatives of `poly` by the columns `by`, through the definitions."""
        if degree(poly) <= 1 and not any(m and m[0] in self.definitions for m in poly):
            return {m[0]: {(): c} for m, c in poly.items() if m and m[0] in by}
        parts: dict[int, list[Poly]] = {}
        for column, slope in partials(poly).items():
            definition = self.definitions.get(column)
            if definition is None:
                if column in by:
                    parts.setdefault(column, []).append(slope)
                continue
            for inner, inner_slope in self.gradient(definition.argument, by).items():
                outer = self._cancelled(product(slope, self.slope(column)))
                parts.setdefault(inner, []).append(product(outer, inner_slope))
        return {column: total(slopes) for column, slopes in parts.items()}

    def slope(self, column: int) -> Poly:
        """The derivative of a defined column by its argument."""
        function, argument, exponent = self.definitions[column]
        match function:
            case "power":
                return scaled(self.power(argument, exponent - 1), exponent)
            case "exp":
                return single(column)
            case "log":
                return self.power(argument, -1)
            case "abs":
                return product(single(column), self.power(argument, -1))
            case "sin":
                return self.apply("cos", argument)
            case "cos":
                return scaled(self.apply("sin", argument), -1)
        square = product(argument, argument)
        if function == "atan":
            return self.power(total((constant(1.0), square)), -1)
        root = self.power(total((constant(1.0), scaled(square, -1))), -0.5)
        return root if function == "asin" else scaled(root, -1)

    def _cancelled(self, poly: Poly) -> Poly:
        """Drop the factors x · x⁻¹, which arise from x·log(x) and would hide its convexity."""
        terms = []
        for monomial, coefficient in poly.items():
            factors = list(monomial)
            for column in monomial:
                inverse = self._defined.get(("power", -1, frozenset(single(column).items())))
                if inverse in factors and column in factors:
                    factors.remove(column)
                    factors.remove(inverse)
            terms.append({tuple(factors): coefficient})
        return total(terms)
