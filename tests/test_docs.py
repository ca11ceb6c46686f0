"""Runs every code block of the README and the manual, a page at a time, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest

import bilevel
import kkt
from bilevel.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def run_command(line, capfd):
    if not line.startswith("bilevel "):
        assert line in (ROOT / ".ci" / "run").read_text(), "CI must run what this test cannot"
        return
    command, _, file = line.partition(" > ")
    capfd.readouterr()
    assert main(shlex.split(command, comments=True)[1:]) == 0, line
    if file:
        Path(file).write_text(capfd.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    blocks = BLOCK.findall(text)
    assert 2 * len(blocks) == text.count("```")
    for language, title, code in blocks:
        if title:
            Path(title).write_text(code, encoding="utf-8")
            assert text.count(title) > 1, "a file that no command reads"
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "matlab":
            Path("case.m").write_text((ROOT / "cases/networks/pjm5.m").read_text() + code)
            assert bilevel.load_case("case.m").buses.demand_mw.sum() == pytest.approx(1)
        else:
            assert language == "sh"
            for line in code.splitlines():
                run_command(line, capfd)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for package in (bilevel, kkt):
        for name in package.__all__:
            assert getattr(package, name).__doc__ and re.search(rf"`(kkt\.)?{name}\b", reference)
