"""What fields and methods mean for a traced value. No method that could change data is run."""

from functools import partial
from types import ModuleType
from typing import Any

from kkt.families import as_index
from kkt.symbolic.algebra.values import is_pyomo_number
from kkt.symbolic.reading.access import is_keyed, is_pyomo
from kkt.symbolic.reading.components import NoFormulaError
from kkt.symbolic.reading.data import is_label
from kkt.symbolic.reading.loops import Iteration
from kkt.symbolic.reading.traced import Traced, concrete

_NAMELESS_STEPS = ("loc", "at", "iloc", "iat", "values", "value", "tolist", "item", "to_numpy")
_READING_METHODS = {
    *("model", "parent_block", "component", "index", "first", "last", "ord", "at"),
    *("startswith", "endswith", "tolist", "item", "to_numpy", "data", "ordered_data"),
}
_NEIGHBOURS = {"prev": "next", "next": "prev", "prevw": "nextw", "nextw": "prevw"}


class Tracer(Iteration):
    """All that a traced value needs, for one run of a rule."""

    def attribute(self, of: Traced, name: str) -> Any:
        thing = self.sample(of)
        found = getattr(thing, name)
        if isinstance(thing, ModuleType):
            return self.named(name, found)
        if getattr(found, "__self__", None) is thing:
            return self._method(of, thing, name)
        if name == "value" and is_pyomo_number(thing) and not thing.is_variable_type():
            return of
        kept = None if name in _NAMELESS_STEPS else name
        return self.wrap(*self._step(of, name, lambda thing: getattr(thing, name), name=kept))

    def _method(self, of: Traced, thing: Any, name: str) -> Any:
        if name in ("keys", "index_set") or (name in ("values", "items") and is_keyed(thing)):
            return partial(self._view, of, name)
        if name == "get" and is_keyed(thing):
            return partial(self._get, of)
        if name in _NEIGHBOURS and is_pyomo(thing):
            return partial(self._neighbour, of, name)
        if name in _READING_METHODS and (is_pyomo(thing) or not _is_users(thing)):
            return partial(self._read, of, name)
        if not _is_users(thing):  # It might change something.
            raise NoFormulaError(f"its rule calls {type(thing).__name__}.{name}")
        return partial(self._follow(self, getattr(thing, name).__func__), of)

    def _get(self, of: Traced, key: Any, default: Any = None) -> Any:
        is_empty = isinstance(default, int | float | list | tuple) and not default
        if (
            not is_empty
            or not self.sample(of)
            or any(map(is_pyomo_number, self.sample(of).values()))
        ):
            return of[key] if key in self._keys(of) else default
        take = lambda table, *key: table.get(as_index(key), default)  # noqa: E731
        return self.wrap(*self._step(of, ("get", type(default)), take, self._parts(key)))

    def _read(self, of: Traced, name: str, *args: Any) -> Any:
        fixed = tuple(arg for arg in args if not isinstance(arg, Traced))
        if fixed and len(fixed) < len(args):
            raise NoFormulaError(f"its rule calls {name}")
        take = lambda thing, *key: getattr(thing, name)(*fixed, *key)  # noqa: E731
        kept = None if name in _NAMELESS_STEPS else name
        ref, loops = self._step(of, (name, fixed), take, () if fixed else args, kept)
        if not ref.args and is_label(found := ref.symbol.lookup(())):
            return found
        return self.own_index(ref, loops) if name == "index" else self.wrap(ref, loops)

    def _neighbour(self, of: Traced, name: str, member: Any, step: int = 1) -> Any:
        order = list(concrete(of))
        if name in ("prev", "next") and order == list(_run_from(order[0], len(order))):
            return member + (step if name == "next" else -step)
        ref, loops = self._step(of, name, partial(_move, name), (member,), name)
        back = _NEIGHBOURS[name]
        inverse = self._step(of, back, partial(_move, back), (member,), back)[0].symbol
        ref.symbol.inverse = inverse
        for symbol, way in ((ref.symbol, name), (inverse, back)):
            wraps = ", going round at the end" if way.endswith("w") else ""
            where = "before" if way.startswith("prev") else "after"
            symbol.meaning = f"the one {where} it in {self._ref(of)[0].symbol.name}{wraps}"
        moved = self.wrap(ref, loops)
        return moved if concrete(step) == 1 else self._neighbour(of, name, moved, step - 1)

    def _view(self, of: Traced, name: str) -> Any:
        family = self.glossary.components.of_symbol.get(self._ref(of)[0].symbol)
        if (
            family
            and family.label.indices
            and len(family.path) == 1
            and name in ("values", "items")
        ):
            keys: Any = self.members_of(family)
        else:
            keys = self._keys(of)
        if name in ("keys", "index_set"):
            return keys
        return (of[key] if name == "values" else (key, of[key]) for key in keys)


def _is_users(thing: Any) -> bool:
    """Whether its methods are Python code of the model's author, which can be followed."""
    return type(thing).__module__.partition(".")[0] not in (
        "builtins",
        "collections",
        "numpy",
        "pandas",
        "pyomo",
    )


def _move(way: str, order: Any, member: Any) -> Any:
    return getattr(order, way)(member)


def _run_from(first: Any, size: int) -> range:
    return range(first, first + size) if isinstance(first, int) else range(0)
