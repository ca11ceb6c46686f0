"""A mixed-integer linear program from an MPS file, in free or fixed format.

The solvers' own readers pass over a line that they cannot read, and do not say which.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bilevel.errors import InputError
from bilevel.mpec.instances.lines import Word, lines_of

_SENSES = {"MIN": 1, "MINIMIZE": 1, "MAX": -1, "MAXIMIZE": -1}
_WITH_VALUE, _WITHOUT_VALUE = ("UP", "LO", "FX", "UI", "LI"), ("FR", "MI", "PL", "BV")


@dataclass
class Column:
    lower: float = 0.0
    upper: float = math.inf
    is_integer: bool = False


@dataclass
class Row:
    lower: float = -math.inf
    upper: float = math.inf
    terms: dict[str, float] = field(default_factory=dict)


@dataclass
class LinearProgram:
    """Rows and columns are in the file's order. `sense` is 1 to minimise and −1 to maximise."""

    columns: dict[str, Column] = field(default_factory=dict)
    rows: dict[str, Row] = field(default_factory=dict)
    objective: dict[str, float] = field(default_factory=dict)
    offset: float = 0.0
    sense: int = 1


def read_mps(file: Path) -> LinearProgram:
    reader, section = _Reader(), ""
    sections = {
        "NAME": lambda words: None,
        "OBJSENSE": reader.read_sense,
        "ROWS": reader.read_row,
        "COLUMNS": reader.read_column,
        "RHS": reader.read_right_side,
        "RANGES": reader.read_range,
        "BOUNDS": reader.read_bound,
    }
    for words, is_indented in lines_of(file, ("*",)):
        key = words[0].text.upper()
        is_heading = len(words) == 1 or key in ("NAME", "OBJSENSE")
        if key == "ENDATA" and len(words) == 1:
            return reader.finished(file)
        if (
            is_heading
            and key in sections
            and not (is_indented and section == "COLUMNS" and words[1:])
        ):
            section = key
            if words[1:]:
                sections[section](words[1:])
        elif section in ("", "NAME"):
            raise words[0].error(
                f"expected NAME or ROWS, not '{words[0].text}'; is it an MPS file?"
            )
        elif (
            not is_indented
            and len(words) < 3
            and key.isalpha()
            and len(key) > 2
            and key not in _SENSES
        ):
            raise words[0].error(f"the section {key} is not supported; the problem must be linear")
        else:
            sections[section](words)
    raise InputError(f"{file} ends with no ENDATA; it is cut short, or not an MPS file")


