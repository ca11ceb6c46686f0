"""Points of a compiled problem, and whether a program holds them."""

import numpy as np

import kkt
from bilevel.mpec.model.compilation import compile_problem
from bilevel.mpec.model.reading import read_model
from kkt.algebra.polynomial import evaluate


def compiled(model):
    return compile_problem(read_model(model, [model.follower]))


def point_of(model, problem, **values):
    """With the multipliers that fit best."""
    for name, value in values.items():
        owner = model if model.component(name) is not None else model.follower
        owner.component(name).set_value(float(value), skip_validation=True)
    kkt.derive(model.follower).recover_multipliers()
    return problem.current_point()


def _completed(columns, point):
    whole = np.zeros(len(columns))
    whole[: len(point)] = point[: len(whole)]
    columns.complete(whole)
    return whole


def is_within(columns, point):
    point = _completed(columns, point)
    return bool(np.all(point >= np.subtract(columns.lower, 1e-8))) and bool(
        np.all(point <= np.add(columns.upper, 1e-8))
    )


def breach(program, point):
    """The most by which the point breaks a bound, row, pair or ordered set."""
    columns = program.columns
    point = _completed(columns, point)
    plain = [k for k in range(len(columns)) if k not in columns.definitions]
    found = [0.0, *(columns.lower - point)[plain], *(point - columns.upper)[plain]]
    for _, poly, equality in program.rows:
        found.append(abs(evaluate(poly, point)) if equality else -evaluate(poly, point))
    for _, multiplier, slack in program.pairs:
        found.append(abs(min(point[multiplier], evaluate(slack, point))))
    for members, level in program.sets:
        sizes = np.abs(point[list(members)])
        found.append(sizes.sum() - np.convolve(sizes, np.ones(level), "valid").max())
    return float(np.max(np.nan_to_num(found, nan=np.inf)))
