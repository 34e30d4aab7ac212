import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recorded():
    """The folder of recorded logs, which are published elsewhere and are not part of the project."""
    folder = os.environ.get("PROBE_ESTIMATION_DATA")
    if not folder:
        pytest.skip("set PROBE_ESTIMATION_DATA to the folder of recorded logs")
    return Path(folder)


@pytest.fixture(params=["numpy", "compiled"])
def engine(request):
    return request.param
