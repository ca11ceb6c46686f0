"""Assignments and `if` blocks, under an optional `function` line."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.io.matlab import indexing
from bilevel.grid.io.matlab.expressions import (
    MatrixLiteral,
    Reference,
    parse_expression,
    parse_reference,
)
from bilevel.grid.io.matlab.functions import INDEX_FUNCTIONS
from bilevel.grid.io.matlab.operators import is_true
from bilevel.grid.io.matlab.scanner import Tokens
from bilevel.grid.io.matlab.workspace import (
    MAX_NESTING,
    Expression,
    ScriptError,
    Value,
    Workspace,
    at_line,
    numeric,
    scalar,
)

Statement = Callable[[Workspace], None]
Block = list[tuple[int, Statement]]

_SEPARATORS = (";", ",", "\n")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "function")
_ALLOWED = "a case file is parsed, not run, and may hold only assignments and if blocks"


@dataclass(frozen=True)
class Script:
    """What a file defines.

    Attributes:
        outputs: the names left of `=` on its `function` line, if it has one.
        row_lines: for each variable or field, by its path, the line of each row.
    """

    outputs: list[str]
    variables: dict[str, Value]
    row_lines: dict[tuple[str, ...], list[int]]


class _Return(Exception):
    """Leaves the script early."""


def evaluate(text: str, source: str) -> Script:
    """The variables that `text` defines. Errors name `source` and the line."""
    space = Workspace()
    try:
        tokens = Tokens(text)
        outputs = _header(tokens)
        block = _block(tokens, 0)
        if outputs and tokens.at_word("end", "endfunction"):
            tokens.take()
            _skip_separators(tokens)
        # Any function below the first is dead code, since a call to it is refused.
        if not (outputs and tokens.at_word("function")):
            tokens.expect("eof")
        _run(block, space)
    except _Return:
        pass
    except ScriptError as error:
        raise InputError(f"{source}, line {error.line}: {error}") from None
    return Script(outputs, space.variables, space.row_lines)


def _run(block: Block, space: Workspace) -> None:
    for line, statement in block:
        with at_line(line):
            statement(space)


def _skip_separators(tokens: Tokens) -> None:
    while tokens.accept(*_SEPARATORS):
        pass


def _header(tokens: Tokens) -> list[str]:
    _skip_separators(tokens)
    if not tokens.at_word("function"):
        return []
    tokens.take()
    outputs = _names(tokens) if tokens.accept("[") else [tokens.expect("name").text]
    tokens.expect("=")
    # MATLAB goes by the file's name, so this one need not even be an identifier.
    while tokens.next.kind not in (*_SEPARATORS, "(", "eof"):
        tokens.take()
    if tokens.accept("("):
        while tokens.accept("name", ",", "~"):
            pass
        tokens.expect(")")
    return outputs


def _names(tokens: Tokens) -> list[str]:
    names = []
    while not tokens.accept("]"):
        names.append((tokens.accept("~") or tokens.expect("name")).text)
        tokens.accept(",")
    return names


def _block(tokens: Tokens, depth: int) -> Block:
    if depth > MAX_NESTING:
        raise ScriptError(f"if blocks nest past the limit of {MAX_NESTING}", tokens.next.line)
    block = []
    _skip_separators(tokens)
    while tokens.next.kind != "eof" and not tokens.at_word(*_BLOCK_ENDS):
        block.append((tokens.next.line, _statement(tokens, depth)))
        if tokens.next.kind not in (*_SEPARATORS, "eof") and not tokens.at_word(*_BLOCK_ENDS):
            raise tokens.unexpected()
        _skip_separators(tokens)
    return block


def _statement(tokens: Tokens, depth: int) -> Statement:
    if tokens.at_word("if"):
        return _conditional(tokens, depth)
    if tokens.accept("["):
        return _column_numbers(tokens)
    name = tokens.expect("name")
    if name.text == "return":
        return _leave
    if name.text == "define_constants":
        return _definitions(pair for table in INDEX_FUNCTIONS.values() for pair in table.items())
    target = parse_reference(tokens, name)
    if tokens.next.kind != "=":
        raise ScriptError(f"{'.'.join(target.path)} is not supported here: {_ALLOWED}", name.line)
    tokens.take()
    source = parse_expression(tokens)
    return lambda space: _assign(space, target, source, name.line)


def _leave(space: Workspace) -> None:
    raise _Return


def _conditional(tokens: Tokens, depth: int) -> Statement:
    start = tokens.next.line
    arms: list[tuple[int, Expression | None, Block]] = []
    while not arms or tokens.at_word("elseif"):
        arms.append((tokens.take().line, parse_expression(tokens), _block(tokens, depth + 1)))
    if tokens.at_word("else"):
        arms.append((tokens.take().line, None, _block(tokens, depth + 1)))
    if not tokens.at_word("end", "endif"):
        raise ScriptError("this if has no end", start)
    tokens.take()

    def choose(space: Workspace) -> None:
        for line, condition, block in arms:
            with at_line(line):
                if condition is None or is_true(condition(space)):
                    return _run(block, space)
        return None

    return choose


def _column_numbers(tokens: Tokens) -> Statement:
    names = _names(tokens)
    tokens.expect("=")
    function = tokens.expect("name")
    numbers = INDEX_FUNCTIONS.get(function.text)
    if numbers is None:
        cause = f"only {', '.join(INDEX_FUNCTIONS)} may give several values, not {function.text}"
        raise ScriptError(cause, function.line)
    if len(names) > len(numbers):
        raise ScriptError(f"{function.text} gives only {len(numbers)} values", function.line)
    if tokens.accept("("):
        tokens.expect(")")
    return _definitions(zip(names, numbers.values(), strict=False))


def _definitions(pairs: Iterable[tuple[str, int]]) -> Statement:
    values = {name: scalar(number) for name, number in pairs}
    return lambda space: space.variables.update(values)


def _assign(space: Workspace, target: Reference, source: Expression, line: int) -> None:
    path, subscripts = target.path, target.subscripts
    value: Value
    if subscripts is None and isinstance(source, MatrixLiteral):
        value, lines = source.with_lines(space)
    elif subscripts is None:
        value, lines = source(space), []
        if isinstance(source, Reference) and source.subscripts is None:
            lines = space.row_lines.get(source.path, [])
    else:
        matrix, lines = numeric(Reference(path, None)(space)), space.row_lines.get(path, [])
        if isinstance(source, MatrixLiteral) and not source.rows:
            gone, axis = indexing.deletion(space, matrix, subscripts)
            value = np.delete(matrix, gone, axis)
            lines = np.delete(lines, gone).tolist() if lines and axis == 0 else lines
        else:
            part = numeric(source(space))
            at = indexing.positions(space, matrix, subscripts)
            value = indexing.written(space, matrix, at, part)
    if isinstance(value, np.ndarray):
        space.spend(len(value))
        space.row_lines[path] = lines + [line] * (len(value) - len(lines))
    elif isinstance(value, dict):
        space.spend(10 * len(space.row_lines))
        kept = space.row_lines.items()
        space.row_lines = {key: rows for key, rows in kept if key[: len(path)] != path}
    space.variables[path[0]] = _with_field(space, space.variables.get(path[0], {}), path, value)


def _with_field(space: Workspace, holder: Any, path: tuple[str, ...], value: Value) -> Value:
    """`holder`, which `path[0]` names, with the field set. Structs are copied, as in MATLAB."""
    if len(path) == 1:
        return value
    if isinstance(holder, np.ndarray) and not holder.size:
        holder = {}
    if not isinstance(holder, dict):
        raise ScriptError(f"{path[0]} is not a struct")
    space.spend(len(holder))
    return holder | {path[1]: _with_field(space, holder.get(path[1], {}), path[1:], value)}
