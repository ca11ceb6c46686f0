"""Source names: read from each format, kept when saved, and accepted wherever a number is."""

from dataclasses import replace

import numpy as np
import pandapower
import pytest
from scipy.io import savemat

from bilevel import (
    Branches,
    Buses,
    Candidate,
    Generators,
    InputError,
    Network,
    load_case,
    save_case,
)
from bilevel.opf.ac import pypower_case


@pytest.fixture
def network():
    return Network(
        Buses([1, 2, 3, 4], name=["North", "1", "twin", "twin"]),
        Generators([1, 2], 100, row=[2, 5], name=["coal", "=gas"]),
        Branches([1, 2], [2, 3], 0.1, name=["tie", None]),
    )


def test_looking_up(network):
    keys = ["North", "north ", 1, 1.0, np.int64(1), "number:1", "1", "name:1", "2"]
    assert network.positions(keys).tolist() == [0] * 6 + [1] * 3
    assert [network.generator_row(key) for key in ("=gas", 5)] == [5, 5]
    assert network.branch_row("tie") == 1
    accented = replace(network, buses=replace(network.buses, name=["", "", "Zu\u0308rich", ""]))
    assert accented.bus_number("Z\xfcrich") == 3
    assert network.with_reference("1").buses.is_reference.tolist() == [0, 1, 0, 0]
    built = network.with_circuits([Candidate("North", 3, 0.2)], [1]).branches
    assert (built.from_bus[-1], built.name) == (1, ("tie", "", ""))
    assert network.generators.joined(Generators([3], 5)).name == ("coal", "=gas", "")


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("Nort", "no bus named 'Nort' in service; did you mean 'North'"),
        ("twin", "more than one bus named 'twin'; give one of the numbers 3, 4"),
        (1.5, "no bus 1.5"),
        (True, "not a bus number or a name"),
    ],
)
def test_a_key_that_is_no_single_bus(network, key, message):
    with pytest.raises(InputError, match=message):
        network.positions([key])


@pytest.mark.parametrize("place", ["tables", "book.xlsx"])
def test_a_saved_case_keeps_names_and_rows(network, tmp_path, assert_same, place):
    save_case(replace(network, is_renumbered=True), tmp_path / place)
    copy = load_case(tmp_path / place)
    assert_same(copy, network)
    assert copy.generators.row.tolist() == [2, 5] and copy.is_renumbered and not copy.warnings


def test_matpower_names_follow_their_rows(load_edited, tmp_path):
    names = "mpc.bus_name = {'A'; % first\n 'O''Hare; 2'\n \"C\"};\n"
    names += "mpc.gen_name = {'off' 'CT' 1; 'on' 'ST' 2};\nmpc.branch_name = {'a', 'b', 'c'};"
    network = load_edited(("100 1 200", "100 0 200"), then=names)
    assert network.buses.name == ("A", "O'Hare; 2", "C")
    assert network.generators.name == ("on",) and network.generator_row("on") == 2
    assert network.branches.name == ("a", "b", "c")
    cells = np.array([["a"], ["b"], [""], ["d"], ["e"]], dtype=object)
    savemat(tmp_path / "a.mat", {"mpc": pypower_case(load_case("pjm5")) | {"bus_name": cells}})
    assert load_case(tmp_path / "a.mat").buses.name == ("a", "b", "", "d", "e")


def test_pandapower_names():
    net = pandapower.create_empty_network()
    for index, kv, name in ((5, 110, "high"), (2, 20, None), (9, 10, 7), (11, 110, "far")):
        pandapower.create_bus(net, kv, name=name, index=index)
    pandapower.create_ext_grid(net, 5, name="grid")
    pandapower.create_line(net, 5, 11, 1, "149-AL1/24-ST1A 110.0", name="link")
    pandapower.create_transformer3w(net, 5, 2, 9, "63/25/38 MVA 110/20/10 kV", name="star")
    network = load_case(net)
    assert [network.bus_number(name) for name in ("high", "7", "far")] == [5, 9, 11]
    assert network.generators.name == ("grid",)
    assert network.branches.name == ("link", "star", "star", "star")


def test_tables_whose_buses_have_only_names(tmp_path):
    (tmp_path / "buses.csv").write_text("name,Pd\nhub,0\n1,50\n")
    (tmp_path / "generators.csv").write_text("name,bus,p_nom,c1\ncoal,1,100,20\n")
    (tmp_path / "branches.csv").write_text("bus0,bus1,x\nhub,1,0.1\n")
    network = load_case(tmp_path)
    assert network.generators.bus.tolist() == [2] and network.is_renumbered
    (tmp_path / "branches.csv").write_text("bus0,bus1,x\nhub,2,0.1\n")
    with pytest.raises(InputError, match=r"line 2, column bus1: .* no bus named '2'"):
        load_case(tmp_path)
