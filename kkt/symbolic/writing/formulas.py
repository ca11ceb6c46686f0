"""One formula as text or as LaTeX."""

import math
import re
from collections.abc import Collection, Mapping

from kkt.symbolic.algebra.nodes import (
    ONE,
    Add,
    Call,
    Compare,
    Const,
    Domain,
    Index,
    Kind,
    Member,
    Node,
    Ref,
    Sum,
    Symbol,
    as_power,
    is_number,
    power,
    split,
    walk,
)
from kkt.symbolic.writing.names import word

BREAK = "\0"
"""Marks where a line may end."""
_SIGNS = {
    "==": ("=", "="),
    "=": ("=", "="),
    "!=": ("≠", r"\ne"),
    "<": ("<", "<"),
    ">": (">", ">"),
    "<=": ("≤", r"\le"),
    ">=": ("≥", r"\ge"),
    "in": ("∈", r"\in"),
    "not in": ("∉", r"\notin"),
    "is": ("is", r"\text{ is }"),
    "for all": ("∀", r"\forall"),
    "...": ("…", r"\dots"),
    "inf": ("∞", r"\infty"),
}
_RANKS = {Kind.PARAMETER: 0, Kind.OPERATOR: 0, Kind.SET: 0, Kind.LEADER: 1, Kind.MULTIPLIER: 2}


