"""Refuses an option that its solver would not take, before anything is solved."""

import math
from collections.abc import Mapping
from difflib import get_close_matches
from numbers import Real

from bilevel.errors import InputError
from bilevel.solvers.options import OptionValue, SolverOptions, keeps_proofs
from bilevel.solvers.registry import SOLVERS, Solver

_FLAGS = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def check_options(solver: str, tee: object, given: object) -> SolverOptions:
    """With `solver` "auto", each option goes to every solver that knows its name."""
    if tee not in (True, False):
        raise InputError(f"tee must be True or False; got {tee!r}.")
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"solver_options must map names to values; got {given!r}.")
    by_solver: dict[str, dict[str, OptionValue]] = {}
    unsafe: dict[str, None] = {}
    for name, value in given.items():
        knowing = [one for one in SOLVERS.values() if _default(one, name) is not None]
        takers = [one for one in knowing if solver in ("auto", one.name)]
        if not takers:
            raise InputError(_unknown(name, solver, knowing))
        faults = []
        for one in takers:
            default = _default(one, name)
            assert default is not None
            typed = _as(type(default), value)
            if typed is None or not one.module.takes_option(name, typed):
                wanted = _KINDS[type(default)] + ("" if typed is None else " that it allows")
                faults.append(f"{one.title} needs {wanted}, such as {default!r}")
                continue
            by_solver.setdefault(one.name, {})[name] = typed
            if not keeps_proofs(one.name, name, typed, default):
                unsafe[name] = None
        if len(faults) == len(takers):
            raise InputError(f"The solver option '{name}' is {value!r}: {'; '.join(faults)}.")
    return SolverOptions(bool(tee), by_solver, tuple(unsafe))


def _defaults(solver: Solver) -> Mapping[str, OptionValue]:
    try:
        return solver.module.option_defaults()
    except InputError:  # It is not installed.
        return {}


def _default(solver: Solver, name: str) -> OptionValue | None:
    defaults = _defaults(solver)
    if solver.ignores_case:
        return {key.lower(): value for key, value in defaults.items()}.get(name.lower())
    return defaults.get(name)


def _unknown(name: str, solver: str, knowing: list[Solver]) -> str:
    asked = [one for one in SOLVERS.values() if solver in ("auto", one.name)]
    message = f"'{name}' is not an option of {' or '.join(one.title for one in asked)}."
    if knowing:
        return f"{message} It is one of {knowing[0].title}: pass solver='{knowing[0].name}'."
    near = get_close_matches(name, [key for one in asked for key in _defaults(one)], 1)
    return message + "".join(f" Did you mean '{key}'?" for key in near)


def _as(kind: type, value: object) -> OptionValue | None:
    """The value as the option's type. Text is read, since a command line has nothing else."""
    if kind is str:
        return value if isinstance(value, str) else None
    if kind is bool:
        return _FLAGS.get(str(value).lower())
    try:
        number = float(value) if isinstance(value, Real | str) else math.nan
    except ValueError:
        return None
    if kind is int:
        return int(number) if number.is_integer() else None
    return None if math.isnan(number) else number
