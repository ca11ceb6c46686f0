"""No command replaces an input or another kind of result, and a bad --out costs no solve."""

import os
import stat
from pathlib import Path

import openpyxl
import pytest

import bilevel
from bilevel import InputError

HOURS = "hour,load_scale\n1,0.9\n2,1.0\n"
PLAN = 'case = "pjm5"\nlosses = "none"\n[[candidate]]\nfrom_bus = 4\nto_bus = 5\nx = 0.03\n'


def everything():
    return {file: file.is_file() and file.read_bytes() for file in Path().rglob("*")}


@pytest.fixture
def refused(run, monkeypatch):
    """Runs a line that must end with this message, having solved and changed nothing."""

    def check(line, message):
        before = everything()
        with monkeypatch.context() as patch:
            for name in ("solve_opf", "solve_expansion", "evaluate", "compare"):
                patch.setattr(bilevel, name, lambda *_, **__: pytest.fail("it began to solve"))
            ran = run(line)
        assert (ran.code, ran.out) == (2, "") and message in ran.err
        assert everything() == before

    return check


def test_an_input_is_not_replaced(run, refused):
    assert run("evaluate pjm5 --out out").code == run("evaluate pjm5 --out out").code == 0
    Path("out/scenarios.csv").write_text(HOURS)
    Path("link.csv").symlink_to("out/scenarios.csv")
    Path("a.toml").write_text('scenarios = "link.csv"\n' + PLAN)
    for source in (
        "pjm5 --scenarios out/scenarios.csv",
        "pjm5 --scenarios link.csv",
        "a.toml --circuits 1",
        "out/network",
        "out",
    ):
        refused(f"evaluate {source} --out ./out/../out", "would replace the input")
    with pytest.raises(InputError, match=r"replace the input out.scenarios\.csv"):
        bilevel.save_result(bilevel.evaluate("pjm5", "link.csv"), "out")
    assert run("evaluate pjm5 --scenarios out/scenarios.csv --out out --overwrite").code == 0
    assert "generation_cost" in Path("out/scenarios.csv").read_text()


def test_a_result_of_another_kind_is_not_replaced(run, refused):
    Path("a.toml").write_text(PLAN)
    assert run("expand a.toml --out plan").code == 0
    refused("evaluate plan --out plan", "--overwrite")
    refused("opf pjm5 --out plan", "holds a result of `bilevel expand`")
    with pytest.raises(InputError, match="overwrite=True"):
        bilevel.save_result(bilevel.solve_opf("pjm5"), "plan")
    assert run("opf pjm5 --out plan --overwrite").code == run("verify plan").code == 0
    assert not Path("plan/plan.csv").exists()


def test_a_file_that_the_user_put_beside_a_result_is_not_replaced(run, refused):
    Path("a.toml").write_text(PLAN + "cost = 1e12")
    assert run("expand a.toml --out plan").code == 0
    Path("plan/plan.csv").write_text("mine")
    refused("expand a.toml --out plan", "holds plan.csv, which is not from a saved result")


def test_outputs_do_not_replace_inputs_or_each_other(refused):
    Path("hours.svg").write_text(HOURS)
    refused("evaluate pjm5 --scenarios hours.svg --plot hours.svg", "it is an input")
    refused("evaluate pjm5 --scenarios hours.svg --checkpoint hours.svg", "it is an input")
    refused("evaluate pjm5 --out out --checkpoint out/result.json", "it is part of --out")
    refused("opf pjm5 --out a.png --plot a.png", "it is part of --out")


@pytest.mark.parametrize("command", ["opf pjm5", "expand garver6-expansion", "evaluate pjm5"])
def test_what_cannot_be_written_fails_before_the_solve(refused, command):
    Path("file").write_text("mine")
    Path("loop").symlink_to("loop")
    for place in ("file/out", "loop", "new/" + "n" * 300, ""):
        refused(f"{command} --out={place}", "cannot write")
    refused(f"{command} --plot file/a.png", "cannot write")


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() == 0, reason="needs a plain user")
def test_what_is_read_only_stays(run, refused):
    assert run("opf pjm5 --out out").code == 0
    Path("out/buses.csv").chmod(0o444)
    refused("opf pjm5 --out out", "it is read-only")
    Path("locked").mkdir(0o555)
    refused("opf pjm5 --out locked/out", "Permission denied")


def test_the_checkpoint_stays_until_the_result_is_saved(run, monkeypatch):
    def full_disk(*_, **__):
        raise InputError("cannot write out: No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(bilevel, "save_result", full_disk)
        assert run("evaluate pjm5 --out out").code == 2
    assert Path("out.checkpoint").exists()
    assert run("evaluate pjm5 --out out").code == 0 and not Path("out.checkpoint").exists()


@pytest.mark.parametrize("umask", [0o022, 0o007])
def test_results_are_flushed_and_get_the_usual_permissions(run, monkeypatch, umask):
    flushed, sync = set(), os.fsync

    def watched(descriptor):
        if not Path("out").exists():
            flushed.add(os.fstat(descriptor).st_ino)
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    usual = os.umask(umask)
    try:
        assert run("opf pjm5 --out out").code == 0
    finally:
        os.umask(usual)
    for entry in everything():
        assert stat.S_IMODE(entry.stat().st_mode) == (0o777 if entry.is_dir() else 0o666) & ~umask
        assert entry.stat().st_ino in flushed


def test_save_case_replaces_only_a_saved_case(run):
    network = bilevel.load_case("pjm5")
    book = openpyxl.Workbook()
    book.active.append(["my thesis"])
    book.save("thesis.xlsx")
    run("opf pjm5 --out result")
    Path("typed").mkdir()
    Path("typed/Buses.csv").write_text("number,owner\n1,me\n")
    before = everything()
    for place in ("thesis.xlsx", "result", "result/network", "typed"):
        with pytest.raises(InputError, match=r"that would replace.*overwrite=True"):
            bilevel.save_case(network, place)
    assert everything() == before
    for place in ("thesis.xlsx", "typed"):
        bilevel.save_case(network, place, overwrite=True)
        bilevel.save_case(network.with_demand(1.0), place)
        assert bilevel.load_case(place).buses.demand_mw.sum() == 5
