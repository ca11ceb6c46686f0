"""The functions that a column can stand for: their values, slopes and ranges."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

from kkt.algebra import intervals
from kkt.algebra.intervals import Interval
from kkt.algebra.polynomial import Poly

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
    def key(self) -> Hashable:
        return self.function, self.exponent, frozenset(self.argument.items())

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

    def derivatives_at(self, u: float) -> tuple[float, float]:
        """The first and second, by the argument; NaN where they do not exist."""
        p = self.exponent
        try:
            match self.function:
                case "power":
                    slope = p * math.pow(u, p - 1)
                    return slope, p * (p - 1) * math.pow(u, p - 2) if u or p == 2 else 0.0
                case "exp":
                    return math.exp(u), math.exp(u)
                case "log":
                    return 1 / u, -1 / u / u
                case "abs":
                    return u / abs(u), 0.0
                case "sin":
                    return math.cos(u), -math.sin(u)
                case "cos":
                    return -math.sin(u), -math.cos(u)
                case "atan":
                    return 1 / (1 + u * u), -2 * u / (1 + u * u) ** 2
            slope = (1 if self.function == "asin" else -1) / math.sqrt(1 - u * u)
            return slope, slope * u / (1 - u * u)
        except (ArithmeticError, ValueError):
            return math.nan, math.nan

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
