"""The conditions as text and as LaTeX, grouped by equation label."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core import Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData

from kkt.annotations import KINDS, annotations_of
from kkt.conditions import Row, Stationarity
from kkt.errors import FollowerError
from kkt.families import Places, as_tuple
from kkt.notation import Notation, escape

_TITLES = {
    "stationarity": "stationarity",
    "feasibility": "primal feasibility",
    "sign": "dual feasibility",
    "complementarity": "complementarity",
}


class Printer:
    def __init__(
        self,
        follower: BlockData,
        stationarity: Sequence[Stationarity],
        rows: Sequence[Row],
        latex: bool,
        max_rows: int | None,
        max_terms: int | None,
    ) -> None:
        for name, limit in (("max_rows", max_rows), ("max_terms", max_terms)):
            if limit is not None and limit < 1:
                raise FollowerError(f"{name} is at least 1, or None for no limit; got {limit}.")
        self._label_of = annotations_of(follower).label_of
        self._place = Places(follower)
        self._stationarity = stationarity
        self._rows = rows
        self._row_of = {id(row.multiplier): row for row in rows}
        self._latex = latex
        self._max_rows = max_rows
        self._write = Notation(latex, max_terms, self._symbol)

    def __str__(self) -> str:
        lines = []
        for title, members in self._groups():
            if self._latex:
                lines.append(f"& {_plain(title)}")
                lines += [rf"& \quad {line}" for line in members]
            else:
                lines += [title, *(f"  {line}" for line in members), ""]
        if self._latex:
            return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"
        return "\n".join(lines).rstrip()

    def _groups(self) -> Iterator[tuple[str, list[str]]]:
        groups: dict[tuple[str | None, str], dict[Any, list[Any]]] = {}

        def file(kind: str, source: ComponentData, family: Any, entry: Any) -> None:
            label = getattr(self._label_of(source), kind)
            groups.setdefault((label, kind), {}).setdefault(family, []).append(entry)

        for entry in self._stationarity:
            file("stationarity", entry.variable, entry.family, entry)
        for row in self._rows:
            for kind in KINDS[1:] if row.is_pair else ("feasibility",):
                file(kind, row.source, (row.family, row.side), row)
        for label, kind in sorted(groups, key=_reading_order):
            lines = []
            for entries in groups[label, kind].values():
                shown = entries[: self._max_rows]
                lines += [self._line(kind, entry) for entry in shown]
                if len(shown) < len(entries):
                    note = f"({len(entries) - len(shown)} more of {entries[0].family})"
                    lines.append(rf"\dots {_plain(note)}" if self._latex else f"... {note}")
            yield (f"({label}) " if label else "") + _TITLES[kind], lines

    def _line(self, kind: str, entry: Any) -> str:
        write, latex = self._write, self._latex
        at_most, at_least = (r"\le", r"\ge") if latex else ("<=", ">=")
        if kind == "stationarity":
            by = write(entry.variable)
            head = rf"\partial L / \partial {by} : \;" if latex else f"dL/d {by}:"
            return f"{head} {write(entry.derivative)} = 0"
        if kind == "sign":
            return f"{write(entry.multiplier)} {at_least} 0"
        if kind == "complementarity":
            return f"{write(entry.multiplier * entry.slack)} = 0"
        if entry.equality:
            return f"{write(entry.larger)} = {write(entry.smaller)}"
        return f"{write(entry.smaller)} {at_most} {write(entry.larger)}"

    def _symbol(self, data: ComponentData) -> str | None:
        row = self._row_of.get(id(data))
        if row is not None:
            return self._indexed(self._multiplier_symbol(row), row.index)
        given = self._given_symbol(data)
        if given is None and data.is_named_expression_type():
            return None
        try:
            family, index = self._place(data)
        except FollowerError:  # It is the leader's.
            family, index = data.parent_component().name, data.index()
        return self._indexed(given or self._upright(family), index)

    def _given_symbol(self, data: ComponentData) -> str | None:
        label = self._label_of(data)
        if self._latex and label.latex:
            return label.latex
        return label.symbol and self._upright(label.symbol)

    def _multiplier_symbol(self, row: Row) -> str:
        own = self._given_symbol(row.source)
        greek = "lambda" if row.equality else "mu"
        if own and row.source.ctype is not Var:
            if row.side is None:
                return own
            return rf"{{{own}}}^{{\mathrm{{{row.side}}}}}" if self._latex else f"{own}_{row.side}"
        parts = [own or self._upright(row.family), *([self._upright(row.side)] if row.side else [])]
        return rf"\{greek}^{{{','.join(parts)}}}" if self._latex else "_".join([greek, *parts])

    def _upright(self, name: str) -> str:
        if not self._latex or (len(name) == 1 and name.isalpha()):
            return name
        return rf"\mathrm{{{escape(name)}}}"

    def _indexed(self, symbol: str, index: Any) -> str:
        if index is None:
            return symbol
        inside = ",".join(map(str, as_tuple(index)))
        return f"{{{symbol}}}_{{{escape(inside)}}}" if self._latex else f"{symbol}[{inside}]"


def _plain(text: str) -> str:
    """Words within mathematics. LaTeX and MathJax escape alike only in mathematics mode."""
    return rf"\mathrm{{{escape(text)}}}"


def _reading_order(group: tuple[str | None, str]) -> tuple[Any, ...]:
    """Labelled groups first, with A.9 before A.10; then the others by kind."""
    label, kind = group
    parts = re.split(r"(\d+)", label or "")
    return label is None, [int(p) if k % 2 else p for k, p in enumerate(parts)], KINDS.index(kind)
