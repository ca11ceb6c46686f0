"""What a user tells us about a follower: symbols, equation labels and a direct solve."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Constraint, Expression, Param, RangeSet, Set, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase, ComponentData

from kkt.errors import FollowerError

KINDS = ("stationarity", "feasibility", "sign", "complementarity")
_LABELLED = (Var, Param, Set, RangeSet, Expression, Constraint)


@dataclass(frozen=True)
class Label:
    symbol: str | None = None
    latex: str | None = None
    stationarity: str | None = None
    feasibility: str | None = None
    complementarity: str | None = None
    sign: str | None = None
    meaning: str | None = None
    indices: str | None = None

    def updated(self, newer: "Label") -> "Label":
        return replace(self, **{k: v for k, v in vars(newer).items() if v is not None})


@dataclass(frozen=True)
class DirectAnswer:
    """A follower's own answer: its variables and multipliers, and why it is optimal."""

    values: ComponentMap
    optimality: Literal["convex", "lagrangian", "global_solve", "local"]


DirectSolve = Callable[[], DirectAnswer | None]


class Uncopied:
    """What is tied to one model object. A clone or a pickle starts without it."""

    def __init__(self) -> None:
        self.direct_solve: DirectSolve | None = None
        self.multipliers: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Uncopied, ()


@dataclass
class Annotations:
    labels: ComponentMap = field(default_factory=ComponentMap)
    uncopied: Uncopied = field(default_factory=Uncopied)
    data_labels: dict[str, Label] = field(default_factory=dict)
    """Those of plain Python data, by the name that the rules use."""
    sets: dict[str, tuple[str, list[Any]]] = field(default_factory=dict)
    """See `kkt.tables.name_sets`."""

    def label_of(self, data: ComponentData) -> Label:
        """The label of one member of a component: its own, over that of the whole."""
        whole = self.labels.get(data.parent_component(), _UNLABELLED)
        own = self.labels.get(data, whole)
        return whole if own is whole else whole.updated(own)


_UNLABELLED = Label()
Block.register_private_data_initializer(Annotations, scope="kkt")


def annotations_of(follower: BlockData) -> Annotations:
    if not isinstance(follower, BlockData):
        if isinstance(follower, Block):
            raise FollowerError(
                f"'{follower.name}' is an indexed block. Each of its members is one follower."
            )
        raise FollowerError(f"A follower is a Pyomo Block, not {type(follower).__name__}.")
    if not follower.parent_component().is_constructed():
        raise FollowerError(f"'{follower.name}' is abstract. Call create_instance() first.")
    return follower.private_data("kkt")


def label(
    follower: BlockData,
    component: ComponentBase | str,
    *,
    symbol: str | None = None,
    latex: str | None = None,
    stationarity: str | None = None,
    feasibility: str | None = None,
    complementarity: str | None = None,
    sign: str | None = None,
    meaning: str | None = None,
    indices: str | None = None,
) -> None:
    """Name a component in the printed conditions, and label the equations that come from it.

    `symbol` and `latex` name a Var, Param, Set or named Expression, or a Constraint's multiplier.
    Plain data, such as a dict, go by the name that the rules use. `meaning` is the entry in the
    table of symbols, which is otherwise the component's `doc`. `indices` has a letter for each
    subscript, in place of those of the rule's arguments.

    The other four are equation labels, which several components may share. On a Var,
    `feasibility`, `complementarity` and `sign` label the conditions of its bounds.
    """
    notes = annotations_of(follower)
    labels = notes.data_labels if isinstance(component, str) else notes.labels
    if not isinstance(component, str) and getattr(component, "ctype", None) not in _LABELLED:
        raise FollowerError(
            "Only a Var, Param, Set, Expression or Constraint, or the name of plain data, takes a "
            f"label, not '{component}'."
        )
    given = Label(symbol, latex, stationarity, feasibility, complementarity, sign, meaning, indices)
    labels[component] = labels.get(component, _UNLABELLED).updated(given)


def attach_direct_solve(follower: BlockData, solve: DirectSolve) -> None:
    """Give the follower a solver of its own, used in place of the generic one.

    `solve()` solves the follower at the current values of its parameters. It returns None if it
    finds no answer. A clone of the model does not inherit it, since it reads the original.
    """
    if not callable(solve):
        raise FollowerError(f"A direct solve is a function, not {type(solve).__name__}.")
    annotations_of(follower).uncopied.direct_solve = solve
