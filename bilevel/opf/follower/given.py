"""Reading what the leader sets: by element, and perhaps by period, in the ways users write it."""

import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

from bilevel.errors import InputError
from bilevel.grid.periods import Periods
from bilevel.opf.follower.keys import Terms2d, is_number
from bilevel.opf.losses.equations import Expr

Check = Callable[[Expr, str], Expr]


def finite(term: Expr, place: str, may_be_infinite: bool = False) -> Expr:
    if isinstance(term, Real) or is_number(term):
        if not math.isfinite(term) and not (may_be_infinite and term > 0):
            raise InputError(f"{place} is {term}")
        return float(term)
    if not getattr(term, "is_numeric_type", bool)() or term.is_indexed():
        raise InputError(f"{place} must be a number or one Pyomo expression, not {term!s}")
    return term


def limit(term: Expr, place: str) -> Expr:
    return finite(term, place, may_be_infinite=True)


def switch(term: Expr, place: str, rule: str = "it is in service or not") -> Expr:
    term = finite(term, place)
    if is_number(term):
        is_switch = term in (0, 1)
    else:
        is_free = term.is_variable_type() and not term.fixed
        is_switch = not is_free or (term.is_integer() and term.lb in (0, 1) and term.ub in (0, 1))
    if not is_switch:
        raise InputError(f"{place}: {rule}, but {term} is not binary")
    return term


def by_period(
    given: Any, periods: Periods | None, place: str
) -> Iterator[tuple[int | slice, Expr]]:
    """One term for all periods; or a sequence, a mapping or an indexed variable of them."""
    is_indexed = given.is_indexed() if hasattr(given, "is_indexed") else hasattr(given, "__len__")
    if periods is None or not is_indexed or isinstance(given, str):
        yield slice(None), given
        return
    pairs = list(given.items() if hasattr(given, "items") else enumerate(given))
    keys = [key for key, _ in pairs]
    is_counted = keys in (list(range(len(keys))), list(range(1, len(keys) + 1)))
    if is_counted and (len(keys) == len(periods) or not isinstance(given, Mapping)):
        if len(keys) != len(periods):
            raise InputError(
                f"{place} has {len(keys)} values, but there are {len(periods)} periods"
            )
        if set(keys) != set(periods.labels):
            yield from enumerate(term for _, term in pairs)
            return
    try:
        yield from [(periods.position(key), term) for key, term in pairs]
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def with_given(
    own: Terms2d,
    name: str,
    given: Any,
    find: Callable[[Any], int],
    periods: Periods | None,
    check: Check = finite,
    key_size: int = 1,
) -> Terms2d:
    """`own`, with what the leader sets. `find` gives an element's column from its key."""
    if given is None:
        return own
    terms = own.astype(object)
    seen: dict[tuple[int, object], object] = {}
    for key, value in given.items():
        element, period = key, None
        if periods and isinstance(key, tuple) and len(key) == key_size + 1:
            element, period = key[:-1] if key_size > 1 else key[0], key[-1]
        try:
            column = find(element)
            at = periods.position(period) if periods and period is not None else None
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if seen.setdefault((column, at), key) is not key:
            raise InputError(
                f"{name}: {seen[column, at]!r} and {key!r} are one and the same; give it once"
            )
        place = f"{name}[{key}]"
        for when, term in by_period(value, periods, place) if at is None else [(at, value)]:
            put(terms, when, column, check(term, place))
    return terms


def put(terms: Terms2d, when: int | slice, column: int, term: Expr) -> None:
    """One by one, since NumPy would look inside a Pyomo expression."""
    for period in range(len(terms)) if isinstance(when, slice) else (when,):
        terms[period, column] = term
