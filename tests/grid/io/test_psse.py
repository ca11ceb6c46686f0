"""PSS/E RAW files, against values worked out by hand and against their MATPOWER twins."""

from dataclasses import replace

import numpy as np
import powerio
import pytest
from numpy.testing import assert_allclose

from bilevel import InputError, load_case, solve_opf

UNIT = "0,0,99,-99,1,0,100,0,1,0,0,1,{},100,{},0,1,1"
WINDING = "{},0,{},{},0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0"
CONVERTER = "2,90,18,0.01,0.5,230,0.1,1,1,1,0.006,0,0,0,1,0"
RAW = f"""\
0, 100.0, 33, 0, 1, 60.0
three buses

1,'NORTH',230,3,1,1,1,1,0,1.1,0.9,1.1,0.9
2,'EAST',115,2,1,1,1,1,0,1.1,0.9,1.1,0.9
3,'SOUTH',230,1,7,1,1,1,0,1.1,0.9,1.1,0.9
4,'DEAD',230,4,7,1,1,1,0,1.1,0.9,1.1,0.9
0 / END OF BUS DATA
3,'1',1,1,1,100,10,30,0,20,0,1,1
3,'2',0,1,1,999,0,0,0,0,0,1,1
0 / END OF LOAD DATA
3,'1',1,2,5
0 / END OF FIXED SHUNT DATA
1,'G',{UNIT.format(1, 200)}
1,'1',{UNIT.format(0, 50)}
2,'2',{UNIT.format(1, 200)}
2,'1',{UNIT.format(1, 10)}
0 / END OF GENERATOR DATA
1,3,'1',0.01,0.1,0,80,0,0,0,0,0,0,1,1,0,1,1
0 / END OF BRANCH DATA
1,2,3,'1',1,2,1,0,0,2,'T',1,1,1
0,0.15,50,0,0.25,50,0,0.2,50,1,0
{WINDING.format(1.05, 0, 300)}
{WINDING.format(1, 0, 200)}
{WINDING.format(1, 3, 0)}
0 / END OF TRANSFORMER DATA
0 / END OF AREA DATA
'cable',1,10,50,500,0,0,0,I,0,20,1
1,{CONVERTER}
3,{CONVERTER}
0 / END OF TWO-TERMINAL DC DATA
0 / END OF VOLTAGE SOURCE CONVERTER DATA
Q
"""
COSTS = "bus,id,cost_linear,kind\n1,G,10,coal\n2,1,5,wind\n2,2,30,gas\n"


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "grid.raw").write_text(RAW)
    return tmp_path / "grid.raw"


def test_every_kind_of_element(raw):
    network = load_case(raw)
    buses, branches, lines = network.buses, network.branches, network.dc_lines
    assert buses.number.tolist() == [1, 2, 3, 5] and buses.name[:3] == ("NORTH", "EAST", "SOUTH")
    assert (buses.demand_mw[2], buses.shunt_mw[2], buses.area[2]) == (150, 2, "7")
    assert buses.is_reference.tolist() == [True, False, False, False]
    assert network.generators.name == ("1_G", "2_2", "2_1")
    assert network.idle_generators.name == ("1_1",)
    # On 100 MVA the pairs have 0.3, 0.5 and 0.4.
    assert_allclose(branches.x, [0.1, 0.1, 0.2, 0.3])
    assert branches.rating_mw.tolist() == [80, 300, 200, np.inf]
    assert (branches.tap[1], branches.shift_deg[3], branches.to_bus[3]) == (1.05, 3, 5)
    # 50 MW at 500 kV is 100 A, which loses 0.1 MW in 10 ohms.
    assert (lines.name, lines.p_max_mw[0]) == (("cable",), 50)
    assert lines.loss_share[0] == pytest.approx(0.1 / 50, rel=0.01)
    assert "grid_costs.csv" in network.cost_problem


def test_a_winding_that_is_off(raw):
    raw.write_text(RAW.replace("'T',1,", "'T',2,"))
    assert load_case(raw).branches.from_bus.tolist() == [1, 1, 3]


