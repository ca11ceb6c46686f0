"""The variables of a file that Octave's `save` wrote in its default format, which is text."""

import re
from collections import deque
from math import prod
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.io.matlab.workspace import MAX_NESTING

_KEY = re.compile(r"[#%] (\w+): ?(.*)")
_NUMBERS = re.compile(r"(?:float |bool |null_|u?int\d+ )?(?:scalar|matrix)|bool")


def is_octave_text(content: bytes) -> bool:
    return re.search(rb"^[#%] name: .*\s+[#%] type: ", content[:1000], re.MULTILINE) is not None


def read_octave(text: str, source: str) -> dict[str, Any]:
    """Numbers, text, cell arrays and structs. A value of any other type is given as that name."""
    lines = deque(text.split("\n"))
    count, variables = len(lines), {}
    try:
        while _skip_to_name(lines):
            name, value = _variable(lines, 0)
            variables[name] = value
    except (ValueError, IndexError, KeyError) as error:
        cause = error if isinstance(error, ValueError) else "a value is cut short"
        line = count - len(lines)
        raise InputError(f"{source}, line {line}: not valid Octave text: {cause}") from None
    return variables


def _skip_to_name(lines: deque[str]) -> bool:
    while lines and lines[0][1:8] != " name: ":
        lines.popleft()
    return bool(lines)


def _keys(lines: deque[str], last: str) -> dict[str, str]:
    """The comment lines that follow, as far as the one with the key `last`."""
    keys: dict[str, str] = {}
    while last not in keys and lines and (found := _KEY.fullmatch(lines[0])):
        keys[found[1]] = found[2].strip()
        lines.popleft()
    return keys


def _shape(lines: deque[str]) -> tuple[int, ...]:
    keys = _keys(lines, "columns")
    sizes = lines.popleft().split() if "ndims" in keys else (keys["rows"], keys["columns"])
    return tuple(map(int, sizes))


def _variable(lines: deque[str], depth: int) -> tuple[str, Any]:
    if depth > MAX_NESTING:
        raise ValueError(f"fields nest past the limit of {MAX_NESTING}")
    _skip_to_name(lines)
    keys = _keys(lines, "type")
    return keys["name"], _value(lines, keys["type"].removeprefix("global "), depth)


def _value(lines: deque[str], kind: str, depth: int) -> Any:
    if kind in ("scalar struct", "struct"):
        _shape(lines)
        count = int(_keys(lines, "length")["length"])
        return dict(_variable(lines, depth + 1) for _ in range(count))
    if kind == "cell":
        shape = _shape(lines)
        cells = [_variable(lines, depth + 1)[1] for _ in range(prod(shape))]
        return [cells[row :: shape[0]] for row in range(shape[0] if cells else 0)]
    if kind.endswith("string"):
        count = int(_keys(lines, "elements").get("elements", 0))
        texts = [(_keys(lines, "length"), lines.popleft())[1] for _ in range(count)]
        return texts if len(texts) > 1 else "".join(texts)
    if not _NUMBERS.fullmatch(kind):
        return kind
    is_by_column = "ndims" in lines[0]
    shape = _shape(lines) if kind.endswith("matrix") else (1, 1)
    words: list[str] = []
    while len(words) < prod(shape):
        words += lines.popleft().split()
    values = np.array(["nan" if word == "NA" else word for word in words], dtype=float)
    return values.reshape(shape, order="F" if is_by_column else "C")
