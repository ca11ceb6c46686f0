import os
import signal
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
