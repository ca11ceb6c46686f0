"""From an MPS file and its AUX file to a Pyomo model."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from pyomo.core import Block, ConcreteModel, Constraint, Integers, Objective, Reals, Var, quicksum

from bilevel.errors import InputError
from bilevel.files.text import PathLike
from bilevel.mpec.instances.auxiliary import Auxiliary, read_auxiliary
from bilevel.mpec.instances.lines import Word
from bilevel.mpec.instances.mps import Column, LinearProgram, Row, read_mps

_AUX_ENDINGS, _MPS_ENDINGS = (".aux", ".txt", ".mps.aux"), (".mps", ".mps.gz", ".gz", "")


def load_instance(file: PathLike, aux: PathLike | None = None) -> ConcreteModel:
    """A linear bilevel problem from an MPS file and an AUX file, in any of MibS's formats.

    The leader has `x`, `rows` and `objective`, and the block `follower` has `y`, `rows` and
    `objective`. All are indexed by the names in the file.

    Args:
        file: the MPS file, which may be gzipped; or the AUX file, if it names the other or has
            the same stem.
        aux: the AUX file; by default the one with the same stem, ending in .aux or .txt.

    Raises:
        InputError: a file is missing or malformed.
    """
    file, aux = Path(file), None if aux is None else Path(aux)
    if aux is not None and _is_aux(file) and not _is_aux(aux):
        file, aux = aux, file
    if aux is None and _is_aux(file):
        auxiliary = read_auxiliary(file)
        file = _program_file(auxiliary)
        program = read_mps(file)
    else:
        program = read_mps(file)
        auxiliary = read_auxiliary(aux or _beside(file, _AUX_ENDINGS, "AUX"))
    rows: list[str] = []
    if auxiliary.budget is not None:
        program, rows = _with_interdiction(program, auxiliary, file)
    columns = _named(auxiliary.columns, program.columns, "column", auxiliary)
    rows += _named(auxiliary.rows, program.rows, "row", auxiliary)
    costs = dict(zip(columns, auxiliary.costs, strict=True))
    return _as_model(_stem(file), program, costs, auxiliary.sense, set(rows))


def _is_aux(file: Path) -> bool:
    return file.name.lower().removesuffix(".gz").endswith(_AUX_ENDINGS)


def _stem(file: Path) -> str:
    return Path(file.stem).stem if file.suffix.lower() == ".gz" else file.stem


def _beside(file: Path, endings: tuple[str, ...], kind: str) -> Path:
    names = [_stem(file) + ending for one in endings for ending in (one, one.upper())]
    for other in (file.parent / name for name in names):
        if other.is_file() and other != file:
            return other
    raise InputError(f"{file} has no {kind} file beside it, such as {names[0]}; give both files")


def _program_file(auxiliary: Auxiliary) -> Path:
    """The name that it gives is often a path on another machine."""
    if auxiliary.program_file is not None:
        folder, given = auxiliary.file.parent, auxiliary.program_file.text
        for name in (given, PureWindowsPath(given).name):
            for file in (folder / name, folder / f"{name}.gz"):
                if file.is_file():
                    return file
        raise auxiliary.program_file.error(f"there is no file {given}; give both files")
    return _beside(auxiliary.file, _MPS_ENDINGS, "MPS")


def _named(words: list[Word], names: Collection[str], kind: str, auxiliary: Auxiliary) -> list[str]:
    ordered, found = list(names), dict[str, None]()
    for word in words:
        name = word.text
        if not auxiliary.by_name and name.isdecimal():
            if int(name) >= len(ordered):
                raise word.error(f"there is no {kind} {name}; they are 0 to {len(ordered) - 1}")
            name = ordered[int(name)]
        if name not in names:
            raise word.error(f"the MPS file has no {kind} '{name}'")
        if name in found:
            raise word.error(f"the {kind} '{name}' is listed twice")
        found[name] = None
    return list(found)


def _with_interdiction(
    lower: LinearProgram, auxiliary: Auxiliary, file: Path
) -> tuple[LinearProgram, list[str]]:
    """The whole problem from the follower's, numbered as in MibS; and the rows that interdict.

    The columns are a binary for each of the follower's, and then those. The rows are the budget,
    the follower's, and then y ≤ u·(1 − x) for each variable y with upper bound u.
    """
    assert auxiliary.budget is not None
    switches = {name: f"interdict {name}" for name in lower.columns}
    whole = LinearProgram(
        {switch: Column(0.0, 1.0, True) for switch in switches.values()} | lower.columns,
        objective={name: -lower.sense * cost for name, cost in lower.objective.items()},
        offset=-lower.sense * lower.offset,
    )
    listed = _named(auxiliary.columns, whole.columns, "column", auxiliary)
    if set(listed) != set(lower.columns):
        count = len(lower.columns)
        raise InputError(
            f"{auxiliary.file}: with IC and IB, {file} holds only the follower's {count} "
            f"variables, and they are listed by name or as LC {count} to {2 * count - 1}"
        )
    costs = zip(listed, auxiliary.costs, strict=True)
    if auxiliary.sense * sum(whole.objective.get(name, 0.0) * cost for name, cost in costs) > 0:
        raise InputError(
            f"{auxiliary.file}: with IC and IB, {file} holds the follower's objective, but LO and "
            "OS point the other way"
        )
    spending = dict(zip(switches.values(), auxiliary.interdiction_costs, strict=True))
    whole.rows = {"interdiction budget": Row(upper=auxiliary.budget, terms=spending), **lower.rows}
    for name, switch in switches.items():
        if (most := lower.columns[name].upper) == math.inf:
            raise InputError(f"{file}: '{name}' can be interdicted, so it needs an upper bound")
        whole.rows[switch] = Row(upper=most, terms={name: 1.0, switch: most})
    return whole, list(switches.values())


def _as_model(
    name: str, program: LinearProgram, costs: Mapping[str, float], sense: int, rows: set[str]
) -> ConcreteModel:
    model = ConcreteModel(name=name)
    model.follower = Block()

    def variables(names: list[str]) -> Var:
        columns = program.columns
        return Var(
            names,
            domain=lambda _, k: Integers if columns[k].is_integer else Reals,
            bounds=lambda _, k: (columns[k].lower, columns[k].upper),
        )

    model.x = variables([k for k in program.columns if k not in costs])
    model.follower.y = variables([k for k in program.columns if k in costs])
    by_name = {**model.x, **model.follower.y}

    def linear(terms: Mapping[str, float]) -> Any:
        # Pyomo refuses a row that has no variable.
        terms = terms or {next(iter(costs)): 0.0}
        return quicksum(coefficient * by_name[k] for k, coefficient in terms.items())

    def relation(_: Block, k: str) -> Any:
        row = program.rows[k]
        if row.lower == row.upper:
            return linear(row.terms) == row.upper
        return row.lower, linear(row.terms), row.upper

    model.rows = Constraint([k for k in program.rows if k not in rows], rule=relation)
    model.follower.rows = Constraint([k for k in program.rows if k in rows], rule=relation)
    # With every variable of the leader's, so that each gets a value.
    worth = dict.fromkeys(model.x, 0.0) | program.objective
    model.objective = Objective(expr=linear(worth) + program.offset, sense=program.sense)
    model.follower.objective = Objective(expr=linear(costs), sense=sense)
    return model