def test_costs_come_from_the_table_beside_it(raw):
    raw.with_name("GRID_costs.csv").write_text(COSTS)
    network = load_case(raw)
    assert network.generators.cost_linear.tolist() == [10, 30, 5] and network.cost_problem is None
    assert network.generators.kind == ("coal", "gas", "wind") and len(network.sources) == 2
    assert not len(network.idle_generators), "with no cost, it must never run"


def test_a_table_of_costs_serves_any_format(tmp_path):
    (tmp_path / "c.csv").write_text(
        "row,curve_mw_1,curve_cost_1,curve_mw_2,curve_cost_2\n2,0,0,9,90"
    )
    units = load_case("pjm5", costs=tmp_path / "c.csv").generators
    assert units.cost_linear.tolist() == [14, 0, 30, 40, 10] and units.cost_curve[1][1] == (9, 90)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2,1,5,wind\n", "", r"no cost for generator row 4 \(2_1\)"),
        (",5,", ",,", r"no cost for generator row 4 \(2_1\)"),
        ("2,1,5", "2,9,5", "line 3: .* no generator named '2_9'"),
        ("2,1,5", "2,2,5", "line 4: .* has a row above"),
        ("cost_linear", "price", "unknown column price; did you mean cost_linear"),
        (",5,", ",inf,", "line 3: cost_linear is inf"),
    ],
)
def test_faults_in_the_costs(raw, old, new, message):
    raw.with_name("c.csv").write_text(COSTS.replace(old, new))
    with pytest.raises(InputError, match=f"c.csv.*{message}"):
        load_case(raw, costs=raw.with_name("c.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW[: RAW.index("1,3,'1'")], "is cut short"),
        (RAW.replace(" 33,", " 30,"), "not a supported revision"),
        (RAW.replace("1,3,'1'", "1,9,'1'"), "9"),
        ("", "RAW file"),
    ],
    ids=["cut", "old", "bus", "empty"],
)
def test_faults_in_the_file(raw, text, message):
    raw.write_text(text)
    with pytest.raises(InputError, match=f"grid.raw.*{message}"):
        load_case(raw)


def test_converters_are_left_out_and_say_so(raw):
    ends = "".join(f"{bus},1,1,150,1,100,0.1,50,200,1000,1,100,-100,0,100\n" for bus in (1, 3))
    raw.write_text(RAW.replace("0 / END OF VOLT", f"'v',1,0.5,1,1\n{ends}0 / END OF VOLT"))
    assert load_case(raw).left_out == ("VSC DC lines are left out.",)


def test_revision_35_is_the_same_network(raw, assert_same):
    newer = raw.with_name("newer.RAW")
    newer.write_text(powerio.emit(powerio.parse(str(raw)), "psse35").text)
    assert_same(load_case(newer), load_case(raw))
    newer.write_text(newer.read_text().replace("0 / END OF FACTS", "'f',1,0,1\n0 / END OF FACTS"))
    assert load_case(newer).left_out == ("FACTS devices are left out.",)


def test_rts_gmlc_costs_what_its_matpower_twin_does(reference_dir, tmp_path):
    folder = reference_dir.parent / "outside" / "rts-gmlc"
    twin = load_case(folder / "RTS_GMLC.m", leave_out="dc_lines")
    raw = load_case(folder / "RTS-GMLC.RAW")
    lines = ["name," + ",".join(f"curve_mw_{k},curve_cost_{k}" for k in range(1, 5))]
    spare = dict(enumerate(zip(twin.generators.bus, twin.generators.p_max_mw, strict=True)))
    for name, *unit in zip(
        raw.generators.name, raw.generators.bus, raw.generators.p_max_mw, strict=True
    ):
        at = next((at for at, one in spare.items() if one == tuple(unit)), None)
        spare.pop(at, None)
        curve = ((0, 0), (1, 0)) if at is None else twin.generators.cost_curve[at]
        lines.append(",".join([name, *map(str, np.ravel(curve))]))
    (tmp_path / "costs.csv").write_text("\n".join(lines))
    priced = load_case(folder / "RTS-GMLC.RAW", costs=tmp_path / "costs.csv")
    tight = [
        replace(one, branches=replace(one.branches, rating_mw=0.8 * one.branches.rating_mw))
        for one in (priced, twin)
    ]
    ours, theirs = (solve_opf(one, "none") for one in tight)
    assert not spare and np.ptp(theirs.lmp) > 1
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
