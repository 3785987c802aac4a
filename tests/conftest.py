import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference numbers and real data, which may not be redistributed."""
    if not SHARED.is_dir():
        stop = pytest.fail if os.environ.get("TAILCYCLE_NO_SKIPS") else pytest.skip
        stop("needs the reference numbers and real data in ../shared")
    return SHARED
