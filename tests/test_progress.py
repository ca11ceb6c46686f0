"""Where a solve's progress shows, and where it does not."""

import io
import sys

import pytest
from leaders import random_leader

import bilevel


class Terminal(io.StringIO):
    def isatty(self):
        return True


def solve(**options):
    model = random_leader("offer", 2).model("none")
    return bilevel.solve(model, list(model.market.values()), **options)


def test_a_long_solve_shows_one_line_at_a_terminal_and_clears_it(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    solve()
    assert terminal.getvalue() == ""
    monkeypatch.setattr("bilevel.progress._QUIET_SECONDS", 0)
    solve(progress=False)
    assert terminal.getvalue() == ""
    solve()
    shown = terminal.getvalue()
    assert "done  best" in shown and "\n" not in shown and shown.endswith("\r\x1b[K")


def test_a_log_gets_lines_only_when_asked(capsys, monkeypatch):
    monkeypatch.setattr("bilevel.progress._QUIET_SECONDS", 0)
    solve()
    assert capsys.readouterr().err == ""
    solve(progress=True)
    assert "bound" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
def test_jupyter_gets_one_display_that_is_updated():
    manager = pytest.importorskip("jupyter_client.manager")
    pytest.importorskip("ipykernel")
    kernel, client = manager.start_new_kernel()
    messages = []
    try:
        code = "import bilevel; _ = bilevel.solve_pricing('paper30-revenue', progress=True)"
        client.execute_interactive(code, timeout=120, output_hook=messages.append)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    kinds = [one["msg_type"] for one in messages]
    updates = [
        one["content"]["data"]["text/plain"] for one in messages if "update" in one["msg_type"]
    ]
    assert kinds.count("display_data") == 1 and "error" not in kinds
    assert "best 1320.9" in updates[-2] and updates[-1] == ""
