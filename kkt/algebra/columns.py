"""The unknowns of a problem. Some stand for a function of earlier ones, such as exp(x₀ + x₁)."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from kkt.algebra import intervals
from kkt.algebra.functions import Definition
from kkt.algebra.intervals import Interval
from kkt.algebra.polynomial import (
    Poly,
    collect,
    columns_in,
    constant,
    degree,
    evaluate,
    is_number,
    partials,
    product,
    renumbered,
    scaled,
    single,
    total,
)
from kkt.deadline import check_deadline

# Above this many terms a product is not multiplied out, so that sizes stay linear.
_LARGEST_EXPANSION = 20_000


def _size_to_take_out(definition: Definition) -> float:
    """(1e6·x)³ is kept as 1e18·x³: units then show in the coefficients, which can be scaled."""
    sizes = list(map(abs, definition.argument.values()))
    size = max(sizes)
    if not 0 < size < math.inf or not abs(math.log2(size) * definition.exponent) < 900:
        return 1.0
    if len(sizes) == 1:
        return size
    # A power of two, so that the argument's zeros stay exactly where they are.
    return 1.0 if 1 / 64 <= size <= 64 else 2.0 ** round(math.log2(size))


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
        check_deadline()
        if is_number(argument):
            return constant(definition.at(argument.get((), 0.0)))
        if function in ("power", "abs", "log") and (size := _size_to_take_out(definition)) != 1:
            inner = self.apply(function, {m: c / size for m, c in argument.items()}, exponent)
            if function == "log":
                return total((inner, constant(math.log(size))))
            return scaled(inner, size**exponent)
        if definition.key not in self._defined:
            span = definition.range_over(self.range_of(argument))
            self._define(self.add(function, *span), definition)
        return single(self._defined[definition.key])

    def _define(self, column: int, definition: Definition) -> None:
        self._defined[definition.key] = column
        self.definitions[column] = definition

    def multiply(self, left: Poly, right: Poly) -> Poly:
        if len(left) * len(right) > _LARGEST_EXPANSION and min(len(left), len(right)) > 1:
            left, right = self.apply("power", left), self.apply("power", right)
        return self._merged(product(left, right))

    def _merged(self, poly: Poly) -> Poly:
        """x · x⁻⁴ as x⁻³, whose range and curvature can be read off."""
        if not self.definitions:
            return poly
        terms = []
        for monomial, coefficient in poly.items():
            factors = list(monomial)
            for column in monomial if len(monomial) > 1 else ():
                if (power := self.definitions.get(column)) and power.exponent < -1:
                    (base, weight), *others = power.argument.items()
                    if not others and weight == 1 and len(base) == 1 and base[0] in factors:
                        count = min(factors.count(base[0]), math.ceil(-power.exponent) - 1)
                        for factor in (column, *base * count):
                            factors.remove(factor)
                        factors += columns_in(self.power(power.argument, power.exponent + count))
            terms.append((tuple(sorted(factors)), coefficient))
        return collect(terms)

    def power(self, base: Poly, exponent: float) -> Poly:
        if exponent in (0, 1):
            return base if exponent else constant(1.0)
        if exponent == 2:
            return self.multiply(base, base)
        if len(base) == 1 and exponent < 0 and not exponent % 1:  # 1/x² is x⁻², and 1/x³ is x⁻³.
            ((monomial, coefficient),) = base.items()
            inner = self.definitions.get(monomial[0]) if monomial else None
            weight = Definition("power", {}, exponent).at(coefficient)
            if len(set(monomial)) == 1 < len(monomial):
                return scaled(self.power(single(monomial[0]), len(monomial) * exponent), weight)
            if len(monomial) == 1 and inner and inner.exponent > 1 and not inner.exponent % 1:
                return scaled(self.power(inner.argument, inner.exponent * exponent), weight)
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
            check_deadline()
            if all(map(touched.isdisjoint, before)):
                return before
            return total(
                {monomial: coefficient}
                if touched.isdisjoint(monomial)
                else reduce(product, map(column_after, monomial), constant(coefficient))
                for monomial, coefficient in before.items()
            )

        return after

    def depending_on(self, columns: Iterable[int], among: set[int] | None = None) -> set[int]:
        """These columns and all that are defined through them, if need be only `among` some."""
        found, definitions = set(columns), self.definitions
        for column in definitions if among is None else sorted(among):
            if column in definitions and found & columns_in(definitions[column].argument):
                found.add(column)
        return found

    def needed_by(self, polys: Iterable[Poly]) -> set[int]:
        """The columns of these polynomials and all that their definitions use."""
        found = {column for poly in polys for monomial in poly for column in monomial}
        waiting = list(found) if self.definitions else []
        while waiting:
            if (definition := self.definitions.get(waiting.pop())) is not None:
                new = columns_in(definition.argument) - found
                found |= new
                waiting += new
        return found

    def subset(self, kept: Iterable[int]) -> tuple["Columns", dict[int, int]]:
        """Only these, which must hold all that they need, and the new place of each."""
        part, place = Columns(), {column: k for k, column in enumerate(sorted(kept))}
        for column, k in place.items():
            bounds = self.lower[column], self.upper[column]
            part.add(self.names[column], *bounds, column in self.integers)
            if (definition := self.definitions.get(column)) is not None:
                part._define(
                    k, definition._replace(argument=renumbered(definition.argument, place))
                )
        return part, place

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
                inverse = self._defined.get(Definition("power", single(column), -1).key)
                if inverse in factors and column in factors:
                    factors.remove(column)
                    factors.remove(inverse)
            terms.append({tuple(factors): coefficient})
        return total(terms)
