import gzip
import math

import highspy
import pytest
from integer_models import knapsack_by_enumeration, random_knapsack

import bilevel
from bilevel.mpec.instances.mps import read_mps

MPS = """\
* Moore and Bard's example
NAME          example
ROWS
 N  cost
 L  c1
 L  c2
 L  c3
 G  c4
COLUMNS
    M1  'MARKER'  'INTORG'
    x   cost  -1   c1  -25
    x   c2     1   c3    2
    x   c4     2
    y   cost -10   c1   20
    y   c2     2   c3   -1
    y   c4    10
    M2  'MARKER'  'INTEND'
RHS
    rhs  c1  30   c2  10
    rhs  c3  15   c4  15
BOUNDS
 UP bound  x  10
 UP bound  y   5
ENDATA
"""
BY_INDEX = "N 1\nM 4\nLC 1\nLR 0\nLR 1\nLR 2\nLR 3\nLO 1\nOS 1\n"
BY_NAME = """\
@NUMVARS
1
@NUMCONSTRS
4
@VARSBEGIN
y 1.
@VARSEND
@CONSTRSBEGIN
c1
c2
c3
c4
@CONSTRSEND
@NAME
Moore and Bard
@MPS
a.mps
"""
EVERYTHING = """\
NAME
OBJSENSE
    MAX
ROWS
 N  gain
 E  up
 E  down
 L  most
 G  least
 N  spare
 E  exact
COLUMNS
    a  gain  1.5   up    1
    a  spare 3
    b  down  -2e0  most  .5
    M  'MARKER'  'INTORG'
    c  least 1     exact 1
    d  least 1
    e  least 1
    M  'MARKER'  'INTEND'
    f  exact 1
    g  exact 1
    h  exact 1
    i  exact 1
RHS
    rhs  gain  -7  up  1
    rhs  down   2  most 3
    rhs  least  4
RANGES
    span  up   2   down  -2
    span  most 1   least -3
BOUNDS
 FR set  a
 MI set  b
 UP set  b  4
 LO set  d  2
 PL set  e
 BV set  f
 UI set  g  9
 FX set  h  2.5
 UP set  i  1e30
ENDATA
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def files(mps=MPS, aux=BY_INDEX):
        (tmp_path / "a.mps").write_text(mps)
        (tmp_path / "a.aux").write_text(aux)

    return files


def optimum(*files):
    model = bilevel.load_instance(*files)
    result = bilevel.solve(model, [model.follower])
    assert result.status == "optimal"
    return result.objective


@pytest.mark.parametrize(
    "aux",
    [
        BY_INDEX,
        BY_NAME,
        BY_INDEX.replace("LO 1\nOS 1", "LO -1\nOS -1").replace("\n", " "),
        BY_INDEX.replace("LC 1", "LC y").replace("LR 0", "LR c1"),
        BY_NAME.replace("CONSTRS", "CONSTR").replace("a.mps", r"C:\instances\a.mps"),
        "N 1\nM 4\nOS 1\n@VARSBEGIN\ny 1\n@CONSTSBEGIN\nc1\nc2\nc3\nc4\n",
    ],
)
def test_every_format_gives_moore_and_bards_value(write, aux):
    write(aux=aux)
    assert optimum("a.aux") == -22


def test_ways_to_name_and_to_store_the_files(write, tmp_path):
    write(aux=BY_NAME)
    assert optimum("a.mps") == optimum("a.mps", "a.aux") == optimum("a.aux", "a.mps") == -22
    (tmp_path / "a.mps").unlink()
    packed = gzip.compress(MPS.replace("\n", "\r\n").encode("utf-16"))
    (tmp_path / "a.mps.gz").write_bytes(packed)
    assert optimum("a.aux") == optimum("a.mps.gz") == -22
    (tmp_path / "a.mps.gz").write_bytes(packed[:-9])
    with pytest.raises(bilevel.InputError, match="damaged gzip"):
        optimum("a.aux")


def test_a_row_that_is_not_listed_is_the_leaders(write):
    """The follower then takes y = 0 up to x = 7, and the leader's c4 leaves only x = 8, y = 1."""
    write(aux=BY_INDEX.replace("M 4", "M 3").replace("LR 3\n", ""))
    assert optimum("a.mps") == -18


def test_an_empty_row_and_a_column_that_nothing_uses(write):
    mps = MPS.replace(" G  c4", " G  c4\n L  empty\n N  spare").replace("RHS", "    z spare 1\nRHS")
    write(mps)
    model = bilevel.load_instance("a.mps")
    assert bilevel.solve(model, [model.follower]).objective == -22 and model.x["z"].value == 0


