"""The whole document as text, as LaTeX, and as Markdown with mathematics for Jupyter."""

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from kkt.notation import escape
from kkt.symbolic.algebra.nodes import Ref, walk
from kkt.symbolic.document import LAGRANGIAN, Document
from kkt.symbolic.statements import Statement
from kkt.symbolic.writing.formulas import BREAK, Writer
from kkt.symbolic.writing.names import prose, spellings

_TEXT_WIDTH, _LATEX_WIDTH = 100, 92
"""In characters. The second suits the 16 cm of a one-column paper at 10 points."""
_PREAMBLE = r"""\documentclass[fleqn]{article}
\usepackage[margin=2.4cm]{geometry}
\usepackage{amsmath,longtable}
\allowdisplaybreaks
\setlength{\mathindent}{0pt}
\setlength{\LTleft}{0pt}
\renewcommand{\arraystretch}{1.25}
\begin{document}
"""


class _Line(NamedTuple):
    formula: str
    after: str = ""
    """Its multiplier and what it holds for."""
    label: str | None = None


class Pages:
    def __init__(self, document: Document, latex: bool, max_rows: int | None) -> None:
        examples = walk(*(entry.example for entry in document.table))
        symbols = [ref.symbol for ref in examples if isinstance(ref, Ref)]
        # The variables have the first claim to a name.
        symbols.sort(key=lambda symbol: symbol.kind != "variable")
        names = spellings(symbols, latex) | spellings([LAGRANGIAN], latex)
        if not latex and list(names.values()).count("L") > 1:
            names[LAGRANGIAN] = "ℒ"
        self._document, self._max_rows, self._lagrangian = document, max_rows, names[LAGRANGIAN]
        self._write = Writer(names, latex, max_rows and 2 * max_rows, document.maps)

    def text(self) -> str:
        lines = []
        for title, statements in self._document.sections.items():
            lines.append(title)
            written = [_with_words_last(line) for line in self._lines(statements)]
            margin = max((len(line.label) + 3 for line in written if line.label), default=0)
            for formula, after, label in written:
                pieces = formula.split(BREAK) + [f"   {after}"] * bool(after)
                first, *rest = _filled(pieces, len, _TEXT_WIDTH - margin - 6)
                lines.append(f"  {f'({label})' if label else '':{margin}}{first}")
                lines += [" " * (margin + 6) + part for part in rest]
            lines.append("")
        table = [(self._write(example), *rest) for example, *rest in self._document.table]
        widths = [max((len(row[at]) for row in table), default=0) for at in (0, 1)]
        lines.append("Symbols")
        lines += [f"  {a:{widths[0]}}  {b:{widths[1]}}  {c}".rstrip() for a, b, c in table]
        if self._document.notes:
            lines += ["", "Notes"]
            indents = {"initial_indent": "  ", "subsequent_indent": "    "}
            lines += [textwrap.fill(note, _TEXT_WIDTH, **indents) for note in self._document.notes]  # type: ignore[arg-type]
        return "\n".join(lines)

    def latex(self, standalone: bool) -> str:
        parts = []
        for title, statements in self._document.sections.items():
            body = self._aligned(statements, lambda label: rf" \tag{{{prose(label)}}}")
            parts.append(f"\\subsection*{{{title}}}\n\\begin{{align*}}\n{body}\n\\end{{align*}}")
        rows = "".join(
            f"${self._write(example)}$ & {prose(kind)} & {prose(meaning)} \\\\\n"
            for example, kind, meaning in self._document.table
        )
        table = "longtable" if standalone else "tabular"
        columns = r"@{}llp{0.55\linewidth}@{}"
        parts.append(
            f"\\subsection*{{Symbols}}\n\\begin{{{table}}}{{{columns}}}\n{rows}\\end{{{table}}}"
        )
        parts += [rf"\medskip\noindent {prose(note)}" for note in self._document.notes]
        body = "\n\n".join(parts)
        return f"{_PREAMBLE}\n{body}\n\n\\end{{document}}" if standalone else body

    def markdown(self) -> str:
        parts = []
        for title, statements in self._document.sections.items():
            body = self._aligned(statements, lambda label: rf" && (\mathrm{{{escape(label)}}})")
            parts.append(f"**{title}**\n\n$$\n\\begin{{aligned}}\n{body}\n\\end{{aligned}}\n$$")
        rows = (
            f"| ${self._write(example)}$ | {kind} | {_unmarked(meaning)} |"
            for example, kind, meaning in self._document.table
        )
        parts.append("\n".join(["| Symbol | Kind | Meaning |", "| :-- | :-- | :-- |", *rows]))
        return "\n\n".join([*parts, *map(_unmarked, self._document.notes)])

    def _aligned(self, statements: list[Statement], tag: Callable[[str], str]) -> str:
        rows = []
        for formula, after, label in self._lines(statements):
            pieces = formula.split(BREAK) + [rf" \qquad {after}"] * bool(after)
            first, *rest = _filled(pieces, _width, _LATEX_WIDTH - (len(label) + 3 if label else 0))
            first = re.sub("^-", "{-}", first)  # A sign, not a difference.
            rows += [f"& {first}", *(rf"& \qquad {{}} {part}" for part in rest)]
            rows[-1] += tag(label) if label else ""
        return " \\\\\n".join(rows)

    def _lines(self, statements: list[Statement]) -> Iterator[_Line]:
        sizes, seen = Counter(each.rows_of for each in statements), Counter[str | None]()
        limit = self._max_rows or len(statements)
        for statement in statements:
            family = statement.rows_of
            seen[family] += 1
            if family is None or seen[family] <= limit:
                yield self._line(statement, statements[0].relation in ("min", "max"))
            elif seen[family] == limit + 1:
                note = f"({sizes[family] - limit} more of {family})"
                note = rf"\mathrm{{\ {escape(note)}}}" if self._write.latex else note
                yield _Line(f"{self._write.sign('...')} {note}")

    def _line(self, statement: Statement, is_problem: bool) -> _Line:
        write, latex = self._write, self._write.latex
        right = write(statement.right)
        if statement.relation in ("min", "max"):
            unknowns = ", ".join(map(write, statement.left.args))  # type: ignore[union-attr]
            if latex:
                return _Line(rf"\{statement.relation}_{{{unknowns}}} \quad {right}")
            return _Line(f"{statement.relation} over {unknowns}:  {right}")
        formula = f"{write(statement.left)} {BREAK}{write.sign(statement.relation)} {right}"
        formula = formula.replace(f"{BREAK}= 0", "= 0")
        after = []
        if statement.about and is_problem:
            after.append(f"({write(statement.about)})")
        elif statement.about and latex:
            by = write(statement.about)
            formula = rf"\frac{{\partial {self._lagrangian}}}{{\partial {by}}} = {formula}"
        elif statement.about:
            formula = f"∂{self._lagrangian}/∂{write(statement.about)} = {formula}"
        if statement.domain.indices:
            domain = (" : " if latex else ": ").join(write.domain(statement.domain))
            after.append(f"{write.sign('for all')} {domain}")
        return _Line(formula, (r" \quad " if latex else "   ").join(after), statement.label)


