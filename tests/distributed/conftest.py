import math

import pytest

from ate_pct.regression.leverage import moments, ways
from ate_pct.regression.leverage.counted import CountedLeverages

pytest.register_assert_rewrite("tests.distributed.support")


@pytest.fixture(autouse=True)
def counted_leverages(monkeypatch):
    """If Dask and memory both count the leverages, all digits must agree."""
    monkeypatch.setattr(moments, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(CountedLeverages, "may_fall_short", False)
    monkeypatch.setattr(ways, "expected_seconds", lambda _: math.inf)
