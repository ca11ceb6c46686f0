"""Running a copy of a rule, in which every name that it reads from outside is traced.

The rule's own variables and data are only read. Whatever the copy gives is checked against the
rows that Pyomo built, so a rule that this misreads is not believed.
"""

import builtins
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
from pyomo import core
from pyomo.core import Expression, Var

from kkt.symbolic.algebra import nodes
from kkt.symbolic.algebra.nodes import Call, Domain, Index, Key, summed
from kkt.symbolic.algebra.values import FUNCTIONS
from kkt.symbolic.reading.attributes import Tracer
from kkt.symbolic.reading.components import Family, NoFormulaError
from kkt.symbolic.reading.traced import Traced, apply, concrete, finished, operand


def rule_of(component: Any) -> Callable[..., Any] | None:
    """The function behind a constraint, an objective, an expression or a variable's bounds."""
    if component.ctype is Var:
        source = getattr(component._rule_bounds, "_initializer", None)
    else:
        source = component._rule if component.ctype is Expression else component.rule
    rule = getattr(source, "_fcn", None)
    is_plain = isinstance(rule, FunctionType | MethodType | partial)
    return rule if is_plain and not inspect.isgeneratorfunction(rule) else None


def argument_names(rule: Callable[..., Any] | None, skipped: int = 1) -> list[str]:
    """Those after the block, which stand for its indices unless they are left at a default."""
    arguments = list(inspect.signature(rule).parameters.values())[skipped:] if rule else []
    return [each.name for each in arguments if each.kind is each.POSITIONAL_OR_KEYWORD]


def run_table(tracer: Tracer, rule: Any, domain: Domain) -> Iterator[tuple[Domain, Any]]:
    for scope in tracer.scopes.ways(lambda: domain, [{}]):
        result = follow(tracer, rule)(*(Traced(tracer, index) for index in domain.indices))
        yield scope.domain, result


def visible_names(rule: Any) -> dict[str, Any]:
    """The Python variables that a rule can see, nearest first."""
    if not isinstance(rule, FunctionType):
        return {}
    near = _closure(rule)
    used = {
        name: rule.__globals__[name] for name in _names(rule.__code__) if name in rule.__globals__
    }
    return {**near, **used, **rule.__globals__, **near}