class _Reader:
    def __init__(self) -> None:
        self._program = LinearProgram()
        self._kinds: dict[str, str] = {}
        self._objective: str | None = None
        self._right_sides: dict[str, float] = {}
        self._ranges: dict[str, float] = {}
        self._bounded: set[str] = set()
        self._set_names: dict[str, str] = {}
        self._is_integer = False

    def read_sense(self, words: list[Word]) -> None:
        if words[0].text.upper() not in _SENSES:
            raise words[0].error(f"OBJSENSE is MIN or MAX, not '{words[0].text}'")
        self._program.sense = _SENSES[words[0].text.upper()]

    def read_row(self, words: list[Word]) -> None:
        kind, name = words[0].text.upper(), words[-1].text
        if len(words) != 2 or kind not in ("N", "L", "G", "E"):
            raise words[0].error("a row is N, L, G or E, and then a name with no spaces")
        if name in self._kinds:
            raise words[0].error(f"the row '{name}' is declared twice")
        self._kinds[name] = kind
        if kind != "N":
            self._program.rows[name] = Row()
        elif self._objective is None:
            self._objective = name

    def read_column(self, words: list[Word]) -> None:
        marks = [word.text.strip("'\"").upper() for word in words[1:]]
        if marks[:1] == ["MARKER"] and words[1].text not in self._kinds:
            if marks[1:] not in (["INTORG"], ["INTEND"]):
                raise words[0].error("a marker is 'INTORG' or 'INTEND'")
            self._is_integer = marks[1] == "INTORG"
            return
        name, program = words[0].text, self._program
        program.columns.setdefault(name, Column(is_integer=self._is_integer))
        for row, value in self._pairs(words[0], words[1:]):
            if row == self._objective or row in program.rows:
                terms = program.rows[row].terms if row in program.rows else program.objective
                if name in terms:
                    raise value.error(f"'{name}' has a second coefficient in the row '{row}'")
                terms[name] = value.number()

    def read_right_side(self, words: list[Word]) -> None:
        self._read_vector("RHS", words, self._right_sides)

    def read_range(self, words: list[Word]) -> None:
        self._read_vector("RANGES", words, self._ranges)

    def read_bound(self, words: list[Word]) -> None:
        kind, fields, columns = words[0].text.upper(), words[1:], self._program.columns
        if kind not in _WITH_VALUE + _WITHOUT_VALUE:
            raise words[0].error(f"the kind of bound '{words[0].text}' is not supported")
        # The name of the set may be left out, and some writers give every kind a value.
        has_value = kind in _WITH_VALUE or len(fields) == 3
        has_value |= (
            len(fields) == 2 and fields[0].text in columns and fields[1].text not in columns
        )
        if len(fields) - has_value not in (1, 2):
            raise words[0].error(f"expected {kind}, a name, a column" + " and a value" * has_value)
        value = fields.pop().limit() if has_value else 0.0
        if len(fields) == 2:
            self._check_one_set("BOUNDS", fields[0])
        name = fields[-1].text
        if (column := columns.get(name)) is None:
            raise words[0].error(f"the column '{name}' is not in COLUMNS")
        if kind in ("UP", "UI") and value < 0 and name not in self._bounded:
            column.lower = -math.inf
        lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}
        upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}
        column.lower, column.upper = lower.get(kind, column.lower), upper.get(kind, column.upper)
        if column.lower == math.inf or column.upper == -math.inf:
            raise words[0].error(f"this bound leaves '{name}' no finite value")
        column.is_integer |= kind in ("BV", "LI", "UI")
        self._bounded.add(name)

    def finished(self, file: Path) -> LinearProgram:
        program = self._program
        if not program.columns:
            raise InputError(f"{file} has no columns")
        for name, column in program.columns.items():
            if column.is_integer and name not in self._bounded:
                column.upper = 1.0
        for name, row in program.rows.items():
            kind, side = self._kinds[name], self._right_sides.get(name, 0.0)
            span = self._ranges.get(name, 0.0 if kind == "E" else math.inf)
            rises = kind == "G" or (kind == "E" and span > 0)
            other = math.inf if math.isinf(span) else (side if rises else -side) + abs(span)
            row.lower, row.upper = (side, other) if rises else (-other, side)
            if not (row.lower < math.inf and row.upper > -math.inf):
                raise InputError(f"{file}: the row '{name}' must reach an infinite right-hand side")
        program.offset = -self._right_sides.get(self._objective or "", 0.0)
        return program

    def _read_vector(self, section: str, words: list[Word], values: dict[str, float]) -> None:
        if len(words) % 2:
            self._check_one_set(section, words[0])
        for row, value in self._pairs(words[0], words[len(words) % 2 :]):
            if row in values:
                raise value.error(f"the row '{row}' is in {section} twice")
            values[row] = value.number() if row == self._objective else value.limit()

    def _check_one_set(self, section: str, name: Word) -> None:
        if self._set_names.setdefault(section, name.text) != name.text:
            raise name.error(f"'{name.text}' begins a second set of {section}; keep only one")

    def _pairs(self, first: Word, words: list[Word]) -> Iterator[tuple[str, Word]]:
        if not words or len(words) % 2:
            raise first.error("expected a name, and then pairs of a row and a number")
        for row, value in zip(words[::2], words[1::2], strict=True):
            if row.text not in self._kinds:
                raise row.error(f"the row '{row.text}' is not in ROWS")
            yield row.text, value
