"""Parse an expression into a function of the workspace.

Chains such as 1+2+3 are evaluated in a loop, so only brackets add to the depth of recursion.
"""

from dataclasses import dataclass

import numpy as np

from bilevel.grid.io.matlab import functions, indexing, operators
from bilevel.grid.io.matlab.indexing import Subscripts
from bilevel.grid.io.matlab.scanner import Token, Tokens, ragged
from bilevel.grid.io.matlab.workspace import (
    MAX_NESTING,
    Expression,
    Matrix,
    ScriptError,
    Value,
    Workspace,
    at_line,
    numeric,
    scalar,
)

# From the loosest binding to the tightest. Signs and then powers bind tighter still.
_LEVELS = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_SIGNS = ("+", "-", "~")


@dataclass(frozen=True)
class Reference:
    """`name.field.field(subscripts)`: a variable or part of one, or else a function call."""

    path: tuple[str, ...]
    subscripts: Subscripts | None

    def __call__(self, space: Workspace) -> Value:
        name = self.path[0]
        if name == "end" and space.ends:
            return scalar(space.ends[-1])
        if name not in space.variables:
            functions.require_known(".".join(self.path))
            given = self.subscripts or ()
            return functions.call(space, name, [one(space) if one else ":" for one in given])
        value = space.variables[name]
        for depth, field in enumerate(self.path[1:], 2):
            if not isinstance(value, dict) or field not in value:
                raise ScriptError(f"{'.'.join(self.path[:depth])} is not defined above")
            value = value[field]
        if self.subscripts is None:
            return value
        return indexing.read(space, numeric(value), self.subscripts)


@dataclass(frozen=True)
class MatrixLiteral:
    """Each row is a token of plain numbers, or a line with the expressions on it."""

    rows: list[Token | tuple[int, list[Expression]]]

    def __call__(self, space: Workspace) -> Matrix:
        return self.with_lines(space)[0]

    def with_lines(self, space: Workspace) -> tuple[Matrix, list[int]]:
        """The matrix, and the line on which each of its rows begins."""
        parts = [row.rows if isinstance(row, Token) else _row(space, *row) for row in self.rows]
        blocks = [part[0] for part in parts if part and part[0].size]
        lines = [line for part in parts if part and part[0].size for line in part[1]]
        if not blocks:
            return np.zeros((0, 0)), []
        space.spend(sum(block.size for block in blocks))
        if len({block.shape[1] for block in blocks}) > 1:
            raise ragged([block.shape[1] for block in blocks for _ in block], lines)
        return np.vstack(blocks), lines


def _row(space: Workspace, line: int, elements: list[Expression]) -> tuple[Matrix, list[int]]:
    with at_line(line):
        blocks = [block for element in elements if (block := numeric(element(space))).size]
        if len({len(block) for block in blocks}) > 1:
            raise ScriptError("the parts of this row differ in height")
        space.spend(sum(block.size for block in blocks))
    row = np.hstack(blocks) if blocks else np.zeros((0, 0))
    return row, [line] * len(row)


def parse_expression(tokens: Tokens, level: int = 0) -> Expression:
    if level == len(_LEVELS):
        return _signed(_signs(tokens), _power(tokens))
    first = parse_expression(tokens, level + 1)
    rest = []
    while operator := tokens.accept(*_LEVELS[level]):
        rest.append((operator.kind, parse_expression(tokens, level + 1)))
    if rest and _LEVELS[level] == (":",):
        parts = [first, *(part for _, part in rest)]
        return lambda space: operators.colon(space, [part(space) for part in parts])
    return _chain(first, rest)


def parse_reference(tokens: Tokens, name: Token) -> Reference:
    path = [name.text]
    while tokens.accept("."):
        path.append(tokens.expect("name").text)
        if len(path) > MAX_NESTING:
            raise ScriptError(f"fields nest past the limit of {MAX_NESTING}", name.line)
    if not tokens.accept("("):
        return Reference(tuple(path), None)
    subscripts: list[Expression | None] = []
    while not tokens.accept(")"):
        if subscripts:
            tokens.expect(",")
        subscripts.append(None if tokens.accept(":") else parse_expression(tokens))
    return Reference(tuple(path), subscripts)


def _chain(first: Expression, rest: list[tuple[str, Expression]]) -> Expression:
    def evaluate(space: Workspace) -> Value:
        value = first(space)
        for operator, operand in rest:
            if operator in ("'", ".'"):
                value = numeric(value).T
            elif operator == "&&":
                value = np.array([[operators.is_true(value) and operators.is_true(operand(space))]])
            elif operator == "||":
                value = np.array([[operators.is_true(value) or operators.is_true(operand(space))]])
            else:
                value = operators.binary(space, operator, value, operand(space))
        return value

    return evaluate if rest else first


def _signs(tokens: Tokens) -> list[str]:
    signs = []
    while sign := tokens.accept(*_SIGNS):
        signs.append(sign.kind)
    return signs


def _signed(signs: list[str], operand: Expression) -> Expression:
    def evaluate(space: Workspace) -> Value:
        value = operand(space)
        for sign in reversed(signs):
            value = operators.unary(space, sign, value)
        return value

    return evaluate if signs else operand


def _power(tokens: Tokens) -> Expression:
    base = _primary(tokens)
    rest = []
    while operator := tokens.accept("^", ".^", "'", ".'"):
        is_power = "^" in operator.kind
        rest.append(
            (operator.kind, _signed(_signs(tokens), _primary(tokens)) if is_power else base)
        )
    return _chain(base, rest)


def _primary(tokens: Tokens) -> Expression:
    if number := tokens.accept("number"):
        value = scalar(float(number.text.lower().replace("d", "e")))
        return lambda space: value
    if text := tokens.accept("string", "cells"):
        return lambda space: text.text[1:-1].strip()
    if name := tokens.accept("name"):
        return parse_reference(tokens, name)
    if tokens.accept("["):
        return _matrix(tokens)
    tokens.expect("(")
    inner = parse_expression(tokens)
    tokens.expect(")")
    return inner


def _matrix(tokens: Tokens) -> MatrixLiteral:
    rows: list[Token | tuple[int, list[Expression]]] = []
    while not tokens.accept("]"):
        if plain := tokens.accept("rows"):
            rows.append(plain)
        elif not tokens.accept(";", "\n"):
            line, elements = tokens.next.line, []
            while tokens.next.kind not in (";", "\n", "]"):
                elements.append(parse_expression(tokens))
                if tokens.next.kind not in (";", "\n", "]"):
                    tokens.expect(",")
            rows.append((line, elements))
    return MatrixLiteral(rows)
