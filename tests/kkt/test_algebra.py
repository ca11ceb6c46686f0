"""Ranges, rewritings and derivatives against values at sampled points."""

import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest

from bilevel.mpec.local.derivatives import Derivatives
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import evaluate
from kkt.algebra.translate import Measure, Translator
from kkt.convexity import Curvature

NAMES = [
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
]
TEXTS = [
    *(f"{name}(0.2*x - 0.1*y)" for name in NAMES),
    *(f"(x - y)**{power} + x" for power in (3, 4, -1, -2, -3, 0.5, 1.5, -0.5)),
    *("x*y**2 - x**2", "abs(x - y)", "x/y**2", "y/(3*y**3)", "y*y/(y**3)**2", "y**x", "x*log(x)"),
    *("exp(x*sin(y))*y", "log(1e4*x + 3e5*y)", "(1e-4*x + 1e-3)**3", "sin(3*x)", "cos(2*y)"),
    *("x**2 + y**2 + 0.3*x*y**2", "exp(x**2 - y)", "-sqrt(x*y)", "x**4 + x**2*y**2 + y**4"),
]


def translated(text, seed):
    """Columns in other units, the polynomial, and sampled points with their true values."""
    random = np.random.default_rng(seed)
    model = pyo.ConcreteModel()
    lower = random.uniform(-3, 2, 2) if seed else np.array([1.5, 0.3])
    upper = lower + (random.uniform(0.1, 3, 2) if seed else 1)
    model.x, model.y = (pyo.Var(bounds=ends) for ends in zip(lower, upper, strict=True))
    measures = {id(model.x): Measure(0.0, 4.0), id(model.y): Measure(seed % 2, 0.5)}
    translate = Translator(Columns(), measures=measures)
    translate.column(model.x), translate.column(model.y)
    poly = translate(eval(text, {**vars(pyo), "x": model.x, "y": model.y}))
    samples = []
    for x, y in (lower + (upper - lower) * random.beta(0.5, 0.5, (40, 2))).tolist():
        try:
            value = float(eval(text, {**vars(math), "x": x, "y": y}))
        except (ValueError, TypeError):
            continue
        samples.append((np.array([x / 4, (y - seed % 2) * 2]), value))
    return translate.columns, poly, samples


def filled(columns, plain):
    point = np.append(plain, np.zeros(len(columns) - 2))
    columns.complete(point)
    return point


@pytest.mark.parametrize("text", TEXTS)
def test_values_ranges_and_claims_of_convexity(text):
    for seed in range(8):
        columns, poly, samples = translated(text, seed)
        least, most = columns.range_of(poly)
        for plain, value in samples:
            ours = evaluate(poly, filled(columns, plain))
            assert ours == pytest.approx(value, rel=1e-8) or (text == "y**x" and math.isnan(ours))
            assert least - 1e-9 * abs(least) <= value <= most + 1e-9 * abs(most)
        for sign in (1, -1):
            if Curvature(columns, [0, 1]).is_convex({m: sign * c for m, c in poly.items()}):
                for (one, first), (other, second) in pairwise(samples):
                    middle = evaluate(poly, filled(columns, (one + other) / 2))
                    assert sign * (middle - (first + second) / 2) <= 1e-9 * (1 + abs(middle))


@pytest.mark.parametrize("copies", [1, 90], ids=["dense", "sparse"])
@pytest.mark.parametrize("text", TEXTS)
def test_derivatives_against_differences(text, copies):
    columns, poly, ((plain, _), *_) = translated(text, 0)
    derivatives = Derivatives(columns, [poly] * copies, [0, 1])

    def slope(at):
        return (derivatives.jacobian(filled(columns, at)) @ np.eye(2))[0]

    def difference(function):
        return (
            np.array([function(plain + h) - function(plain - h) for h in 1e-6 * np.eye(2)]) / 2e-6
        )

    hessian = derivatives.hessian(filled(columns, plain), np.full(copies, 1 / copies)) @ np.eye(2)
    by_values = difference(lambda at: evaluate(poly, filled(columns, at)))
    assert slope(plain) == pytest.approx(by_values, rel=1e-5, abs=1e-8)
    assert hessian == pytest.approx(difference(slope), rel=1e-5, abs=1e-8)
    symbolic = columns.gradient(poly, {0, 1})
    values = [evaluate(symbolic.get(k, {}), filled(columns, plain)) for k in (0, 1)]
    assert values == pytest.approx(slope(plain))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("weight", "is_convex"), [(0.2, True), (3, False)])
def test_the_interval_hessian_does_not_depend_on_units(unit, weight, is_convex):
    """y² + z² + weight·x·y·z, for x within ±1, is convex up to a weight of 2."""
    columns = Columns()
    x, y, z = columns.add("x", -1, 1), columns.add("y"), columns.add("z")
    poly = {(y, y): unit**2, (z, z): 1.0, (x, y, z): weight * unit}
    assert Curvature(columns, [y, z]).is_convex(poly) == is_convex
