import os
import threading

import pytest

from bilevel.solvers.clock import Clock
from bilevel.solvers.silence import Silence

NOISE = b"Cannot set feasibility tolerance to small value 1e-12 without GMP - using 1e-10.\n"


@pytest.mark.parametrize("descriptor", [1, 2])
def test_another_threads_output_survives_and_the_solvers_does_not(capfd, descriptor):
    go = threading.Event()
    other = threading.Thread(target=lambda: go.wait() and os.write(descriptor, b"mine\n"))
    other.start()
    silence = Silence(Clock(None))
    with silence.solving():
        os.write(descriptor, NOISE)
        go.set()
        other.join()
        os.write(descriptor, b"[solve.c:4216] ERROR: unresolved numerical troubles in LP\n")
        silence.call_back(lambda: os.write(descriptor, b"progress\n"))
        os.write(descriptor, NOISE)
    assert capfd.readouterr()[descriptor - 1] == "mine\nprogress\n"
