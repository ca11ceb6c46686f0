import csv

import numpy as np
import openpyxl
import pytest

from bilevel.errors import InputError
from bilevel.files.tables import read_table, write_csv
from bilevel.grid import Candidate, load_case
from bilevel.grid.io.candidates import check_candidate, read_candidates


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "from_bus,x,note\n1,0.125,a\n2,-1234.5,b",
        "From Bus ; X ;Note;;\n1;0,125;a;;\n;;;;\n\n2;-1.234,5;b;;\n",
        'Lines from_bus to x, 2030\n\nFROM-BUS, x, note\n1, 0.125, a\n2, "-1,234.5", b\n',
        'from_bus,x,note\n1,"0,125",a\n2,"−1\xa0234,5",b\n',
        "sep=;\nfrom_bus;x;note\n1;1,25E-1;a\n2;-1234,5;b\n",
        "from_bus\tx\tnote\n1\t0,125\ta\n2\t-1234,5\tb\n",
        "# from_bus   x  note\n  1  0.125 a\n  2 -1234.5 b \n",
        ",from_bus,x,note\n0,1,0.125,a\n1,2,-1234.5,b\n",
    ],
)
def test_every_spelling_gives_the_same_table(saved, text):
    table = read_table(saved(text), ["from_bus", "x"])
    assert table.columns[-3:] == ("from_bus", "x", "note")
    assert table.numbers("from_bus").tolist() == [1, 2]
    assert table.numbers("x").tolist() == [0.125, -1234.5]
    assert table.texts("note") == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,y\n1.234,1", 1.234),
        ("x;y\n1,234;0,5", 1.234),
        ("x;y\n1.234;0.5", 1.234),
        ("x\n0,5", 0.5),
    ],
)
def test_the_rest_of_the_table_settles_the_decimal_mark(saved, text, expected):
    assert read_table(saved(text), ["x"]).numbers("x")[0] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n1.234;1", "line 2, column x: '1.234' is ambiguous"),
        ("x;y\n1.234;0,5", "line 2, column x: '1.234' is ambiguous"),
        ('x,y\n"1,234",0.5', "line 2, column x: '1,234' is ambiguous"),
        ("title\nx,y\n\n1,1\n5 MW,1", "line 5, column x: '5 MW' is not a number"),
        ("x,y\nnan,1", "'nan' is not a number"),
        ("x,y\n1_0,1", "'1_0' is not a number"),
        ("x,y\n,1", "line 2, column x: the cell is empty"),
        ("x,y\n0,5,1", "line 2: '1' lies beyond the header's 2 columns"),
        ("x y\n1 2\n3", "line 3: 1 values for 2 columns"),
        ('x,y\n1,"open\n2,b\n', "line 2: a quotation mark is never closed"),
        ("x,X\n1,2", "line 1: the column x appears twice"),
        ("y,z\n1,2", "the column x is missing"),
        ("1,2\n3,4", "no header row"),
        ("", "no header row"),
    ],
)
def test_faults_are_named_with_their_place(saved, text, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_table(saved(text), ["x", "y"]).numbers("x")


def test_defaults_fill_empty_cells_and_missing_columns(saved):
    table = read_table(saved("x,y\n1,\n2,3\n4"), ["x"])
    assert table.numbers("y", 9).tolist() == [9, 3, 9]
    assert table.numbers("z", 7).tolist() == [7, 7, 7]


def test_a_year_of_loads_named_by_bus_number(tmp_path):
    loads = np.random.default_rng(0).uniform(0, 99, (8760, 3)).round(3)
    write_csv(tmp_path / "year.csv", [1, 2, 30], loads)
    table = read_table(tmp_path / "year.csv", ["1", "2", "30"])
    assert table.numbers("30").tolist() == loads[:, 2].tolist()
    assert table.place(8759).endswith("year.csv, line 8761")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Loads")
    for row in (["Loads"], [], ["X", 30, "y"], [1.234, "0,5", "=A4*2"]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx", ["x"])
    assert [table.numbers("x")[0], table.numbers("30")[0]] == [1.234, 0.5]
    with pytest.raises(InputError, match="sheet Loads, row 4, column y: '=A4"):
        table.numbers("y", default=0)


def test_written_text_stays_text(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", 'two\nlines, "quoted"']
    write_csv(tmp_path / "t.csv", ["name", "x"], [(name, np.float64(-0.1)) for name in names])
    with (tmp_path / "t.csv").open(newline="") as stream:
        assert list(csv.reader(stream))[1] == ["'=1+1", "-0.1"]
    assert read_table(tmp_path / "t.csv", ["name"]).texts("name") == names


def test_candidates(saved):
    text = "From Bus;To Bus;x;rating_mw;cost;max_circuits;note\n1;2;0,4;0;40;;a\n1;3;0,2;90;38;4;b"
    assert read_candidates(saved(text)) == (
        Candidate(1, 2, 0.4, cost=40),
        Candidate(1, 3, 0.2, rating_mw=90, cost=38, max_circuits=4),
    )


@pytest.mark.parametrize("heading", ["rating_ka", "Rating (kW)", "ratng_mw", "cost_musd"])
def test_a_misspelt_column_does_not_fall_back_on_its_default(saved, heading):
    with pytest.raises(
        InputError, match=r"line 1: unknown column .* did you mean (rating_mw|cost)"
    ):
        read_candidates(saved(f"from_bus,to_bus,x,{heading}\n1,2,0.1,50"))


@pytest.mark.parametrize(
    ("candidate", "message"),
    [
        (Candidate(1, 9, 0.1), "pjm5 has no bus 9"),
        (Candidate(1, 1, 0.1), "both ends"),
        (Candidate(1, 2, 0), "x = 0"),
        (Candidate(1, 2, "0.1"), "x is '0.1', not a number"),
        (Candidate(1, 2, 0.1, cost=-1), "the cost is -1"),
        (Candidate(1, 2, 0.1, max_circuits=1.5), "max_circuits is 1.5"),
    ],
)
def test_unfit_candidates(candidate, message):
    with pytest.raises(InputError, match=f"candidate 3: {message}"):
        check_candidate(candidate, load_case("pjm5"), "candidate 3")
