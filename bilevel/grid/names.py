"""The names that elements have in their source, and finding one by name or by number."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

from bilevel.errors import InputError, listed

Key = int | str
"""A bus's number or a generator's or branch's row; or the element's name."""
Value = TypeVar("Value")

_SPELLED_OUT = re.compile(r"(name|number|row):\s*(.+)", re.IGNORECASE)
_WHOLE = re.compile(r"([-+]?[0-9]{1,16})(?:[.,]00?)?")


def numbers_for(names: Sequence[str]) -> tuple[list[int], bool]:
    """Bus numbers for a source that has only names, and whether they had to be made up."""
    numbers = [int(one) for one in names if one.isascii() and one.isdigit() and len(one) < 16]
    if len(set(numbers)) == len(names):
        return numbers, False
    return list(range(1, len(names) + 1)), True


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFC", name)).strip().casefold()


class Directory:
    """Finds the number of a bus, or the row of a generator or a branch.

    Args:
        owner, kind: for messages, such as "pjm5" and "generator row".
        names: one per number, or none.
        is_renumbered: the numbers are ours, so the user may know none of them.
    """

    def __init__(
        self,
        owner: str,
        kind: str,
        numbers: Sequence[int],
        names: Sequence[str],
        is_renumbered: bool = False,
    ) -> None:
        self._owner, self._kind, self._is_renumbered = owner, kind, is_renumbered
        self._names = dict(zip(numbers, names or [""] * len(numbers), strict=True))

    def find(self, key: object) -> int:
        """For a key from Python, where text is a name first and a number is only a number."""
        if isinstance(key, Real) and not isinstance(key, bool):
            return self._by_number(key)
        if not isinstance(key, str):
            raise InputError(f"{key!r} is not a {self._kind} number or a name")
        if self.has_name(key):
            return self._by_name(key)
        if spelled := _SPELLED_OUT.fullmatch(key):
            if spelled[1].lower() == "name":
                return self._by_name(spelled[2])
            key = spelled[2]
        whole = _WHOLE.fullmatch(key)
        return self._by_number(int(whole[1])) if whole else self._by_name(key)

    def find_written(self, text: str, is_quotable: bool = False) -> int:
        """For a key from a file or the command line, where digits may be a name or a number.

        Args:
            is_quotable: quotation marks would make this key a name, as in a TOML list.
        """
        if not (whole := _WHOLE.fullmatch(text)):
            return self.find(text)
        number = int(whole[1])
        name = text if self.has_name(text) else str(number)
        if not (self._is_renumbered and self.has_name(name)):
            return self._by_number(number)
        named = self._by_name(name)
        if number in self._names and number != named:
            kind, spelling = self._kind, name if is_quotable else f"name:{name}"
            raise InputError(
                f'{text} could mean two buses of {self._owner}: write "{spelling}" for the {kind} '
                f'of that name, which is {kind} {named} here, or "number:{number}" for {kind} '
                f'{number}, whose name is "{self._names[number]}"'
            )
        return named

    def has(self, key: object) -> bool:
        """Whether any element goes by this name or number."""
        text = str(key)
        whole = _WHOLE.fullmatch(text)
        is_name = isinstance(key, str) and self.has_name(text)
        return is_name or (whole is not None and int(whole[1]) in self._names)

    def has_name(self, text: str) -> bool:
        return _folded(text) in self._by_folded_name

    @cached_property
    def _by_folded_name(self) -> dict[str, list[int]]:
        numbers: dict[str, list[int]] = {}
        for number, name in self._names.items():
            if name:
                numbers.setdefault(_folded(name), []).append(number)
        return numbers

    def _by_number(self, number: Real | int) -> int:
        if number in self._names:
            return int(float(number))
        hint = f'; for the one of that name, write "name:{number}"' * self.has_name(str(number))
        raise InputError(f"{self._owner} has no {self._kind} {number} in service{hint}")

    def _by_name(self, name: str) -> int:
        alike = self._by_folded_name.get(_folded(name), [])
        found = [number for number in alike if self._names[number] == name] or alike
        if len(found) == 1:
            return found[0]
        element = self._kind.removesuffix(" row")
        if found:
            raise InputError(
                f"{self._owner} has more than one {element} named {name!r}; "
                f"give one of the numbers {listed(found)}"
            )
        near = get_close_matches(name, list(self._names.values()), 1)
        hint = f"; did you mean {near[0]!r}?" if near else ""
        hint += "; its source gives no names" * (not self._by_folded_name)
        raise InputError(f"{self._owner} has no {element} named {name!r} in service{hint}")


class ByKey(dict[int, Value]):
    """Values by number, in which a name finds them too."""

    def __init__(self, values: Mapping[int, Value], find: Callable[[str], int]) -> None:
        super().__init__(values)
        self._find = find

    def __getitem__(self, key: Key) -> Value:
        try:
            return super().__getitem__(self._find(key) if isinstance(key, str) else key)
        except InputError as error:
            raise KeyError(str(error)) from None


def by_number(given: Iterable[tuple[Any, Value]], find: Callable[[Any], int]) -> dict[int, Value]:
    """Pairs of a key and a value, by number. A name and a number may not mean the same element."""
    keys: dict[int, object] = {}
    values = {}
    for key, value in given:
        number = find(key)
        if number in keys:
            raise InputError(f"{keys[number]!r} and {key!r} are one and the same; give it once")
        keys[number], values[number] = key, value
    return values
