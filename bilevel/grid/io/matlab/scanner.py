"""Split MATLAB text into tokens. A run of rows of plain numbers is one token, for speed."""

import re
from dataclasses import dataclass

import numpy as np

from bilevel.grid.io.matlab.workspace import MAX_NESTING, MAX_ROWS, MAX_TOKENS, Matrix, ScriptError

_STRING = r"""'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\""""
_COMMENT = r"[%#][^\n]*+"
_CONTINUATION = r"\.\.\.[^\n]*+\n"
_PLAIN = r"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+|Inf|inf|NaN|nan)"
_SPACE = rf"(?:[ \t]++|{_CONTINUATION})"

_GAP = re.compile(rf"(?:{_SPACE}|{_COMMENT})*+")
_TOKEN = re.compile(
    r"(?P<number>(?:\d++(?:\.(?!\.\.|[*/^'])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?)"
    r"|(?P<name>[A-Za-z]\w*+)"
    rf"|(?P<string>{_STRING})"
    # Cell arrays hold names and fuel types; no statement computes with them.
    rf"|(?P<cells>\{{(?:[\s,;\[\]]++|{_STRING}|{_COMMENT}|{_CONTINUATION}|{_PLAIN})*+\}})"
    r"|\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^<>=&|~!:.,;()\[\]\n]",
    re.ASCII,
)
_ROW_GAP = re.compile(rf"(?:[\s;]++|{_COMMENT}|{_CONTINUATION})*+")
_PLAIN_ROW = re.compile(
    rf"({_PLAIN}(?:[ \t]++{_PLAIN}|{_SPACE}*+,{_SPACE}*+{_PLAIN}|{_SPACE}++{_PLAIN})*+)"
    rf"{_SPACE}*+,?+{_SPACE}*+(?=[;\n%#\]]){_ROW_GAP.pattern}",
    re.ASCII,
)
# Inside brackets, a space before one of these begins the next element: [1 -2] but not [1 - 2].
_ELEMENT_START = re.compile(r"""[\w('"\[{]|\.\d|[-+](?!\s|\.\.\.)|[~!](?!=)""")
_VALUE_ENDS = ("number", "name", "string", "cells", ")", "]", "'", ".'")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_CELL_PART = re.compile(rf"({_STRING}|{_PLAIN})|{_COMMENT}|{_CONTINUATION}|([;\n])")
_CLOSERS = {"(": ")", "[": "]"}


@dataclass(frozen=True, slots=True)
class Token:
    """`kind` is number, name, string, cells, rows or eof; or else the operator itself."""

    kind: str
    text: str
    line: int
    rows: tuple[Matrix, list[int]] | None = None


