"""Studies on a PyPSA network whose bus "1" is our bus 2."""

from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pypsa
import pytest

import bilevel

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
HEAD = 'case = "grid.nc"\nlosses = "none"\n'
LINE = '[[candidate]]\nfrom_bus = {}\nto_bus = "town"\nx = 0.1\n'


@pytest.fixture(scope="module")
def grid_file(tmp_path_factory):
    grid = pypsa.Network()
    grid.add("Bus", ["town", "1", "70"], v_nom=100)
    grid.add("Line", ["west", "east"], bus0=["1", "70"], bus1="town", x=10, s_nom=500)
    grid.add("Load", "people", bus="town", p_set=100)
    grid.add("Generator", ["coal", "gas"], bus=["1", "town"], p_nom=200, marginal_cost=[10, 30])
    path = tmp_path_factory.mktemp("pypsa") / "grid.nc"
    grid.export_to_netcdf(path)
    return path


@pytest.fixture(autouse=True)
def beside_the_study(run, grid_file):
    Path("grid.nc").symlink_to(grid_file)


@pytest.mark.parametrize(("bus", "revenue"), [('"1"', 1500), ("2", 1500), ('"number:1"', 0)])
def test_either_spelling_and_its_saved_result(run, bus, revenue):
    scenario = "[[scenario]]\nhours = 1\ndemand_mw = { town = 100.0 }\n"
    Path("a.toml").write_text(f"{HEAD}{scenario}[[charge]]\nbuses = [{bus}]\nmax = 15")
    assert run("pricing a.toml --json --out out").json["revenue"] == pytest.approx(revenue)
    assert run("verify out").code == 0


@pytest.mark.parametrize(
    ("keys", "spelling"),
    [
        ("[[charge]]\nbuses = [1]\nmax = 15", '"1"'),
        ("reference_bus = 1\n" + LINE.format(2), '"1"'),
        (LINE.format(1), '"1"'),
        (LINE.format(2) + "[[scenario]]\nhours = 1\ndemand_mw = { 1 = 5.0 }", '"name:1"'),
        ('candidates = "lines.csv"', '"name:1"'),
        ('scenarios = "hours.csv"\n' + LINE.format(2), '"name:1"'),
    ],
)
def test_a_number_that_could_be_either_bus_is_refused(keys, spelling):
    Path("lines.csv").write_text("from_bus,to_bus,x\n1,70,0.1\n")
    Path("hours.csv").write_text("hour,bus_1\n1,5\n")
    Path("a.toml").write_text(HEAD + keys)
    with pytest.raises(
        bilevel.InputError, match=f'{spelling} for the bus of that name.*"number:1"'
    ):
        bilevel.load_study("a.toml")


def test_names_in_tables_and_flags(run):
    Path("lines.csv").write_text("from_bus,to_bus,x\nname:1,70,0.1\n")
    Path("hours.csv").write_text("Town,name:1,70\n5,6,7\n")
    Path("a.toml").write_text(HEAD + 'candidates = "lines.csv"\nscenarios = "hours.csv"')
    study = bilevel.load_study("a.toml")
    assert study.candidates == (bilevel.Candidate(2, 3, 0.1),)
    assert study.scenarios[0].demand(study.network).tolist() == [5, 6, 7]
    assert run("opf grid.nc --reference-bus name:1 --json").json["reference_buses"] == [2]
    assert "could mean two buses" in run("opf grid.nc --reference-bus 1").err


def test_names_in_studies_made_in_python():
    night = bilevel.Scenario(1, demand_mw={"town": 40})
    study = bilevel.PricingStudy(
        case="grid.nc", charges=[bilevel.Charge(["1"], 15)], scenarios=[night], reference_bus="70"
    )
    assert bilevel.solve_pricing(study).revenue == pytest.approx(600)


def test_results_show_the_names(run):
    found = run("opf grid.nc --json --out out").json
    names = {table: [row["name"] for row in found[table]] for table in ("buses", "generators")}
    assert names == {"buses": ["town", "1", "70"], "generators": ["coal", "gas"]}
    assert "west" in Path("out/branches.csv").read_text() and run("verify out").code == 0
    assert "coal" in run("opf grid.nc").out
    Path("a.toml").write_text(f'{HEAD}[[charge]]\nbuses = ["1"]\nmax = 15')
    assert "town" in run("pricing a.toml").out.partition("Prices")[2]
    assert "name" not in run("opf pjm5 --json").json["buses"][0]


def test_names_in_the_market_and_in_a_leaders_model():
    network = bilevel.load_case("grid.nc")
    market = bilevel.Market(network, "none", reference_bus="town")
    assert market.solve({"town": 50}, {"1": 25}).cost == pytest.approx(50 * 30)
    assert market.solve(charges=pd.Series({"1": 25, "70": 0, "town": 0})).cost == pytest.approx(
        3000
    )
    with pytest.raises(bilevel.InputError, match="'town' and 1 are one and the same"):
        market.solve({"town": 50, 1: 60})

    model = pyo.ConcreteModel()
    model.offer, model.market = pyo.Var(bounds=(10, 25)), pyo.Block()
    terms = {"offers": {"coal": model.offer}, "ratings": {"west": 60}, "demand": {"town": 80}}
    spare = [(bilevel.Candidate("70", "town", 0.1), 1)]
    opf = bilevel.add_opf(model.market, network, "none", circuits=spare, **terms)
    model.profit = pyo.Objective(
        expr=(opf.price["1"] - 10) * opf.dispatch["coal"], sense="maximize"
    )
    assert bilevel.solve(model, [model.market]).objective == pytest.approx(15 * 60)
    assert pyo.value(opf.flow["west"]) == pytest.approx(60)
