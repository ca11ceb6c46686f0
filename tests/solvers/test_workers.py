"""Local worker processes: their errors, their deaths, and their parent's."""

import os
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from bilevel.errors import InputError, WorkersLostError
from bilevel.solvers.workers import Workers

SLOW_START = ["__import__('time').sleep(0.2)"] * 3
"""Items that take long enough for the rest to be sent to other processes."""


def evaluating():
    """Workers whose items are Python expressions, since they cannot import this file."""
    return Workers(partial, eval, 2, None)


def test_errors_arrive_as_they_were_raised_and_a_death_is_not_bad_input():
    with evaluating() as pool:
        pids = list(pool.map([*SLOW_START, *["__import__('os').getpid()"] * 9]))[3:]
        assert os.getpid() not in pids

        def fail(statement):
            list(pool.map([f"exec({statement!r})"] * 200))

        with pytest.raises(ZeroDivisionError) as caught:
            fail("1 / 0")
        assert "In a worker" in caught.value.__notes__[0]
        with pytest.raises(TimeoutError):
            fail("raise TimeoutError")
        with pytest.raises(InputError, match="budget: too low"):
            fail("from bilevel.planning.studies import *; raise StudyError(('budget',), 'too low')")
        with pytest.raises(WorkersLostError, match="killed or crashed"):
            fail("import os; os._exit(1)")


def test_workers_end_when_their_parent_is_killed():
    # The sum holds the interpreter's lock, as some solvers do.
    busy = "(print('busy', flush=True), sum(range(10**13)))"
    script = (
        "from functools import partial; from bilevel.solvers.workers import Workers\n"
        "with Workers(partial, eval, 2, None) as pool:\n"
        f"    list(pool.map({SLOW_START + [busy] * 9!r}))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as parent:
        parent.stdout.readline()
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
    assert len(children) >= 2
    deadline = time.monotonic() + 30
    while (alive := list(filter(is_alive, children))) and time.monotonic() < deadline:
        time.sleep(0.1)
    for child in alive:
        child.kill()
    assert not alive


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
