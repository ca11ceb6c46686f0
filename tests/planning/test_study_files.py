import pytest

from bilevel import Candidate, InputError, evaluate, load_case, load_study, save_case

PRICING = """\
# Süd
case = "pjm5"
objective = "revenue"

[[charge]]
buses = [1, 5]
max = 15.5
"""
EXPANSION = 'case = "pjm5"\n\n[[candidate]]\nfrom_bus = 1\nto_bus = 3\nx = 0.1\ncost = 5\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_text(PRICING, encoding=encoding, newline=newline)
    (charge,) = load_study(tmp_path / "a.toml").charges
    assert (list(charge.buses), charge.min, charge.max) == ([1, 5], 0, 15.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PRICING.replace("objective", "objectiv"), "line 3: objectiv: .*did you mean objective"),
        (PRICING.replace("revenue", "profit"), "line 3: objective: 'profit' is not one of"),
        (PRICING.replace("[1, 5]", "[1, 9]"), "line 6: charge 1, buses: pjm5 has no bus 9"),
        (PRICING.replace("[1, 5]", "[2]"), "line 6: .*has a generator"),
        (PRICING.replace("15.5", "15,5"), "line 7.*decimals with a point"),
        (PRICING.replace("15.5", "nan"), "line 7: .*not a number"),
        (PRICING.replace("max = 15.5", ""), "line 5: charge 1, max: this key is missing"),
        (PRICING + "min = 20", "line 7: charge 1, max: 15.5 is below 20"),
        (PRICING + "required_revenue = 5", "line 8: .*belongs at the top"),
        (PRICING + "[[charge]]\nbuses = [5]\nmax = 1", "line 9: .*already in charge 1"),
        (PRICING.replace("pjm5", "gone.m"), "line 2: case: .*gone.m"),
        (PRICING.replace("[[charge]]", "[charge]"), r"under a line \[\[charge\]\]"),
        (PRICING + "[[scenario]]\nhours = 0", "line 9: scenario 1, hours: must be above 0"),
        (EXPANSION.replace("0.1", "0"), "line 3: candidate 1"),
        (EXPANSION.replace("0.1", '"0.1"'), "line 3: candidate 1"),
        (EXPANSION + "max_circuits = 1.5", "line 3: candidate 1"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=range(17),
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"a.toml.*{message}"):
        load_study(tmp_path / "a.toml")


def test_tables_and_cases_are_found_beside_the_study(tmp_path):
    save_case(load_case("pjm5"), tmp_path / "grid")
    (tmp_path / "lines.csv").write_text("From_Bus;To_Bus;X;Cost\n1;3;0,1;5\n")
    (tmp_path / "hours.csv").write_text("Loads\n\nhour,hours,bus_2,load_scale\npeak,10,50,2\n")
    keys = 'case = "grid"\ncandidates = "lines.csv"\nscenarios = "hours.csv"'
    (tmp_path / "a.toml").write_text(keys)
    study = load_study(tmp_path / "a.toml")
    assert study.candidates == (Candidate(1, 3, x=0.1, cost=5),)
    (peak,) = study.scenarios
    assert (peak.name, peak.hours) == ("peak", 10)
    assert peak.demand(study.network).tolist() == [0, 100, 600, 800, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("hour,load_scale\n1,0.9\n2,0.8\nTotal,1.7\n", "line 4: 'Total' is no scenario"),
        ("load_scale,weight\n0.9,3\n", "column weight: not known"),
        ("load_scale,bus_9\n0.9,3\n", "column bus_9: pjm5 has no such bus"),
        ("load_scale,remarks\n0.9,mild\n-1,odd\n", "line 3: load_scale must be"),
    ],
    ids=range(4),
)
def test_a_fault_in_a_table_of_scenarios(tmp_path, table, message):
    (tmp_path / "hours.csv").write_text(table)
    with pytest.raises(InputError, match=f"hours.csv, {message}"):
        evaluate("pjm5", tmp_path / "hours.csv")
