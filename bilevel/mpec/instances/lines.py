"""The words of a file, line by line, with errors that name the place."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bilevel.errors import InputError
from bilevel.files.text import read_text
from kkt.sides import INFINITE

_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE)


class Word(NamedTuple):
    text: str
    file: Path
    line: int

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {cause}")

    def limit(self) -> float:
        """A number that may be infinite, as one of 1e20 or more is."""
        if not _NUMBER.fullmatch(self.text):
            raise self.error(f"'{self.text}' is not a number")
        value = float(self.text.lower().replace("d", "e"))
        return value if abs(value) < INFINITE else math.copysign(math.inf, value)

    def number(self) -> float:
        if math.isinf(value := self.limit()):
            raise self.error(f"'{self.text}' is too large; only a limit may be infinite")
        return value


class Line(NamedTuple):
    words: list[Word]
    is_indented: bool


def lines_of(file: Path, comment: tuple[str, ...]) -> Iterator[Line]:
    """Those that are neither blank nor a comment."""
    for number, line in enumerate(read_text(file, may_be_gzipped=True).split("\n"), 1):
        if (texts := line.split()) and not texts[0].startswith(comment):
            yield Line([Word(text, file, number) for text in texts], line[0].isspace())
