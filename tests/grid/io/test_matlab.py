import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.grid.io.matlab import evaluate

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def value_of_x(text):
    return evaluate(text, "case.m").variables["x"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2]", [[-1]]),
        ("x = [1-2, 3 +4]", [[-1, 3, 4]]),
        ("a = 5; x = [a -a (1) a(1) a' (a - 1)]", [[5, -5, 1, 5, 5, 4]]),
        ("x = [1 ... two ]\n -2\n 3 4/2 % ]\n]", [[1, -2], [3, 2]]),
        ("x = [1. .5 1e3 1d2 2.^2 1./4]", [[1, 0.5, 1000, 100, 4, 0.25]]),
        ("x = [-2^2, 2^-1, 2^3^2, ~0 + 1]", [[-4, 0.5, 64, 2]]),
        ("x = [round(2.5) round(-2.5) max(1, 2) sum([1 2])]", [[3, -3, 2, 3]]),
        ("x = 1:2+1", [[1, 2, 3]]),
        ("x = (3:-1:2)'", [[3], [2]]),
        ("x = [1 2; 3 4] * [1; 1]", [[3], [7]]),
        ("a = [1 2; 3 4]; x = a(:)'", [[1, 3, 2, 4]]),
        ("a = [1 2; 3 4]; x = a(end, end:-1:1)", [[4, 3]]),
        ("a = [1 2; 3 4]; x = a(a > 1)", [[3], [2], [4]]),
        ("a = [5 6 7]'; x = a([1 3])", [[5], [7]]),
        ("x = [1 2; 3 4]; x(x(:, 1) == 3, 2) = 9", [[1, 2], [3, 9]]),
        ("x = [1 2]; x(3, :) = [5; 6]", [[1, 2], [0, 0], [5, 6]]),
        ("x = [1 2; 3 4]; x(:, 1) = []", [[2], [4]]),
        ("x = [1 2]; x(find(x > 5)) = 0", [[1, 2]]),
        ("a.b = [1 2]; c = a; c.b(1) = 7; x = a.b", [[1, 2]]),
        ("if 0, x = 1; elseif [1 0], x = 2; else x = 3; end", [[3]]),
        ("x = 0; if 1 || missing, x = 1; end", [[1]]),
        ("x = 1;\n%{\nx = 2;\n%{\n%}\nx = 3;\n%}", [[1]]),
        ("x = 1; return; x = 2;", [[1]]),
        ("n = {'it''s % }'; 'b'}; s = 'a % b'; x = 1;", [[1]]),
        ("define_constants; x = [PD ANGMIN PMAX COST]", [[3, 12, 9, 5]]),
        ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, x] = idx_brch;", [[14]]),
        ("function x = f()\nx = 1;\nend\nfunction g\nwhatever", [[1]]),
    ],
)
def test_evaluates_as_matlab_does(text, expected):
    assert value_of_x(text).tolist() == expected


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("disp('hello')", "disp is not supported"),
        ("x = eval('1');", "eval is neither defined"),
        ("mpc = loadcase('case9');", "loadcase is neither defined"),
        ("for k = 1:3\nend", "for is not supported"),
        ("x = a(3);", "subscript 3 lies outside"),
        ("a(0) = 1;", "0 is not a valid subscript"),
        ("a(1, :) = [1 2 3];", "1×3 values do not fit"),
        ("x = a + [1 2 3];", "sizes 1×2 and 1×3"),
        ("x = 1 / a;", "did you mean ./"),
        ("x = sqrt(-1);", "complex"),
        ("x = 2i;", "unexpected 'i'"),
        ("x = [1,,2];", "unexpected ','"),
        ("x = [1 2\ny = 3;", "still open"),
        ("x = [1 2", "never closed"),
        ("x = 'open", "no closing quote"),
        ("if 1", "no end"),
        ("%{\nx = 1", "never closed"),
        ("x = zeros(1e6);", "limit"),
        ("x = 1:1e12;", "limit"),
        ("a(1e5, 1e5) = 1;", "limit"),
        pytest.param("x = " + "(" * 500, "limit of 32", id="brackets"),
        pytest.param("if 1, " * 500, "limit of 32", id="blocks"),
        pytest.param("x" + ".a" * 500 + " = 1", "limit of 32", id="fields"),
    ],
)
def test_anything_else_is_refused_with_its_line(statement, message):
    with pytest.raises(InputError, match=f"case.m, line 3: .*{message}"):
        evaluate(f"a = [1 2];\n% comment\n{statement}", "case.m")


def test_long_chains_do_not_recurse():
    assert value_of_x("x = " + "-" * 3000 + "1" + "+1" * 3000).item() == 3001


@seeded
@given(st.data(), st.integers(1, 4), st.integers(1, 4))
def test_any_layout_of_a_matrix_gives_its_numbers_and_lines(data, height, width):
    numbers = st.lists(st.floats(allow_nan=False), min_size=width, max_size=width)
    rows = data.draw(st.lists(numbers, min_size=height, max_size=height))
    text, lines = "x = [", []
    for row in rows:
        lines.append(text.count("\n") + 1)
        for place, number in enumerate(row):
            if place:
                text += data.draw(st.sampled_from([" ", "\t", ",", " , ", " ... ];\n ", ",...\n"]))
            text += data.draw(st.sampled_from(["{!r}", "{:.17E}", "({!r})", "1*{!r}"])).format(
                number
            )
        text += data.draw(
            st.sampled_from([";", "\n", ";\n\n", ", ;", " % it's ]; 1\n", ";\n%{\n1\n%}\n"])
        )
    script = evaluate(text.replace("INF", "Inf") + "];", "case.m")
    assert_array_equal(script.variables["x"], rows)
    assert script.row_lines["x",] == lines


def _combined(left, operator, right):
    """(text, value, is_sum) of two terms, with only the brackets that precedence needs."""
    first = f"({left[0]})" if left[2] and operator == "*" else left[0]
    second = f"({right[0]})" if right[2] else right[0]
    value = {"+": left[1] + right[1], "-": left[1] - right[1], "*": left[1] * right[1]}[operator]
    return f"{first} {operator} {second}", value, operator != "*"


@seeded
@given(
    st.recursive(
        st.integers(-9, 9).map(lambda number: (str(number), number, False)),
        lambda term: st.builds(_combined, term, st.sampled_from("+-*"), term),
        max_leaves=10,
    )
)
def test_arithmetic_inside_a_matrix_agrees_with_python(term):
    assert value_of_x(f"x = [7 {term[0]} -7]").tolist() == [[7, term[1], -7]]


PIECES = [*"[](){}'\";,:=+-*/^.%~&\n 01", "...", "end", "if ", "mpc.bus", "NaN", "1e999", "[]"]


@seeded
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), st.sampled_from(PIECES)), max_size=3))
def test_a_damaged_file_loads_or_raises_an_input_error(three_buses, tmp_path_factory, edits):
    text = three_buses + "k = find(mpc.bus(:, 3) > 0);\nif 1\nmpc.bus(k, [3 4]) = 2^2;\nend\n"
    for share, removed, piece in edits:
        at = int(share * len(text))
        text = text[:at] + piece + text[at + removed :]
    path = tmp_path_factory.getbasetemp() / "damaged.m"
    path.write_text(text, encoding="utf-8")
    with contextlib.suppress(InputError):
        assert np.isfinite(load_case(path).buses.demand_mw).all()
