"""Writing one expression as text or as LaTeX."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as ex

from kkt.walk import Expr, fold

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_ESCAPES = {"\\": r"\backslash{}", "^": r"\hat{}", "~": r"\sim{}", " ": r"\ "}


class Piece(NamedTuple):
    """Written mathematics, with a leading minus kept apart so that sums can absorb it."""

    text: str
    binding: int = _ATOM
    negative: bool = False

    def __str__(self) -> str:
        if not self.negative:
            return self.text
        return f"-({self.text})" if self.binding == _SUM else f"-{self.text}"

    def within(self, binding: int) -> str:
        return f"({self})" if self.negative or self.binding < binding else self.text

    def factor(self) -> str:
        return f"({self.text})" if self.binding == _SUM else self.text


def escape(name: str) -> str:
    """A name made safe for LaTeX's mathematics mode."""
    return re.sub(r"[\\^~ _&%$#{}]", lambda m: _ESCAPES.get(m[0], "\\" + m[0]), name)


class Notation:
    """`symbol` writes a variable, a parameter or a named expression; None expands the latter."""

    def __init__(
        self, latex: bool, max_terms: int | None, symbol: Callable[[Any], str | None]
    ) -> None:
        self._latex = latex
        self._max_terms = max_terms
        self._symbol = symbol
        self._memo: dict[int, tuple[Expr, Piece]] = {}
        self._zeros: dict[int, tuple[Expr, bool]] = {}

    def __call__(self, expr: Expr) -> str:
        if self._is_zero(expr) and not getattr(expr, "is_named_expression_type", bool)():
            return "0"
        return str(fold(expr, self._leaf, self._combine, self._memo, self._children))

    def _children(self, node: Expr) -> Sequence[Expr]:
        if node.is_named_expression_type() and self._symbol(node):
            return ()
        if isinstance(node, ex.SumExpression):
            return self._terms(node)[: self._max_terms]
        return node.args

    def _terms(self, node: Expr) -> list[Expr]:
        return [term for term in node.args if not self._is_zero(term)]

    def _is_zero(self, expr: Expr) -> bool:
        """Whatever the variables and parameters are, as in 0·g."""

        def combine(node: Expr, zeros: list[bool]) -> bool:
            if isinstance(node, ex.ProductExpression):
                return any(zeros)
            if isinstance(node, ex.DivisionExpression):
                return zeros[0]
            is_sum = isinstance(node, ex.SumExpression | ex.NegationExpression)
            return (is_sum or node.is_named_expression_type()) and all(zeros)

        return fold(expr, lambda x: x.__class__ in native_types and x == 0, combine, self._zeros)

    def _leaf(self, node: Expr) -> Piece:
        if node.__class__ not in native_types:
            symbol = self._symbol(node) if hasattr(node, "parent_component") else None
            if symbol:
                return Piece(symbol)
            node = node()
        digits, _, exponent = (text := f"{abs(node):.6g}").partition("e")
        if self._latex and exponent:
            return Piece(rf"{digits} \cdot 10^{{{int(exponent)}}}", _PRODUCT, node < 0)
        return Piece(text, _ATOM, node < 0)

    def _combine(self, node: Expr, parts: list[Piece]) -> Piece:
        if node.is_named_expression_type():
            return parts[0] if parts else Piece(self._symbol(node) or "")
        if isinstance(node, ex.SumExpression):
            return self._sum(parts, len(self._terms(node)) - len(parts))
        if isinstance(node, ex.NegationExpression):
            return parts[0]._replace(negative=not parts[0].negative)
        if isinstance(node, ex.ProductExpression | ex.DivisionExpression):
            return self._product(*parts, divide=isinstance(node, ex.DivisionExpression))
        if isinstance(node, ex.PowExpression):
            raised = f"{{{parts[1]}}}" if self._latex else parts[1].within(_ATOM)
            base = parts[0].within(_ATOM)
            return Piece(f"{{{base}}}^{raised}" if self._latex else f"{base}^{raised}", _POWER)
        name = rf"\operatorname{{{escape(node.getname())}}}" if self._latex else node.getname()
        return Piece(f"{name}({', '.join(map(str, parts))})")

    def _sum(self, parts: list[Piece], hidden: int) -> Piece:
        parts = parts or [Piece("0")]
        if len(parts) == 1 and not hidden:
            return parts[0]
        text = str(parts[0])
        for part in parts[1:]:
            if part.negative:
                text += f" - {part.factor()}"
            else:
                text += f" - {part.text[1:]}" if part.text[0] == "-" else f" + {part.text}"
        if hidden:
            note = f"({hidden} more term{'s' * (hidden > 1)})"
            text += rf" + \dots \text{{{note}}}" if self._latex else f" + ... {note}"
        return Piece(text, _SUM)

    def _product(self, *parts: Piece, divide: bool) -> Piece:
        left, right = parts
        negative = left.negative != right.negative
        if divide and self._latex:
            return Piece(rf"\frac{{{left.text}}}{{{right.text}}}", _POWER, negative)
        if divide:
            below = right._replace(negative=False).within(_POWER)
            return Piece(f"{left.factor()}/{below}", _PRODUCT, negative)
        if left.text == "1":
            return right._replace(negative=negative)
        times = "*" if not self._latex else r" \cdot " if right.text[0].isdigit() else r" \, "
        return Piece(left.factor() + times + right.factor(), _PRODUCT, negative)