def _closure(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has been deleted.
            found[name] = cell.cell_contents
    return found


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def run(tracer: Tracer, family: Family, domain: Domain) -> Iterator[tuple[Domain, Any]]:
    """What the family's rule returns in each of its cases."""
    rules = {outer: rule_of(component) for outer, component in family.copies.items()}
    depth = len(next(iter(rules)))
    outer = domain.indices[:depth]
    blocks = {key: component.parent_block() for key, component in family.copies.items()}
    block = tracer.data.symbol((family, "block"), "block", blocks.__getitem__)
    present = tracer.glossary.domains.restricted(
        Domain(outer, _about(domain, outer)), list(blocks), ""
    )
    for scope in tracer.scopes.ways(lambda: domain.where(*present.conditions), [{}]):
        indices = [Traced(tracer, index) for index in domain.indices[depth:]]
        rule = _shared(tracer, family, rules, outer) if depth else follow(tracer, rules[()])
        result = rule(tracer.wrap(block(*outer)), *indices)
        yield scope.domain, result


def _about(domain: Domain, indices: tuple[Index, ...]) -> tuple[Any, ...]:
    return tuple(each for each in domain.conditions if nodes.free_indices(each) <= set(indices))


def _shared(
    tracer: Tracer, family: Family, rules: Mapping[Key, Any], outer: tuple[Index, ...]
) -> Any:
    """One rule for all members of an indexed block. What differs between them gains their index."""
    first = next(iter(rules.values()))
    if all(rule == first for rule in rules.values()):
        return follow(tracer, first)
    if not all(
        isinstance(r, FunctionType) and r.__code__ is first.__code__ for r in rules.values()
    ):
        raise NoFormulaError("its blocks have different rules")
    seen = {key: _closure(rule) | _defaults(rule) for key, rule in rules.items()}

    def stand_in(name: str, thing: Any) -> Any:
        each = {key: names.get(name, thing) for key, names in seen.items()}
        if all(other is thing for other in each.values()) and len(each) > 1:
            return tracer.named(name, thing)
        if isinstance(thing, FunctionType):
            return lambda *args: _shared(tracer, family, each, outer)(*args)
        identity = name, *map(id, each.values())
        return tracer.own_index(tracer.data.symbol(identity, name, each.__getitem__)(*outer))

    return _copy(tracer, first, stand_in)


def _defaults(function: FunctionType) -> dict[str, Any]:
    code, values = function.__code__, function.__defaults__ or ()
    return dict(zip(code.co_varnames[code.co_argcount - len(values) :], values, strict=False))


def _copy(tracer: Tracer, function: FunctionType, stand_in: Callable[[str, Any], Any]) -> Any:
    code, near = function.__code__, _closure(function)
    names = {"__builtins__": vars(builtins) | _builtins(tracer)}
    for name in set(_names(code)) & function.__globals__.keys():
        names[name] = tracer.named(name, function.__globals__[name])
    cells = (CellType(stand_in(n, near[n])) if n in near else CellType() for n in code.co_freevars)
    defaults = tuple(stand_in(name, thing) for name, thing in _defaults(function).items())
    copy = FunctionType(code, names, function.__name__, defaults, tuple(cells))
    copy.__kwdefaults__ = {k: stand_in(k, v) for k, v in (function.__kwdefaults__ or {}).items()}
    return copy


def follow(tracer: Tracer, function: Any) -> Any:
    """The stand-in for a function. It is copied when it is called, so it may call itself."""
    name = getattr(function, "__name__", "")
    for library in (core, math, np):
        if getattr(library, name, None) is function:
            return _library(tracer).get(name) or partial(_call, tracer, function)
    if isinstance(function, partial):
        given = (tracer.named("argument", thing) for thing in function.args)
        named = {key: tracer.named(key, thing) for key, thing in function.keywords.items()}
        return partial(follow(tracer, function.func), *given, **named)
    if isinstance(function, MethodType):
        return partial(follow(tracer, function.__func__), tracer.named("self", function.__self__))
    if isinstance(function, FunctionType):
        return lambda *args, **named: _copy(tracer, function, tracer.named)(*args, **named)
    return partial(_refuse, name or type(function).__name__)


def _refuse(name: str, *_: Any, **__: Any) -> None:
    raise NoFormulaError(f"its rule calls {name}")


def _call(tracer: Tracer, function: Any, *args: Any) -> Any:
    name = function.__name__.replace("arc", "a").replace("fabs", "abs").replace("absolute", "abs")
    if name not in FUNCTIONS:
        _refuse(function.__name__)
    if not any(isinstance(arg, Traced) for arg in args):
        return function(*args)
    return apply(tracer, lambda *parts: Call(name, parts), *args)


def _total(tracer: Tracer, terms: Iterable[Any], start: Any = 0, **_: Any) -> Traced:
    """Each term is summed over the loops that gave it."""
    found = []
    for term in terms:
        if isinstance(term, Traced) and isinstance(terms, list):  # Its loops are over by now.
            found.append((term.node_, term.loops_, term.scope_))
        else:
            found.append((*operand(term), tracer.scopes.current))
    parts = []
    for node, loops, scope in found:
        for loop in reversed(dict.fromkeys(loops + finished(scope))):
            node = summed(loop.domain, node)
        parts.append(node)
    return Traced(tracer, nodes.add(operand(start)[0], *parts))


def _sum_product(tracer: Tracer, *tables: Traced, index: Any = None) -> Traced:
    keys = tables[-1].keys() if index is None else index
    return _total(tracer, (math.prod(table[key] for table in tables) for key in keys))


def _library(tracer: Tracer) -> dict[str, Callable[..., Any]]:
    total, product = partial(_total, tracer), partial(_sum_product, tracer)
    return {
        **dict.fromkeys(("quicksum", "fsum", "sum"), total),
        **dict.fromkeys(("sum_product", "summation", "dot_product"), product),
        "value": lambda thing: thing,
        "inequality": lambda lower=None, body=None, upper=None: (lower, body, upper),
    }


def _builtins(tracer: Tracer) -> dict[str, Any]:
    def is_traced(*things: Any) -> bool:
        return any(isinstance(thing, Traced) for thing in things)

    def span(*ends: Any) -> Any:
        if len(ends) == 3 or (not is_traced(*ends) and len(range(*ends)) < 2):
            return tracer.named("steps", range(*map(concrete, ends)))
        return tracer.span(ends[0] if len(ends) == 2 else 0, ends[-1] - 1)

    def numbered(things: Any, start: int = 0) -> Any:
        if not is_traced(things):
            return enumerate(things, start)
        return ((at + start, tracer.at_position(things, at)) for at in tracer.positions(things))

    def paired(*lists: Any, strict: bool = False) -> Any:
        if not all(map(is_traced, lists)):
            return zip(*lists, strict=strict)
        positions = tracer.positions(lists[0])
        return (tuple(tracer.at_position(each, at) for each in lists) for at in positions)

    def extreme(function: Any, *things: Any) -> Any:
        if len(things) > 1:
            return _call(tracer, function, *things)
        return function(concrete(things[0]))

    def listed(function: Any, things: Any = ()) -> Any:
        if not is_traced(things):
            return function(things)
        node = things.node_
        if nodes.free_indices(node) or list(concrete(things)) == list(function(concrete(things))):
            return things
        return tracer.named(node.symbol.name, function(concrete(things)))

    def is_instance(thing: Any, kinds: Any) -> bool:
        return isinstance(tracer.sample(thing) if is_traced(thing) else thing, kinds)

    return {
        "sum": partial(_total, tracer),
        "len": lambda thing: tracer.size(thing) if is_traced(thing) else len(thing),
        "range": span,
        "enumerate": numbered,
        "zip": paired,
        "min": partial(extreme, min),
        "max": partial(extreme, max),
        "list": partial(listed, list),
        "sorted": partial(listed, sorted),
        "float": lambda thing: thing if is_traced(thing) else float(thing),
        "int": lambda thing: thing if is_traced(thing) else int(thing),
        "any": lambda tests: bool(_total(tracer, (1 for test in tests if test)) > 0),
        "all": lambda tests: bool(_total(tracer, (1 for test in tests if not test)) == 0),
        "isinstance": is_instance,
        "print": lambda *_, **__: None,
        **{name: partial(_refuse, name) for name in ("open", "input", "setattr", "next")},
    }
