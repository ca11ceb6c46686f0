"""Which of a table's columns are ours, under whatever heading, and which might be."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal

from bilevel.files.numerals import FLAGS

_QUANTITY = re.compile(r"[-+−(<>≤≥~$€£¥\s]*(?:[A-Z]{3} ?)?[.,]?\d")
# Numbers that describe a row, and so stand in for nothing.
_DESCRIPTIVE = re.compile(
    r"(?:\w+_)?(?:area|zone|region|owner|id|uid|index|idx|year|date|lat|latitude|lon|lng"
    r"|longitude|kv|voltage|notes?|comments?|remarks?|description|name|label)|row|no|nr|#|number|long"
    r"|unnamed:_0|ckt|circuit|[xy]|[xy]_?coord\w*|(?:length|distance)(?:_\(?(?:km|mi|miles)\)?)?"
)


@dataclass(frozen=True)
class Column:
    """One of our columns.

    Attributes:
        aliases: other headings with the same meaning and unit, between spaces.
        units: words that may follow a heading, as in "Pd (MW)".
        hints: a pattern for headings that may mean this column in some other way.
        kind: what its cells hold.
        is_extra: most tables do without it, so no other column is suspected of standing for it.
    """

    aliases: str = ""
    units: str = ""
    hints: str = ""
    kind: Literal["number", "flag", "text"] = "number"
    is_extra: bool = False


class HeadingError(ValueError):
    """The cause alone; the reader adds the place."""


def squashed(heading: str) -> str:
    """A heading's letters and digits: "Rate A (MW)" is `rateamw`."""
    return re.sub(r"[\W_]", "", heading.lower().replace("%", "pct"))


def spellings(columns: Mapping[str, Column]) -> dict[str, str]:
    """Our name for each squashed heading that we understand."""
    return {
        squashed(heading) + unit: name
        for name, column in columns.items()
        for heading in (name, *column.aliases.split())
        for unit in ("", *column.units.split())
    }


def header_marks(columns: Mapping[str, Column]) -> list[str]:
    """The headings that show a row to be the header, ours first."""
    return list(dict.fromkeys([*columns, *spellings(columns)]))


def match_headings(
    headings: Sequence[str], columns: Mapping[str, Column], cells: Callable[[str], list[str]]
) -> dict[str, str]:
    """The heading of each of our columns that is there. Our own heading wins, unless empty."""
    known, found = spellings(columns), dict[str, list[str]]()
    for heading in headings:
        if name := known.get(squashed(heading)):
            found.setdefault(name, []).append(heading)
    matched = {}
    for name, rivals in found.items():
        filled = [one for one in rivals if len(rivals) == 1 or any(cells(one))] or rivals
        if name in filled:
            filled = [name]
        if columns[name].kind != "text" and any(
            cells(one) != cells(filled[0]) for one in filled[1:]
        ):
            raise HeadingError(
                f"the columns {' and '.join(filled)} could each be {name}; "
                f"name the right one {name}"
            )
        matched[name] = filled[0]
    return matched


def refuse_stand_ins(
    unread: Iterable[str],
    absent: Mapping[str, Column],
    essential: Sequence[str],
    cells: Callable[[str], list[str]],
) -> None:
    """Raise for an unread column that may hold one of the `absent`, which would take its default.

    Any column of numbers may hold an `essential` one, whose default is seldom what is meant.
    """
    names = [name for name, one in absent.items() if one.kind != "text" and not one.is_extra]
    for heading in unread:
        filled = [cell for cell in cells(heading) if cell]
        if not filled:
            continue
        holds = {
            "number": any(map(_QUANTITY.match, filled)),
            "flag": all(cell.lower() in FLAGS or cell.lower() == "x" for cell in filled),
        }
        words, stem = re.sub(r"[\W_]+", " ", heading), re.split(r"[_(\[]", heading)[0]
        fitting = [name for name in names if holds[absent[name].kind]]
        meant = get_close_matches(heading, names, 1, 0.8) or [
            one for one in fitting if absent[one].hints and re.search(absent[one].hints, words)
        ]
        if not meant and _DESCRIPTIVE.fullmatch(heading):
            continue
        meant = meant or [name for name in fitting if name.split("_")[0] == stem]
        if meant:
            raise HeadingError(
                f"unknown column {heading}; did you mean {' or '.join(meant)}? If so, give it "
                "that name and its unit; if not, add that column or remove this one"
            )
        if lacking := [name for name in essential if name in fitting]:
            raise HeadingError(
                f"unknown column {heading}, and there is no {' or '.join(lacking)}. If that is "
                "what it holds, give it that name; if not, add that column or remove this one"
            )