def test_a_continuous_follower_and_a_leader_that_maximises(write):
    mps = MPS.replace("    M1  'MARKER'  'INTORG'\n", "").replace("ROWS", "OBJSENSE MAX\nROWS")
    write(mps.replace("cost  -1", "cost 1").replace("cost -10", "cost 10"))
    assert optimum("a.mps") == pytest.approx(18)


@pytest.mark.parametrize("maximises", [False, True])
def test_interdiction_keys(write, maximises):
    data, sign = random_knapsack(8, 1), 1 if maximises else -1
    items = list(enumerate(zip(data["profits"], data["follower_weights"], strict=True)))
    lines = ["NAME", *["OBJSENSE", " MAX"] * maximises, "ROWS", " N gain", " L room", "COLUMNS"]
    lines += [f" y{k} gain {sign * profit} room {weight}" for k, (profit, weight) in items]
    lines += ["RHS", f" room {data['follower_capacity']}", "BOUNDS"]
    lines += [f" BV set y{k} 1." for k in range(8)]
    keys = ["N 8", "M 9", *(f"LC {k}" for k in range(8, 16)), *(f"LR {k}" for k in range(1, 10))]
    keys += [*(f"LO {sign * one}" for one in data["profits"]), f"OS {-sign}"]
    keys += [*(f"IC {one}" for one in data["leader_weights"]), f"IB {data['leader_capacity']}"]
    mps, aux = "\n".join([*lines, "ENDATA"]), "\n".join(keys)
    write(mps, aux)
    assert optimum("a.mps") == knapsack_by_enumeration(data)
    for wrong, cause in [
        (aux.replace(f"OS {-sign}", f"OS {sign}"), "point the other way"),
        (aux.replace("LC 8", "LC 0"), "LC 8 to 15"),
        (aux.rpartition("\n")[0], "no budget"),
    ]:
        write(mps, wrong)
        with pytest.raises(bilevel.InputError, match=cause):
            bilevel.load_instance("a.mps")


def test_every_kind_of_row_and_bound_is_read_as_highs_reads_it(write, tmp_path):
    write(EVERYTHING)
    ours, highs = read_mps(tmp_path / "a.mps"), highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel("a.mps")
    lp = highs.getLp()
    whole = [kind == highspy.HighsVarType.kInteger for kind in lp.integrality_]
    columns = list(zip(lp.col_lower_, lp.col_upper_, whole, strict=True))
    assert [(one.lower, one.upper, one.is_integer) for one in ours.columns.values()] == columns
    rows = list(zip(lp.row_lower_, lp.row_upper_, strict=True))
    assert [(one.lower, one.upper) for one in ours.rows.values()] == rows
    assert (ours.offset, ours.sense, ours.objective) == (lp.offset_, -1, {"a": 1.5})
    assert ours.columns["c"].upper == 1 and ours.columns["d"].upper == math.inf


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("c1  -25", "c1  -2,5", "a.mps, line 11: '-2,5' is not a number"),
        ("c1  -25", "c9  -25", "line 11: the row 'c9' is not in ROWS"),
        ("c1  -25", "c1", "line 11: expected a name, and then pairs"),
        ("c1  -25", "c2  1", "line 12: 'x' has a second coefficient"),
        ("c1  -25", "c1  nan", "'nan' is not a number"),
        (" L  c2", " L  c1", "line 6: the row 'c1' is declared twice"),
        ("UP bound  y", "SC bound  y", "line 23: the kind of bound 'SC'"),
        ("UP bound  y", "UP bound  z", "the column 'z' is not in COLUMNS"),
        ("rhs  c3", "other  c3", "a second set of RHS"),
        ("ENDATA", "QUADOBJ\n x x 1\nENDATA", "line 24: the section QUADOBJ is not supported"),
        ("ENDATA", "", "no ENDATA"),
        ("NAME ", "minimize ", "is it an MPS file"),
        ("LC 1", "LC 2", "a.aux, line 3: there is no column 2; they are 0 to 1"),
        ("LC 1", "LC -1", "no column '-1'"),
        ("LR 3", "LR 2", "line 7: the row 'c3' is listed twice"),
        ("M 4", "M 5", "line 2: the follower has 5 constraints, but 4 are listed"),
        ("LO 1\n", "", "0 LO for 1 variables"),
        ("OS 1\n", "", "has no OS"),
        ("OS 1", "OS 0", "line 9: OS is 1"),
        ("OS 1", "OS", "line 9: OS has no value"),
        ("OS 1", "SO 1", "line 9: 'SO' is not a key"),
        ("OS 1", "OS 1\n@LP\na.lp", "LP files are not read"),
        ("OS 1", "OS 1\n@MPS\nb.mps", "line 11: there is no file b.mps"),
    ],
)
def test_a_fault_is_named_with_its_place(write, old, new, message):
    write(MPS.replace(old, new), BY_INDEX.replace(old, new))
    with pytest.raises(bilevel.InputError, match=message):
        bilevel.load_instance("a.aux")
