import os
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest


@cache
def why_gurobi_cannot_solve():
    """The licence inside the gurobipy wheel expires, and a site's own may be out of reach."""
    try:
        import gurobipy

        with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
            model.optimize()
    except ImportError as error:
        return f"gurobipy is not installed: {error}"
    except gurobipy.GurobiError as error:
        return f"Gurobi has no valid licence: {error}"
    return None


def pytest_runtest_setup(item):
    names_gurobi = hasattr(item, "callspec") and "'gurobi'" in repr(item.callspec.params)
    if (names_gurobi or item.get_closest_marker("gurobi")) and (why := why_gurobi_cannot_solve()):
        pytest.skip(why)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_as_at_a_terminal():
    """A run that was started in the background inherits an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def reference_dir():
    """The folder of independent reference values, which is kept outside the project."""
    folder = os.environ.get("BILEVEL_REFERENCE_DIR")
    if not folder:
        pytest.skip("BILEVEL_REFERENCE_DIR is not set")
    return Path(folder)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, and its two worker processes."""
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=0, processes=False, scheduler_port=0, **options) as local:
        line = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        line += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        workers = [subprocess.Popen(line, cwd=tmp_path) for _ in range(2)]
        try:
            local.wait_for_workers(2, timeout=120)
            yield local.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
