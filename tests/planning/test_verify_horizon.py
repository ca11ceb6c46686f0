"""`verify` on markets with periods and devices: the direct solve against the derived conditions."""

import re

import pytest
from horizons import random_day

import bilevel

LOSSES = ("none", "nodal", "branch")
LABELS = {
    *("ramp up", "ramp down", "storage balance", "emission cap", "offer blocks", "DC line", "bid"),
    *("storage level limits", "storage spill", "shedding limits", "A.3", "A.6", "A.12"),
}


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("seed", range(4))
def test_the_direct_solve_meets_the_derived_conditions(seed, losses):
    day = random_day(seed, periods=4, quadratic=seed % 2, extras=True, outages=seed > 1)
    checked = bilevel.verify(day, losses, solve_kkt=False)
    assert checked.passed, checked.failures
    assert checked.residuals.keys() >= LABELS and max(checked.residuals.values()) < 1e-7


def test_the_conditions_solved_alone_give_the_same_cost():
    checked = bilevel.verify(random_day(1, periods=2, buses=4), "none")
    assert checked.passed and checked.kkt_solve["cost"] < 1e-3


@pytest.mark.parametrize("losses", LOSSES)
def test_a_result_passes_with_or_without_its_multipliers(losses):
    day = random_day(2, periods=4, quadratic=True, extras=True, outages=True)
    solution = bilevel.solve_opf(day, losses).to_dict()
    assert bilevel.verify(day, solution=solution).passed
    for table in ("branches", "offer_blocks"):
        del solution[table]
    checked = bilevel.verify(day, solution=solution)
    assert checked.passed and "not given" in checked.notes[0]


@pytest.mark.parametrize(
    ("table", "at", "column", "named"),
    [
        ("storage", 3, "level_mwh", "storage balance is off by .* at storage row 2 in period [12]"),
        ("storage", 2, "storage_value", "storage .* at storage row 1 in period"),
        ("dc_lines", 4, "flow_mw", "Eq. 22 is off"),
        ("generators", 11, "ramp_price", "generator row 1 in period"),
        ("buses", 7, "lmp", "in period 1"),
        ("buses", 7, "angle_deg", "angle_deg is off by 1 at bus 2 in period 1"),
        ("bids", 0, "limit_price", "bid_limit_price is off by 1 at bid row 1 in period 0"),
    ],
)
def test_a_wrong_figure_is_found_and_placed(table, at, column, named):
    day = random_day(0, periods=4, extras=True)
    solution = bilevel.solve_opf(day).to_dict()
    solution[table][at][column] += 1.0
    failures = bilevel.verify(day, solution=solution).failures
    assert re.search(named, "; ".join(map(str, failures))), failures


def test_a_solution_that_lacks_a_device_is_refused():
    day = random_day(0, periods=2)
    solution = bilevel.solve_opf(day).to_dict() | {"storage": []}
    with pytest.raises(bilevel.InputError, match="storage: each needs its charge_mw"):
        bilevel.verify(day, solution=solution)
