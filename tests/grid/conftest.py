from dataclasses import fields

import numpy as np
import pytest

from bilevel.grid import load_case
from bilevel.grid.periods import VARYING

THREE_BUSES = """\
function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
  20 1 90 30 2 0 1 1 0 230 1 1.1 0.9; % Zürich
  300 2 60.5 0 0 0 1 1 0 0 1 1.1 0.9;
];
mpc.gen = [
  1 0 0 50 -50 1 100 1 200 10;
  300 0 0 Inf -Inf 1 100 1 Inf 0;
];
mpc.branch = [
  1 20 0.01 0.1 0 80 0 0 0 0 1 -360 360;
  20 300 0.02 0.2 0 0 0 0 0.95 3 1 0 0;
  1 300 0.03 0.3 0 70 0 0 0 0 1 0 30;
];
mpc.gencost = [
  2 0 0 3 0.01 10 5 0 0 0;
  1 0 0 3 0 0 50 1000 100 2500;
];
"""


@pytest.fixture(scope="session")
def three_buses():
    return THREE_BUSES


@pytest.fixture
def load_edited(tmp_path):
    """Loads the three-bus case with (old, new) replacements made and statements appended."""

    def load(*replacements, then=""):
        text = THREE_BUSES
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "three.m"
        path.write_text(text + then, encoding="utf-8")
        return load_case(path)

    return load


def _contents(periods):
    return periods and {one.name: getattr(periods, one.name) for one in fields(periods)}


@pytest.fixture(scope="session")
def assert_same():
    """Compares every number of two networks exactly."""

    def compare(actual, expected):
        assert actual.base_mva == expected.base_mva
        assert actual.candidates == expected.candidates
        assert actual.generators.cost_curve == expected.generators.cost_curve
        assert (actual.emission_price, actual.emission_cap, actual.left_out) == (
            expected.emission_price,
            expected.emission_cap,
            expected.left_out,
        )
        for name in ("periods", "source_periods"):
            ours, theirs = getattr(actual, name), getattr(expected, name)
            np.testing.assert_equal(_contents(ours), _contents(theirs), name)
        for table in VARYING:
            ours, theirs = getattr(actual, table), getattr(expected, table)
            for name in {one.name for one in fields(ours)} - {"cost_curve", "row"}:
                np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), name)

    return compare
