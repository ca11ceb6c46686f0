import numpy as np
import pyomo.environ as pyo
import pytest
from mpec.problems import build

import kkt
from kkt.convexity import is_semidefinite

FREE, POSITIVE = (None, None), (0, None)


@pytest.mark.parametrize(
    ("objective", "rows", "bounds", "expected"),
    [
        ("x*y + z", ["x*y + x**2*z == 1"], FREE, "convex"),
        ("(y - z)**2 - x**2", [], FREE, "convex"),
        ("1e-9*y**2 + 1e9*z**2 + y*z", [], FREE, "convex"),
        ("(x + 1)*y**2", [], FREE, "convex"),
        ("exp(y + z) + (y - z)**4 + y**2 + z**2 - y*z", ["y**2 + z**2 <= x"], FREE, "convex"),
        ("max log(y) + sqrt(y + z)", [], POSITIVE, "convex"),
        ("y*log(y) + 1/z + y**3", [], POSITIVE, "convex"),
        ("max y**2", [], FREE, "non-convex"),
        ("y*z", [], POSITIVE, "non-convex"),
        ("x*y**2", [], FREE, "non-convex"),
        ("y**3", [], FREE, "non-convex"),
        ("1e9*z**2 - 1e-9*y**2", [], FREE, "non-convex"),
        ("y", ["y**2 >= 1"], FREE, "non-convex"),
        ("y", ["y**2 + z**2 == 1"], FREE, "non-convex"),
        ("y**-2", [], FREE, "undecided"),
        ("log(exp(y) + exp(z))", [], (-1, 1), "undecided"),
    ],
)
def test_verdicts(objective, rows, bounds, expected):
    model = build("x", objective, x={"x": (-1, 1)}, y={"y": bounds, "z": bounds}, rows=rows)
    assert kkt.derive(model.follower).convexity == expected


def test_the_reason_names_the_component():
    model = build("y", "y", y={"y": FREE}, rows=["y <= 3", "y**2 >= 1"])
    assert "follower.rows[2]" in kkt.derive(model.follower).convexity_reason


def test_the_square_of_a_long_sum_is_not_multiplied_out():
    model = pyo.ConcreteModel()
    model.y = pyo.Var(range(3000))
    model.goal = pyo.Objective(expr=sum(model.y.values()) ** 2)
    assert kkt.derive(model).convexity == "convex"


@pytest.mark.parametrize("size", [20, 600])
@pytest.mark.parametrize("margin", [1e-6, -1e-6])
def test_semidefiniteness_at_the_known_least_eigenvalue_of_a_chain(size, margin):
    diagonal = 2 * np.cos(np.pi / (size + 1)) + margin
    entries = {(i, i): diagonal for i in range(size)}
    entries |= {pair: -1.0 for i in range(1, size) for pair in ((i, i - 1), (i - 1, i))}
    assert is_semidefinite(entries) == (margin > 0)