def _with_words_last(line: _Line) -> _Line:
    """In text, an equation's number goes in the margin, but words would make that too wide."""
    if line.label is None or any(map(str.isdigit, line.label)):
        return line
    return _Line(line.formula, f"{line.after}   [{line.label}]".lstrip())


def _filled(pieces: list[str], width: Callable[[str], float], most: float) -> list[str]:
    """Lines that end outside brackets, wherever what is in the brackets fits on one."""
    lines = [""]

    def place(own: list[str], level: int, depth: int) -> None:
        chunks: list[tuple[int, list[str]]] = []
        for piece in own:
            if depth <= level or not chunks:
                chunks.append((depth, []))
            chunks[-1][1].append(piece)
            depth += piece.count("(") - piece.count(")")
        for start, chunk in chunks:
            text = "".join(chunk)
            is_long = len(chunk) > 1 and width(text) > most
            if width(lines[-1] + text) > most and width(lines[-1]) > is_long * most / 4:
                lines.append("")
            if is_long:
                place(chunk, level + 1, start)
            else:
                lines[-1] += text

    place(pieces, 0, 0)
    return [line.strip() for line in lines]


def _width(latex: str) -> float:
    """Roughly, in the widths of a digit."""
    latex = re.sub(r"\\(mathrm|mathcal|mathbf|text|operatorname|underline|overline)\b", "", latex)
    latex = re.sub(r"\\(frac|substack|Bigl|Bigr)\b|\\,| ", "", latex)
    latex = latex.replace(r"\qquad", "0000").replace(r"\quad", "00").replace(r"\sum", "0")
    latex = re.sub(r"\\(in|le|ge|ne)(?![a-z])", "=", latex)
    latex = re.sub(r"\\[A-Za-z]+|\\.", "0", latex)
    total, depth = 0.0, 0
    for character in latex:
        depth += (character == "{") - (character == "}")
        if character not in "{}^_":
            total += 0.75 if depth else 2.5 if character in "+-=" else 1.1
    return total


def _unmarked(text: str) -> str:
    return re.sub(r"([\\`*_|$<\[])", r"\\\1", " ".join(text.split()))
