"""Conditions in symbols, with the data filled in, beside the numeric ones at random points."""

import random
import re
import shutil
import subprocess

import pyomo.environ as pyo
import pytest

from kkt.symbolic.algebra.values import entry, members, value
from kkt.symbolic.reading.follower import says_something


def assert_same_conditions(system, symbolic, points=2):
    """Each numeric condition is stated exactly once, and has the same value."""
    sections, draw = symbolic.document.sections, random.Random(1)
    variables = [*system.follower.model().component_data_objects(pyo.Var)]
    for _ in range(points):
        for variable in variables + [row.multiplier for row in system.rows]:
            if not variable.fixed:
                variable.set_value(draw.uniform(0.1, 0.9), skip_validation=True)
        _stationarity(system, sections["Stationarity"])
        _constraints(system, sections)
        for line, at in _each(sections.get("Definitions", [])):
            assert value(line.left, at) == _close(value(line.right, at))
        cost = pyo.value(system.objective)
        assert value(sections["Problem"][0].right, {}) == _close(cost)
        priced = {
            id(_multiplier(line.about, at)) for line, at in _each(sections["Problem"]) if line.about
        }
        terms = [
            pyo.value(r.multiplier * r.slack) for r in system.rows if id(r.multiplier) in priced
        ]
        expected = int(system.objective.sense) * cost - sum(terms)
        assert value(sections["Lagrangian"][0].right, {}) == _close(expected)


def _each(lines):
    return [(line, at) for line in lines for at in members(line.domain, {})]


def _close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-9)


def _multiplier(ref, at):
    found = entry(ref, at)
    return found if found.is_variable_type() else found.arg(found.nargs() - 1)


def _stationarity(system, lines):
    stated = [
        (entry(line.about, at), value(line.left, at)) for line, at in _each(lines) if line.about
    ]
    assert sorted(id(variable) for variable, _ in stated) == sorted(map(id, system.variables))
    for variable, slope in stated:
        assert slope == _close(pyo.value(system.stationarity(variable))), variable.name
    for line, at in _each(line for line in lines if not line.about):
        assert value(line.left, at) == _close(value(line.right, at))


def _constraints(system, sections):
    def slacks(lines):
        gaps = [(s.relation, value(s.right, at) - value(s.left, at)) for s, at in _each(lines)]
        return sorted(abs(gap) if relation == "=" else gap for relation, gap in gaps)

    stated = filter(says_something, system.rows)
    numeric = [abs(pyo.value(r.slack)) if r.equality else pyo.value(r.slack) for r in stated]
    assert slacks(sections.get("Primal feasibility", [])) == _close(sorted(numeric))
    assert slacks(sections["Problem"][1:]) == _close(sorted(numeric))
    rows = {id(row.multiplier): row for row in system.rows}
    signed = [rows[id(entry(s.left, at))] for s, at in _each(sections.get("Dual feasibility", []))]
    assert {id(row) for row in system.rows if row.is_pair} <= set(map(id, signed))
    assert not any(row.equality for row in signed)
    products = [value(s.left, at) for s, at in _each(sections.get("Complementarity", []))]
    assert products == _close([pyo.value(row.multiplier * row.slack) for row in signed])


def assert_compiles(latex, folder):
    """With no error, and nothing that runs off the page."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    (folder / "kkt.tex").write_text(latex, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "kkt.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    overhangs = re.findall(r"Overfull \\hbox \(([\d.]+)pt", done.stdout)
    assert max(map(float, overhangs), default=0) < 20
