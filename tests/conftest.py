import gc
import os
from contextlib import nullcontext
from pathlib import Path

import dask
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_finish():
    """The libraries' objects live to the end, so the garbage collector need not walk them."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def dask_without_threads(request):
    """On small frames they only take turns. The tests of Dask itself use threads and clusters."""
    of_dask = request.path.parent.name == "distributed"
    with nullcontext() if of_dask else dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data sets, which may not be redistributed with the project."""
    if not (SHARED / "data").is_dir():
        reason = "needs the data sets in ../shared/data, which are not part of the project"
        if os.environ.get("ATE_PCT_REQUIRE_SHARED"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED
