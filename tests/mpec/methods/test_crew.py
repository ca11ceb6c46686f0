"""The structured route on several cores, on a cluster, and against the clock."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from leaders import Leader, battery, margin, offers, scaled_demand

import bilevel
from bilevel.solvers.workers import Workers


def day_of_offers(case, hours, row, losses):
    network = bilevel.load_case(case)
    cost, scales = network.generators.cost_linear[row - 1], np.linspace(0.6, 1, hours)
    return Leader(
        network,
        [(0, 30)] * hours,
        lambda x: [
            {"offers": {row: cost + markup}, "demand": scaled_demand(network, scale)}
            for markup, scale in zip(x, scales, strict=True)
        ],
        lambda x, markets: sum(margin(network, market, row) for market in markets),
    ).model(losses)


def solved(model, **options):
    return bilevel.solve(model, list(model.market.values()), **options)


MODELS = {
    "parts": lambda: day_of_offers("paper30", 4, 1, "nodal"),
    "followers": lambda: battery(bilevel.load_case("pjm5")).model("none"),
}


@pytest.fixture
def sent(monkeypatch):
    """How many items went to other processes. Any work is worth sending."""
    counts, send = [], Workers._send
    monkeypatch.setattr(Workers, "_is_worth_sending", lambda self, count: self.width > 1)
    monkeypatch.setattr(
        Workers, "_send", lambda self, items: counts.append(len(items)) or send(self, items)
    )
    return counts


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_local_workers_give_the_serial_answer(make, sent):
    serial, model = solved(make(), workers=1), make()
    assert not sent
    shared = solved(model, workers=2)
    assert sum(sent) >= 2 and shared.status == serial.status == "optimal"
    assert pyo.value(model.profit) == pytest.approx(serial.objective, rel=1e-4)


@pytest.mark.slow
def test_a_cluster_gives_the_serial_answer(cluster, sent):
    for make in MODELS.values():
        serial, shared = solved(make(), workers=1), solved(make(), scheduler=cluster[0])
        assert shared.status == "optimal" and sent
        assert shared.objective == pytest.approx(serial.objective, rel=1e-4)


@pytest.mark.slow
def test_losing_the_workers_leaves_the_best_confirmed_answer(cluster):
    address, workers = cluster

    def kill_them(moment):
        if moment.incumbent is not None:
            for worker in workers:
                worker.kill()

    result = solved(MODELS["parts"](), scheduler=address, progress=kill_them)
    assert result.status == "feasible" and result.certificate.confirmed
    assert any("ended early" in note for note in result.certificate.notes)


@pytest.mark.parametrize("workers", [0, 1.5, "2"])
def test_a_bad_count_of_workers_is_refused(workers):
    with pytest.raises(bilevel.InputError, match="workers"):
        solved(MODELS["followers"](), workers=workers)


LONG = {
    "parts": lambda: day_of_offers("paper118", 24, 40, "nodal"),
    "boxes": lambda: offers(bilevel.load_case("paper118"), 3).model("nodal"),
    "tightening": lambda: offers(bilevel.load_case("paper118"), 6).model("nodal"),
}


@pytest.mark.parametrize(
    ("name", "seconds", "by_ctrl_c"),
    [
        ("parts", 2, False),
        pytest.param("parts", 6, True, marks=pytest.mark.slow),
        pytest.param("boxes", 5, False, marks=pytest.mark.slow),
        pytest.param("tightening", 12, False, marks=pytest.mark.slow),
        pytest.param("tightening", 12, True, marks=pytest.mark.slow),
    ],
)
def test_a_confirmed_answer_comes_soon_after_the_limit_or_ctrl_c(name, seconds, by_ctrl_c):
    model, started = LONG[name](), time.monotonic()
    if by_ctrl_c:
        press = (
            f"import os, time; time.sleep({seconds}); os.kill({os.getpid()}, {int(signal.SIGINT)})"
        )
        with subprocess.Popen([sys.executable, "-c", press]) as finger:
            try:
                result = solved(model, gap=1e-8)
            finally:
                finger.kill()
    else:
        result = solved(model, time_limit=seconds, gap=1e-8)
    assert time.monotonic() - started < seconds + 4
    assert result.status == "feasible" and result.certificate.confirmed
    assert ("interrupted" if by_ctrl_c else "time limit") in result.certificate.notes[-1]
    assert result.objective == pytest.approx(pyo.value(model.profit)) and result.objective > 0


def test_with_no_time_the_answer_is_no_worse_than_doing_nothing():
    model = battery(bilevel.load_case("paper30")).model("nodal")
    result = solved(model, time_limit=0.01)
    assert result.status == "feasible" and result.objective >= -1e-6
