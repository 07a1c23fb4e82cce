import math

import pytest

from ate_pct.regression.leverage import ways
from ate_pct.results import inferring

pytest.register_assert_rewrite("tests.distributed.support")


@pytest.fixture(autouse=True)
def counted_leverages_in_memory_too(monkeypatch):
    """Dask counts each cluster's leverage. If memory does the same, all digits must agree."""
    monkeypatch.setattr(ways, "expected_seconds", lambda _: math.inf)
    monkeypatch.setattr(inferring, "EVEN_LEVERAGE", 0)
