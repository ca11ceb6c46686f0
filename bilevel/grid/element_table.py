"""What the tables of a network's elements share: read-only columns that check themselves.

Planning builds networks by the thousand, so each check is one array operation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilevel.errors import InputError
from bilevel.grid.checks import RowError, is_whole, require


def column(default: float | None = None, dtype: type = np.float64) -> Any:
    """A column of numbers. It may hold NaN, for "none", only if that is its default."""
    metadata = {"dtype": dtype}
    if default is None:
        return field(metadata=metadata)
    return field(default=default, metadata=metadata)


class _Texts(tuple[str, ...]):
    """Text that has been checked, so that a copy of its table need not do it again."""


@cache
def array_columns(table: Any) -> tuple[tuple[str, type], ...]:
    return tuple(
        (one.name, one.metadata["dtype"]) for one in fields(table) if "dtype" in one.metadata
    )


@cache
def text_columns(table: Any) -> tuple[str, ...]:
    """They have a text for each row, "" for none, and are empty if no row has one."""
    return tuple(one.name for one in fields(table) if one.kw_only)


@cache
def _optional_columns(table: Any) -> frozenset[str]:
    return frozenset(one.name for one in fields(table) if one.default != one.default)


def _as_numbers(kind: type, name: str, given: ArrayLike, dtype: type) -> NDArray[Any]:
    """`given` as an array that `dtype` holds without loss."""
    table = kind.__name__
    try:
        values = np.asarray(given)
        if values.dtype == object:  # as in a pandas column of mixed origin
            values = np.array(values.tolist())
        if values.dtype.kind in "biu":
            return values
        values = values.astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{table}.{name} must hold real numbers") from None
    flat = values.ravel()
    if dtype is np.int64:
        require(table, is_whole(flat), name + " is {}, not a whole number", flat)
    elif name not in _optional_columns(kind) and np.count_nonzero(is_nan := np.isnan(flat)):
        raise RowError(table, int(is_nan.argmax()), f"{name} is not a number (NaN)")
    return values


def _as_texts(table: str, name: str, given: Any, size: int) -> _Texts:
    if not isinstance(given, _Texts):
        if isinstance(given, str) and name != "name":
            given = [given] * size
        if isinstance(given, str) or not hasattr(given, "__len__"):
            raise InputError(f"{table}.{name} must hold one {name} per row")
        texts = ["" if one is None or one != one else str(one).strip() for one in given]
        given = _Texts(texts if any(texts) else ())
    if given and len(given) != size:
        raise InputError(f"{table}.{name} has {len(given)} {name}s for {size} rows")
    return given


@dataclass(frozen=True, eq=False)
class ElementTable:
    """Read-only columns of one length. A single number fills its column.

    `name` has each row's name in the source, "" for none; it is empty if no row has one.
    """

    noun: ClassVar[str]
    """What messages call the number by which a row is known."""
    name: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        kind: type = type(self)
        table, size = kind.__name__, None
        for name, dtype in array_columns(kind):
            given = _as_numbers(kind, name, getattr(self, name), dtype)
            if size is None:  # the first column sets the length
                size = given.size
            if given.shape not in ((), (size,)):
                raise InputError(f"{table}.{name} has {given.size} values for {size} rows")
            values: NDArray[Any] = np.empty(size, dtype)
            values[:] = np.arange(1, size + 1) if name == "row" and given.shape == () else given
            values.setflags(write=False)
            object.__setattr__(self, name, values)
        for name in text_columns(kind):
            object.__setattr__(self, name, _as_texts(table, name, getattr(self, name), len(self)))
        self.check(self)

    @staticmethod
    def check(columns: Any) -> None:
        """Raise a `RowError` if these columns contradict each other. Each period's are checked."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def keys(self) -> NDArray[np.int64]:
        """The numbers by which the rows are known."""
        return vars(self)["row" if "row" in vars(self) else "number"]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} rows)"

    def label(self, index: int) -> str:
        """The row at this place, for a message."""
        name = f" ({self.name[index]})" if self.name and self.name[index] else ""
        return f"{self.noun} {self.keys[index]}{name}"

    def name_column(self) -> dict[str, Sequence[str]]:
        """The column `name` for a table of results, if the source has names."""
        return {"name": self.name} if self.name else {}

    def joined(self, other: Self) -> Self:
        """This table with the rows of `other` below it."""
        columns: dict[str, Any] = {}
        for one in fields(self):
            ours, theirs = getattr(self, one.name), getattr(other, one.name)
            if one.kw_only:
                ours, theirs = ours or ("",) * len(self), theirs or ("",) * len(other)
            is_array = "dtype" in one.metadata
            columns[one.name] = np.concatenate([ours, theirs]) if is_array else ours + theirs
        return type(self)(**columns)

    def only(self, kept: NDArray[np.bool_]) -> Self:
        """This table with the rows where `kept` is true."""
        return self.take(np.flatnonzero(kept))

    def take(self, places: NDArray[Any]) -> Self:
        """This table with the rows at these places, in that order."""
        columns = {}
        for one in fields(self):
            values = getattr(self, one.name)
            is_array = "dtype" in one.metadata
            columns[one.name] = (
                values[places] if is_array else values and [values[k] for k in places]
            )
        return type(self)(**columns)


def require_finite(table: str, columns: object, *names: str) -> None:
    for name in names:
        values = getattr(columns, name)
        require(table, np.isfinite(values), name + " is {}", values)


def require_at_least_zero(table: str, columns: object, *names: str) -> None:
    for name in names:
        values = getattr(columns, name)
        require(table, values >= 0, name + " is {}, but cannot be negative", values)
