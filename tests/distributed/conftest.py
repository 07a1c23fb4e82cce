import math

import pytest

from ate_pct.regression.leverage import ways

pytest.register_assert_rewrite("tests.distributed.support")


@pytest.fixture(autouse=True)
def counted_leverages_in_memory_too(monkeypatch):
    """Dask counts each cluster's leverage. If memory does the same, all digits must agree."""
    monkeypatch.setattr(ways, "expected_seconds", lambda _: math.inf)
