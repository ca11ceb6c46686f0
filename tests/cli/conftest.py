import json
from dataclasses import dataclass

import pytest

from bilevel.cli import main


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, with all that reaches the two streams."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BILEVEL_DEBUG", "1")

    def command(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return Ran(code, *capfd.readouterr())

    return command
