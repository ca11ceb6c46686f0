import os
import signal
from pathlib import Path

import pytest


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
