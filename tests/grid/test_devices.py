"""Storage, DC lines, bids and offer blocks, built as a user builds them."""

from dataclasses import replace

import numpy as np
import pytest

from bilevel import Bids, DcLines, InputError, Storage, load_case

BATTERY = {"bus": [2], "energy_mwh": 40, "discharge_mw": 10, "charge_mw": 10}
CABLE = {"from_bus": [1], "to_bus": [4], "p_max_mw": 50}
BID = {"bus": [3, 3], "quantity_mw": [10, 20], "price": [50, 30]}


@pytest.mark.parametrize(
    ("part", "table"),
    [("storage", Storage(**BATTERY)), ("dc_lines", DcLines(**CABLE)), ("bids", Bids(**BID))],
)
def test_a_part_is_added_and_left_out(part, table):
    plain = load_case("pjm5")
    network = replace(plain, **{part: table})
    assert plain.is_plain and not network.is_plain and network.without(part).is_plain
    end = "to_bus" if part == "dc_lines" else "bus"
    with pytest.raises(InputError, match="row 1: there is no bus 9"):
        replace(plain, **{part: replace(table, **{end: np.full(len(table), 9)})})


@pytest.mark.parametrize(
    ("kind", "columns", "message"),
    [
        (Storage, BATTERY | {"initial_mwh": 41}, r"initial_mwh \(41\) is above the capacity"),
        (Storage, BATTERY | {"final_mwh": 41}, r"final_mwh \(41\) is above the capacity"),
        (Storage, BATTERY | {"charge_efficiency": 90}, "charge_efficiency is 90"),
        (Storage, BATTERY | {"discharge_efficiency": 0}, "discharge_efficiency is 0"),
        (Storage, BATTERY | {"charge_mw": -10}, "charge_mw is -10"),
        (Storage, BATTERY | {"standing_loss": 2}, "standing_loss is 2"),
        (DcLines, CABLE | {"p_min_mw": 60}, r"p_min_mw \(60\) exceeds"),
        (DcLines, CABLE | {"loss_share": 3}, "loss_share is 3"),
        (Bids, BID | {"slope": [0, -1]}, "row 2: slope is -1"),
        (Bids, BID | {"price": [1, 2, 3]}, "3 values for 2 rows"),
    ],
)
def test_contradictions_are_refused(kind, columns, message):
    with pytest.raises(InputError, match=message):
        kind(**columns)


def test_leaving_out_takes_the_series_too():
    day = load_case("day5").with_periods(
        storage={"inflow_mw": {1: 5}},
        generators={"ramp_up_mw": {"gas": 9}, "p_min_mw": {"gas": 20}},
    )
    bare = replace(day, emission_cap=5.0).without("storage", "ramps", "emissions", "minimums")
    assert not len(bare.storage) and bare.emission_cap == np.inf
    assert np.isinf(bare.by_period("generators.ramp_up_mw")).all()
    assert not bare.by_period("generators.p_min_mw").any()
    assert (bare.by_period("buses.demand_mw") == day.by_period("buses.demand_mw")).all()
    with pytest.raises(InputError, match="cannot leave out 'lines'; choose from dc_lines"):
        load_case("day5", leave_out="lines")


def test_offer_blocks_replace_a_units_costs():
    units = load_case("day5").with_offer_blocks({"gas": [(100, 40), (50, 60)]}).generators
    assert units.cost_curve[3] == ((0, 0), (100, 4000), (150, 7000))
    assert (units.p_max_mw[3], units.cost_linear[3], units.cost_quadratic[3]) == (150, 0, 0)
    with pytest.raises(InputError, match="not convex"):
        load_case("day5").with_offer_blocks({"gas": [(100, 60), (50, 40)]})
