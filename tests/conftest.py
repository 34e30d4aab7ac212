import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

# "quick" tries the same examples every time. For "long", run pytest --hypothesis-profile=long --hypothesis-seed=N.
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile(
    "long",
    settings.get_profile("quick"),
    derandomize=False,
    max_examples=int(os.environ.get("PROBE_ESTIMATION_EXAMPLES", "1000")),
    print_blob=True,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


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