class Tokens:
    """The tokens of a text, read one at a time."""

    def __init__(self, text: str) -> None:
        # Pasting from a web page or a PDF brings these in.
        text = text.replace("\xa0", " ").replace("−", "-").replace("\f", " ")
        self._text = _without_block_comments(text) + "\n"
        self._position, self._line, self._count, self._row_count = 0, 1, 0, 0
        self._open: list[Token] = []
        self.next = Token("\n", "\n", 1)

    def take(self) -> Token:
        taken, self.next = self.next, self._scan()
        return taken

    def accept(self, *kinds: str) -> Token | None:
        return self.take() if self.next.kind in kinds else None

    def expect(self, kind: str) -> Token:
        if self.next.kind != kind:
            raise self.unexpected()
        return self.take()

    def at_word(self, *words: str) -> bool:
        return self.next.kind == "name" and self.next.text in words

    def unexpected(self) -> ScriptError:
        names = {"\n": "end of line", "eof": "end of file", "rows": "row of numbers"}
        what = names.get(self.next.kind, repr(self.next.text[:40]))
        return ScriptError(f"unexpected {what}", self.next.line)

    def _advance(self, position: int) -> None:
        self._line += self._text.count("\n", self._position, position)
        self._position = position

    def _scan(self) -> Token:
        in_matrix = bool(self._open) and self._open[-1].kind == "["
        if in_matrix and self.next.kind in ("[", ";", "\n") and (rows := self._plain_rows()):
            return rows
        self._count += 1
        if self._count > MAX_TOKENS:
            cause = f"more than the limit of {MAX_TOKENS:,} tokens outside rows of plain numbers"
            raise ScriptError(cause, self._line)
        is_spaced = self._skip(_GAP)
        if self._position == len(self._text):
            if self._open:
                raise ScriptError(
                    f"this {self._open[-1].kind} is never closed", self._open[-1].line
                )
            return Token("eof", "", self._line - 1)
        if self.next.kind in _VALUE_ENDS:
            if in_matrix and is_spaced and _ELEMENT_START.match(self._text, self._position):
                return Token(",", ",", self._line)
            if self._text[self._position] == "'" and not is_spaced:
                self._position += 1
                return Token("'", "'", self._line)
        return self._ordinary_token()

    def _ordinary_token(self) -> Token:
        match = _TOKEN.match(self._text, self._position)
        if not match:
            first = self._text[self._position]
            causes = dict.fromkeys("'\"", "this text has no closing quote")
            causes["{"] = "a cell array must be closed, and hold only text and numbers"
            raise ScriptError(causes.get(first, f"unexpected {first!r}"), self._line)
        token = Token(match.lastgroup or match[0].replace("!", "~"), match[0], self._line)
        self._advance(match.end())
        if token.kind in _CLOSERS:
            self._open.append(token)
            if len(self._open) > MAX_NESTING:
                raise ScriptError(f"brackets nest past the limit of {MAX_NESTING}", token.line)
        elif self._open and token.kind == _CLOSERS[self._open[-1].kind]:
            self._open.pop()
        elif self._open and token.kind == "=":
            opener = self._open[-1]
            cause = f"this {opener.kind} is still open at the = of line {token.line}"
            raise ScriptError(cause, opener.line)
        return token

    def _skip(self, gap: re.Pattern[str]) -> bool:
        """Move past the gap, and say whether there was one."""
        start = self._position
        if match := gap.match(self._text, start):
            self._advance(match.end())
        return self._position > start

    def _plain_rows(self) -> Token | None:
        rows, lines = [], []
        self._skip(_ROW_GAP)
        while match := _PLAIN_ROW.match(self._text, self._position):
            self._row_count += 1
            if self._row_count > MAX_ROWS:
                raise ScriptError(f"more than the limit of {MAX_ROWS:,} rows", self._line)
            row = match[1]
            rows.append(_with_spaces(row, self._line) if "," in row or "\n" in row else row)
            lines.append(self._line)
            self._advance(match.end())
        if not rows:
            return None
        try:
            return Token("rows", "", lines[0], (np.loadtxt(rows, ndmin=2, comments=None), lines))
        except ValueError:
            raise ragged([len(row.split()) for row in rows], lines) from None


def _with_spaces(row: str, line: int) -> str:
    """The row with only spaces between its numbers."""
    row = re.sub(_CONTINUATION, ",", row)
    # Pasted from a spreadsheet, 0,5 would silently shift every later column.
    if len(re.findall(r"\d[ \t]+[-+\d]", row)) > 2 and (pair := re.search(r"\d+,\d+", row)):
        cause = f"{pair[0]} is ambiguous; write a decimal point, or a space between two numbers"
        raise ScriptError(cause, line)
    return row.replace(",", " ")


def ragged(widths: list[int], lines: list[int]) -> ScriptError:
    """The error for rows of unequal length. It points at the first one of an unusual length."""
    usual = max(dict.fromkeys(widths), key=np.bincount(widths).__getitem__)
    odd = next(row for row, width in enumerate(widths) if width != usual)
    cause = f"this row has {widths[odd]} values, but other rows of the matrix have {usual}"
    return ScriptError(cause, lines[odd])


def _without_block_comments(text: str) -> str:
    """The text with blank lines for those from `%{` to `%}`."""
    if "%{" not in text and "#{" not in text:
        return text
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            depth += 1
            if depth == 1:
                kept.append(text[start : mark.start()])
                start = mark.start()
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise ScriptError("this block comment is never closed", text.count("\n", 0, start) + 1)
    return "".join(kept) + text[start:]


def cell_rows(inside: str) -> list[list[str]]:
    """The texts of a cell array, given what stands between its braces."""
    rows: list[list[str]] = [[]]
    for cell, row_end in _CELL_PART.findall(inside):
        if row_end:
            rows.append([])
        elif cell:
            quote = cell[0]
            rows[-1].append(cell[1:-1].replace(2 * quote, quote) if quote in "'\"" else cell)
    return [row for row in rows if row]
