"""A column that stands in for one of ours is understood or refused. Others stay harmless."""

import pytest

from bilevel import Candidate, InputError, load_case, load_study, solve_expansion, solve_opf

# Line 1-3 carries 2/3 of the first unit's output and 1/3 of the second's, and holds them to 90 and
# 60 MW, which cost 2700 $/h. Without its limit they cost 1500.
TRIANGLE = {
    "buses": "number,demand_mw\n1,0\n2,0\n3,150",
    "generators": "bus,p_max_mw,cost_linear\n1,200,10\n2,200,30",
    "branches": "from_bus,to_bus,x,rating_mw\n1,2,0.1,999\n1,3,0.1,80\n2,3,0.1,999",
}


@pytest.fixture
def case(tmp_path):
    def load(**tables):
        for name, text in (TRIANGLE | tables).items():
            if text is not None:
                (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        return load_case(tmp_path)

    return load


def headed(table, header):
    return {table: f"{header}\n{TRIANGLE[table].partition(chr(10))[2]}"}


def extended(table, heading, *cells):
    lines = TRIANGLE[table].split("\n")
    cells = [heading, *(cells * len(lines))]
    return {table: "\n".join(f"{line},{cell}" for line, cell in zip(lines, cells, strict=False))}


@pytest.mark.parametrize(
    ("tables", "cost"),
    [
        (headed("buses", "number,Pd"), 2700),
        (headed("buses", "Load\nBUS_I,Pd (MW)"), 2700),
        (headed("buses", "Bus ID,MW Load"), 2700),
        (headed("buses", "name,p_set"), 2700),
        (headed("buses", "bus,p_mw"), 2700),
        (headed("branches", "fbus,tbus,x,rateA"), 2700),
        (headed("branches", "F_BUS,T_BUS,BR_X,RATE_A"), 2700),
        (headed("branches", "bus0,bus1,x,s_nom"), 2700),
        (headed("branches", "From,To,X (p.u.),Rating [MW]"), 2700),
        (headed("generators", "GEN_BUS,PMAX,c1"), 2700),
        (headed("generators", "bus,p_nom,marginal_cost"), 2700),
        (headed("generators", "bus,max_p_mw,cp1_eur_per_mw"), 2700),
        (extended("generators", "Pmin", 0, 100), 500 + 3000),
        (extended("generators", "c2", 0, 0.01), 2700 + 36),
        (extended("generators", "status", 0, 1), 4500),
        (extended("branches", "active", "True", "False", "True"), 1500),
        (extended("buses", "Gs", 10, 0, 0), 2800),
        (extended("buses", "type", 3, "", 4), 0),
        ({"generators": "bus,p_nom,p_max_pu,marginal_cost\n1,200,0.25,10\n2,200,,30"}, 3500),
        ({"generators": "bus,p_nom,p_min_pu,marginal_cost\n1,200,0,10\n2,200,0.5,30"}, 3500),
        ({"buses": "bus,p_mw,scaling\n1,0,1\n2,0,1\n3,300,0.5"}, 2700),
        ({"generators": None, "gen": TRIANGLE["generators"]}, 2700),
        ({"buses": "number,demand_mw,Pd\n1,,0\n2,,0\n3,,150"}, 2700),
        # Beside complete data:
        (extended("buses", "Pd", 999), 2700),
        (extended("buses", "population", 5000), 2700),
        (extended("buses", "type", "city"), 2700),
        (extended("branches", "rateB", 5), 2700),
        (extended("branches", "x_r_ratio", 12), 2700),
        (extended("generators", "startup_cost", 500), 2700),
        (extended("generators", "min_up_time", 4), 2700),
        (extended("generators", "co2", 0.4), 2700),
        (headed("branches", "from_bus,to_bus,x,length_km"), 1500),
    ],
    ids=lambda one: (
        next(filter(None, one.values())).split("\n")[0] if isinstance(one, dict) else ""
    ),
)
def test_a_column_is_understood_or_harmless(case, tables, cost):
    assert solve_opf(case(**tables), "none").cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (headed("buses", "number,Verbrauch"), "verbrauch, and there is no demand_mw"),
        (headed("buses", "number,Pd (kW)"), "did you mean demand_mw"),
        (headed("buses", "number,load_per_year"), "did you mean demand_mw"),
        ({"buses": "number,town\n1,0 MW\n2,0 MW\n3,150 MW"}, "there is no demand_mw"),
        ({"buses": "number,Pd,load\n1,0,0\n2,0,0\n3,150,9"}, "pd and load could each be"),
        ({"buses": "number,,area\n1,0,1\n2,0,1\n3,150,1"}, "unnamed:_1, and there is no"),
        ({"buses": "number\n1\n2\n3", "loads": "bus,p\n3,150"}, "table loads cannot be read"),
        ({"buses": "name,Pd\n1,0\n2,0\n3,150\nTotal,150"}, "line 5: 'Total' is no bus"),
        ({"transformers": "bus0,bus1\n1,2"}, "transformers belong among the branches"),
        (headed("branches", "from_bus,to_bus,x,max_i_ka"), "did you mean rating_mw"),
        (headed("branches", "from_bus,to_bus,x,Grenze"), "there is no rating_mw"),
        (headed("branches", "from_bus,to_bus,x (%),rating_mw"), "the column x is missing"),
        (extended("branches", "r_ohm", 2), "did you mean r"),
        (extended("branches", "outage", 0, 1), "did you mean in_service"),
        (extended("branches", "status", "open"), "column status: 'open' is neither"),
        (extended("branches", "max_angle_diff", 3), "did you mean angle_max_deg"),
        ({"branches": "bus0,bus1,x,s_nom\n1,2,14.5,90"}, "line 2, column x: this looks like ohms"),
        ({"branches": "bus0,bus1,x,s_nom\n1,2,0.1,0"}, "column s_nom: 0 is no capacity"),
        (extended("generators", "min_stable_level", 20), "did you mean p_min_mw"),
        (extended("generators", "a", 0.01), "did you mean cost_quadratic"),
        ({"generators": "bus,p_max_mw,c2,fuel\n1,200,0.1,10"}, "there is no cost_linear"),
        ({"generators": "bus,p_max_mw,cost_linear\n1,200,10\n2,200,"}, "line 3.*cell is empty"),
        ({"generators": "bus,p_nom,c1,sign\n1,200,10,-1"}, "column sign: '-1' is not modelled"),
        ({"settings": "name,value\nbase_mva,1000"}, "there is no base_mva"),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_a_column_that_may_stand_in_is_refused(case, tables, message):
    with pytest.raises(InputError, match=message):
        case(**tables)


def test_the_base_under_matpowers_name(case):
    assert case(settings="baseMVA\n1000").base_mva == 1000


@pytest.fixture
def study(tmp_path):
    def load(table=None, entry=""):
        keys = 'case = "pjm5"\nlosses = "none"\n'
        if table:
            (tmp_path / "lines.csv").write_text(table, encoding="utf-8")
        keys += 'candidates = "lines.csv"' if table else f"[[candidate]]\n{entry}"
        (tmp_path / "study.toml").write_text(keys)
        return load_study(tmp_path / "study.toml")

    return load


@pytest.mark.parametrize(
    "header",
    ["from_bus,to_bus,x,rating_mw,capex", "f_bus,t_bus,br_x,rate_a,construction_cost"],
)
def test_a_candidates_cost_under_another_name(study, header):
    found = study(f"{header}\n4,5,0.0297,240,9e7").candidates
    assert found == (Candidate(4, 5, 0.0297, rating_mw=240, cost=9e7),)
    pairs = zip(header.split(","), (4, 5, 0.0297, 240, 9e7), strict=True)
    assert study(entry="\n".join(f"{key} = {value}" for key, value in pairs)).candidates == found


@pytest.mark.parametrize(
    ("heading", "cell", "message"),
    [
        ("cost", "", "line 2, column cost: the cell is empty"),
        ("capital_cost", "375000", "did you mean cost"),
        ("cost_per_year", "9e7", "did you mean cost"),
        ("Cost (M$)", "90", "did you mean cost"),
        ("Kosten", "€90m", "there is no cost"),
    ],
)
def test_a_candidate_is_never_free_by_accident(study, heading, cell, message):
    with pytest.raises(InputError, match=message):
        study(f"from_bus,to_bus,x,rating_mw,{heading}\n4,5,0.0297,240,{cell}")


def test_a_candidate_that_is_out_of_service_keeps_its_place_and_is_not_built(study):
    table = "from_bus,to_bus,x,rating_mw,cost,in_service\n4,5,0.0297,240,,0\n4,5,0.0297,240,5,1"
    assert solve_expansion(study(table)).circuits == (0, 1)
    entry = "from_bus = 4\nto_bus = 5\nx = 0.0297\nin_service = "
    assert solve_expansion(study(entry=entry + "true")).circuits == (1,)
    assert solve_expansion(study(entry=entry + "false")).circuits == (0,)


def test_the_named_columns_of_ne_branch(load_edited):
    def candidates(rating):
        names = f"%column_names% f_bus t_bus br_x {rating} construction_cost\n"
        return load_edited(then=names + "mpc.ne_branch = [1 20 0.1 40 7];").candidates

    assert candidates("rateA") == (Candidate(1, 20, 0.1, rating_mw=40, cost=7),)
    with pytest.raises(InputError, match="did you mean rating_mw"):
        candidates("c_rating_a")
