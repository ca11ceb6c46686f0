import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference_dir():
    """The folder of independent reference values, which is kept outside the project."""
    folder = os.environ.get("BILEVEL_REFERENCE_DIR")
    if not folder:
        pytest.skip("BILEVEL_REFERENCE_DIR is not set")
    return Path(folder)