class Writer:
    def __init__(
        self,
        names: Mapping[Symbol, str],
        latex: bool,
        max_terms: int | None,
        maps: Collection[Symbol],
    ) -> None:
        """LaTeX writes `maps` as functions: a subscript within a subscript is hard to read."""
        self._maps = maps
        self._names, self.latex, self._max_terms = names, latex, max_terms

    def sign(self, name: str) -> str:
        return _SIGNS[name][self.latex]

    def __call__(self, node: Node) -> str:
        match node:
            case Const():
                return self._constant(node.value)
            case Index():
                return word(node.letter[0]) + node.letter[1:] if self.latex else node.letter
            case Ref():
                return self._reference(node)
            case Add():
                return self._terms(node.args)
            case Compare(operator, (left, right)):
                return f"{self._whole(left)} {self.sign(operator)} {self._whole(right)}"
            case Member(items, of, negated):
                inside = ",".join(map(self._whole, items))
                sign = self.sign("not in" if negated else "in")
                return f"{f'({inside})' if len(items) > 1 else inside} {sign} {self(of)}"
        return self._term(node)

    def _whole(self, node: Node) -> str:
        """For a place where no line can end."""
        return self(node).replace(BREAK, "")

    def _constant(self, thing: object) -> str:
        if not isinstance(thing, int | float) or isinstance(thing, bool):
            return word(str(thing)) if self.latex else str(thing)
        if math.isinf(thing):
            return "-" * (thing < 0) + self.sign("inf")
        text = str(thing) if isinstance(thing, int) else f"{thing:.6g}"
        digits, _, exponent = text.partition("e")
        if not (self.latex and exponent):
            return text
        return rf"{digits} \cdot " * (digits != "1") + f"10^{{{int(exponent)}}}"

    def _reference(self, ref: Ref) -> str:
        args = [self._whole(arg) for arg in ref.args]
        if ref.symbol.kind is Kind.OPERATOR and ref.symbol.name in ("size", "range"):
            return (
                f"|{args[0]}|"
                if len(args) == 1
                else self._set([args[0], self.sign("..."), args[1]])
            )
        name = self._names[ref.symbol]
        if not args:
            return name
        if not self.latex:
            return f"{name}[{','.join(re.sub(' ([-+]) ', lambda m: m[1], arg) for arg in args)}]"
        if ref.symbol in self._maps:
            return f"{name}({','.join(args)})"
        own = re.fullmatch(r"([^_]*)_(?:\{([^{}]*)\}|(\w))", name.replace(r"\_", BREAK))
        if own:
            name, args = own[1].replace(BREAK, r"\_"), [own[2] or own[3], *args]
        elif re.search(r"(?<!\\)_", name):
            name = f"{{{name}}}"
        return f"{name}_{{{','.join(args)}}}"

    def _set(self, members: list[str]) -> str:
        return rf"\{{{', '.join(members)}\}}" if self.latex else f"{{{', '.join(members)}}}"

    def _terms(self, terms: tuple[Node, ...]) -> str:
        if len(terms) == 2 and split(terms[0])[0] < 0 < split(terms[1])[0]:
            terms = terms[::-1]
        # Only what is written row by row is cut short.
        hidden = set([term for term in terms if _is_row(term)][self._max_terms or len(terms) :])
        shown = [term for term in terms if term not in hidden]
        text = ""
        for term in shown:
            written = self._term(term)
            sign, written = ("-", written[1:]) if written.startswith("-") else ("+", written)
            text += f" {BREAK}{sign} {written}" if text else f"{sign.strip('+')}{written}"
        if len(shown) < len(terms):
            note = f"({len(terms) - len(shown)} more)"
            text += f" {BREAK}+ {self.sign('...')} " + (
                rf"\text{{ {note}}}" if self.latex else note
            )
        return text or "0"

    def _term(self, node: Node) -> str:
        number, factors = split(node)
        above = sorted((f for f in factors if as_power(f)[1] > 0), key=_rank)
        below = [power(b, Const(-e)) for b, e in map(as_power, factors) if e < 0]
        if abs(number) != 1 or not above:
            above.insert(0, Const(abs(number)))
        sign = "-" * (number < 0)
        if not below:
            return sign + self._factors(above)
        sums: list[Node] = [factor for factor in above if isinstance(factor, Sum)]
        above = [factor for factor in above if factor not in sums] or [ONE]
        if self.latex:
            top, bottom = (self(p[0]) if len(p) == 1 else self._factors(p) for p in (above, below))
            text = rf"\frac{{{top}}}{{{bottom}}}".replace(BREAK, "")
        else:
            bottom = self._factors(below)
            is_one = len(below) == 1 and not isinstance(below[0], Sum)
            text = f"{self._factors(above)}/{bottom if is_one else f'({bottom})'}"
        return sign + text + (self._times("") + self._factors(sums) if sums else "")

    def _times(self, following: str) -> str:
        return "*" if not self.latex else r" \cdot " if following[:1].isdigit() else r"\,"

    def _factors(self, factors: list[Node]) -> str:
        text = ""
        for at, factor in enumerate(factors, 1):
            written = self._factor(factor)
            is_open = isinstance(factor, Sum) and at < len(factors) and factor.body != ONE
            if is_open or (len(factors) > 1 and isinstance(factor, Call) and factor.name == "mod"):
                written = self._bracketed(written)
            text += self._times(written) + written if text else written
        return text

    def _factor(self, node: Node) -> str:
        if isinstance(node, Sum):
            return self._sum(node)
        if isinstance(node, Call):
            return self._call(node)
        return self._bracketed(self(node)) if isinstance(node, Add) else self(node)

    def _bracketed(self, text: str) -> str:
        """Not \\left and \\right, between which a line cannot end."""
        is_tall = self.latex and (r"\sum" in text or r"\frac" in text)
        return rf"\Bigl({text}\Bigr)" if is_tall else f"({text})"

    def _atom(self, node: Node) -> str:
        is_plain = isinstance(node, Ref | Index) or (
            is_number(node) and self(node).replace(".", "").isdigit()
        )
        return self(node) if is_plain else self._bracketed(self(node))

    def _call(self, node: Call) -> str:
        name, args = node.name, node.args
        if name == "pow":
            base = self._atom(args[0])
            if not self.latex:
                return f"{base}^{self._atom(args[1])}"
            base = f"({base})" if isinstance(args[0], Ref) and "^" in base else base
            return f"{base}^{{{self._whole(args[1])}}}"
        if name == "mod":
            return (r" \bmod " if self.latex else " mod ").join(map(self._atom, args))
        written = [self._whole(arg) for arg in args]
        if name == "set":
            return self._set(written)
        if name == "abs":
            return f"|{written[0]}|"
        if name == "sqrt" and self.latex:
            return rf"\sqrt{{{written[0]}}}"
        head = rf"\operatorname{{{name}}}" if self.latex else name
        return head + self._bracketed(", ".join(written))

    def _sum(self, node: Sum) -> str:
        parts, body = self.domain(node.domain), self._term(node.body)
        body = self._bracketed(body) if body.startswith("-") else body
        if not node.domain.indices:
            test = ", ".join(map(self, node.domain.conditions))
            head = rf"\mathbf{{1}}_{{\{{{test}\}}}}" if self.latex else f"1{{{test}}}"
            return head if node.body == ONE else head + self._times(body) + body
        if not self.latex:
            return f"Σ{{{': '.join(parts)}}} {body}"
        below = parts[0] if len(parts) == 1 else rf"\substack{{{parts[0]} \\ {parts[1]}}}"
        return rf"\sum_{{{below}}} {body}"

    def domain(self, domain: Domain) -> list[str]:
        """What the indices run over, and then any conditions on them."""
        left, ranges, tests = list(domain.indices), [], []
        for each in domain.conditions:
            items = set(each.items) if isinstance(each, Member) and not each.negated else set()
            if items and items <= set(left):
                ranges.append(each)
                left = [index for index in left if index not in items]
            else:
                tests.append(each)
        parts = (", ".join(map(self._whole, [*ranges, *left])), ", ".join(map(self._whole, tests)))
        return [part for part in parts if part]


def _rank(factor: Node) -> int:
    """Data come first in a product, and sums last."""
    if isinstance(factor, Sum):
        return 6 if factor.body != ONE or factor.domain.indices else -1
    kinds = [ref.symbol.kind for ref in walk(factor) if isinstance(ref, Ref)]
    rank = max((_RANKS.get(kind, 3) for kind in kinds), default=0)
    return 5 if rank > 1 and isinstance(as_power(factor)[0], Add) else rank


def _is_row(term: Node) -> bool:
    """Whether it is about single members of a family."""
    nodes = list(walk(term))
    has_subscripts = any(isinstance(node, Ref) and node.args for node in nodes)
    return has_subscripts and not any(isinstance(node, Index) for node in nodes)
