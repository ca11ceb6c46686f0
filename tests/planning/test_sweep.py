"""`evaluate` in this process, on local cores, and on a real Dask cluster on loopback."""

import operator
import signal
import threading
from functools import partial

import numpy as np
import pytest

import bilevel
from bilevel import InputError, Scenario, evaluate
from bilevel.errors import WorkersLostError
from bilevel.solvers import dask_pool
from bilevel.solvers.workers import Workers

CHARGES = [11.6, 7.5, 2.8]


def hours(count):
    scales = 0.9 + 0.3 * np.sin(np.arange(count) / 4)
    scales[70] = 4.0
    return [Scenario(1, scale) for scale in scales.tolist()]


def sweep(count=400, **options):
    return evaluate("paper30-revenue", hours(count), charges=CHARGES, **options)


@pytest.fixture(scope="module")
def serial():
    return sweep(workers=1)


def test_each_hour_is_its_own_opf_and_one_that_fails_is_reported(serial):
    assert [(row["scenario"], row["status"]) for row in serial.unsolved] == [("71", "infeasible")]
    network = serial.study.network
    for at in (0, 71, 399):
        demand = serial.study.scenarios[at].demand(network)
        direct = bilevel.Market(network).solve(demand, dict(zip([1, 2, 5], CHARGES, strict=True)))
        assert serial.rows[at]["generation_cost"] == pytest.approx(direct.cost)
        assert serial.rows[at]["consumer_payment"] == pytest.approx(direct.lmp @ demand)
    assert serial.totals["hours"] == 399


def test_hours_from_a_table_on_the_local_cores(tmp_path, serial):
    rows = [f"{at},{one.load_scale!r}" for at, one in enumerate(hours(3000), 1)]
    (tmp_path / "hours.csv").write_text("\n".join(["hour,load_scale", *rows]))
    found = evaluate("paper30-revenue", tmp_path / "hours.csv", charges=CHARGES, workers=2)
    assert len(found.rows) == 3000 and found.rows[:400] == serial.rows
    last = evaluate("paper30-revenue", hours(3000)[-24:], charges=CHARGES).rows[-1]
    assert found.rows[-1] == last | {"scenario": "3000"}


def test_an_interrupted_sweep_resumes(tmp_path, serial):
    def interrupt(_):
        raise KeyboardInterrupt

    file = tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        sweep(workers=1, checkpoint=file, progress=interrupt)
    with pytest.raises(InputError, match="not the checkpoint of a sweep with these inputs"):
        sweep(399, checkpoint=file)
    # A marked row shows that finished work is not done again. A crash cut the last line short.
    file.write_text(file.read_text().replace('"message": ""', '"message": "kept"', 1) + '[{"sce')
    resumed = sweep(workers=1, checkpoint=file)
    assert resumed.rows[0]["message"] == "kept" and resumed.rows[1:] == serial.rows[1:]
    assert not file.exists()


def test_a_cluster_gives_the_serial_results_though_a_worker_is_killed(cluster, serial):
    address, workers = cluster
    stages = []

    def kill_one(moment):
        stages.append(moment.stage)
        workers[0].kill()

    assert sweep(scheduler=address, progress=kill_one).rows == serial.rows
    assert not stages[0].startswith("400")
    plan = bilevel.solve_expansion("paper30-expansion", scheduler=address)
    assert plan.status == "optimal" and plan.circuits == (1, 0, 1, 0, 1, 0, 0, 1)
    with Workers(partial(partial, operator.truediv), 1, None, address) as pool:
        with pytest.raises(ZeroDivisionError):
            list(pool.map([1, 0]))
        assert list(pool.map([1, 2])) == [1, 0.5]


@pytest.mark.slow
def test_losing_every_worker_gives_a_message_and_keeps_the_checkpoint(
    cluster, serial, tmp_path, monkeypatch
):
    address, workers = cluster
    monkeypatch.setattr(dask_pool, "PATIENCE_SECONDS", 3.0)
    file = tmp_path / "checkpoint"
    with pytest.raises(WorkersLostError, match=r"lost all its workers.*kept in .*checkpoint"):
        sweep(scheduler=address, checkpoint=file, progress=lambda _: [w.kill() for w in workers])
    assert len(file.read_text().splitlines()) > 1
    assert sweep(workers=1, checkpoint=file).rows == serial.rows


@pytest.mark.slow
def test_a_worker_that_dies_while_its_answers_are_being_fetched(cluster):
    address, workers = cluster
    with Workers(partial(partial, operator.add), 1, None, address) as pool:
        assert list(pool.map(range(8))) == list(range(1, 9))
        answers = pool.map(range(40))
        first = next(answers)
        threading.Event().wait(1)
        # Its finished answers are known to the scheduler, but cannot be had.
        workers[0].send_signal(signal.SIGSTOP)
        threading.Timer(2, workers[0].kill).start()
        assert [first, *answers] == list(range(1, 41))


@pytest.mark.slow
def test_an_answer_that_arrives_just_as_a_wait_ends(cluster, monkeypatch):
    """With Dask's own timeouts, this ends in an UnboundLocalError."""
    with Workers(partial(partial, operator.add), 1, None, cluster[0]) as pool:
        for step in range(300):
            monkeypatch.setattr(
                "bilevel.solvers.workers._SECONDS_BETWEEN_CALLS", 2e-3 + 5e-5 * step
            )
            assert list(pool.map([step])) == [step + 1]
