"""Numbers as spreadsheets write them in any locale."""

import math
import re
from collections.abc import Iterable

# "1,234" and "1.234" are 1234 in one country and a little over 1 in the next.
_EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_AMBIGUOUS = re.compile(_EITHER_WAY)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})

FLAGS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "on"), True)
FLAGS |= dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "off"), False)

CELL_BREAK = "\0"
"""Joins the cells of a column into one string. No text that we read contains it."""


def is_ambiguous(text: str) -> bool:
    """Whether the one mark in `text` could set off decimals or thousands."""
    return _AMBIGUOUS.fullmatch(text) is not None


def decimal_marks(columns: Iterable[str]) -> set[str]:
    """The marks that some cell of these columns can only be using for decimals."""
    start = rf"(?:^|\0)(?!{_EITHER_WAY}(?:\0|$))[-+−]?"
    patterns = {
        mark: re.compile(rf"{start}[\d{other}]*+[{mark}]\d++(?:[eE][-+]?\d+)?(?:\0|$)")
        for mark, other in (".,", ",.")
    }
    return {
        mark
        for column in columns
        for mark, pattern in patterns.items()
        if mark in column and pattern.search(column)
    }


def parse_number(text: str, decimal_mark: str | None) -> float:
    """The value of a cell. `decimal_mark` is the table's, if that is beyond doubt.

    Raises:
        ValueError: with the end of a sentence that begins with the cell.
    """
    text = text.translate(_TYPOGRAPHY)
    if is_ambiguous(text):
        if text[-4] != decimal_mark:
            whole = text[:-4] + text[-3:]
            raise ValueError(f"is ambiguous; write {whole}, or {text}0 if it has decimals")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    try:
        value = math.nan if "_" in text else float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError("is not a number")
    return value
