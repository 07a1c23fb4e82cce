import gc
import os
from contextlib import nullcontext
from pathlib import Path

import dask
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


# The libraries' objects live to the end, so the garbage collector need not keep walking them.
gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def dask_without_threads(request):
    """On small frames they only take turns. Two files test threads and clusters themselves."""
    of_dask = request.path.stem in ("test_dask_fit", "test_warning_filters")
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
