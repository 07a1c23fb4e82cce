"""Which cluster a fit takes when the user names none."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from ate_pct.distributed import limits

pytestmark = pytest.mark.filterwarnings("ignore::ate_pct.AtePctWarning")
REFUSED, INDEPENDENT = "refused", None


def panel(units=24, periods=6, rows=1):
    """Thirds of the units start in period 2, in period 4 and never."""
    random = np.random.default_rng(0)
    levels = [range(units), range(periods), range(rows)]
    data = pd.MultiIndex.from_product(levels, names=["id", "t", "k"]).to_frame(index=False)
    data["g"] = np.array([2, 4, np.nan])[data.id % 3]
    data["treat"], data["post"] = (data.id % 3 == 0) * 1, (data.t >= periods // 2) * 1
    return data.assign(
        y=random.normal(size=len(data)),
        did=data.treat * data.post,
        ddd=data.treat * data.post * data.k,
        rollout=(data.t >= data.g) * 1,
        last_ids=(data.id >= units - 4) * data.post,
        window=(data.id >= units - 4) * data.t.isin([2, 3]),
        coin=random.integers(2, size=len(data)),
        name="unit " + data.id.astype(str).str.zfill(2),
        day=pd.to_datetime("2020-01-01") + pd.to_timedelta(data.t, "D"),
        state=data.id % 12,
        cohort=data.g.fillna(0),
    )


DESIGNS = [
    ("effect(did) | id + t", {}, "id"),
    ("effect(did) | t + id", {}, "id"),
    ("effect(did) | id + t", {"units": 6, "periods": 12}, "id"),
    ("effect(did) + C(id) + C(t)", {}, "id"),
    ("effect(did) + post | id", {}, "id"),
    ("dummies(did) | id + t", {}, "id"),
    ("effect(did) | state + t", {"rows": 3}, "state"),
    ("effect(did) | state + t + id", {}, "id"),
    ("effect(last_ids) | id + t", {"periods": 2}, "id"),
    ("effect(last_ids) | name + t", {}, "name"),
    ("effect(last_ids) | id + day", {}, "id"),
    ("effect(last_ids) | id + t", {}, REFUSED),
    ("effect(window) | id + t", {}, REFUSED),
    ("effect(window) | id + day", {}, REFUSED),
    ("effect(rollout, pooled=True) | id + t", {}, "id"),
    ("effect(rollout, pooled=True) | cohort + t", {}, REFUSED),
    ("effect(coin, pooled=True) | id + t", {}, REFUSED),
    ("effect(coin, pooled=True) | id + day", {}, "id"),
    ("effect(did) | treat + t", {}, REFUSED),
    ("effect(ddd) | id^k + t^k + id^t", {"rows": 2}, REFUSED),
    ("effect(did) + treat + post", {}, INDEPENDENT),
    ("effect(did) | treat + post", {}, INDEPENDENT),
    ("effect(coin) | id + t", {"rows": 3}, INDEPENDENT),
    ("effect(coin) | state", {}, INDEPENDENT),
    ("staggered(g, t) | id + t", {}, "id"),
    ("staggered(g, t) | t + state + id", {}, "id"),
    ("staggered(g, t) + C(id) + C(t)", {}, "id"),
    ("staggered(rollout, t, unit=state) | id + t", {}, "state"),
    ("staggered(g, t) | g + t", {}, REFUSED),
    ("staggered(g, t) | cohort + t", {}, REFUSED),
]


@pytest.mark.parametrize("engine", ["memory", "dask"])
@pytest.mark.parametrize(("model", "shape", "expected"), DESIGNS)
def test_the_default_is_the_unit_of_a_panel(model, shape, expected, engine):
    data = panel(**shape).sample(frac=1, random_state=0, ignore_index=True)
    given = dd.from_pandas(data, npartitions=2) if engine == "dask" else data
    if expected == REFUSED:
        with pytest.raises(ap.AtePctError, match="Name the unit in cluster="):
            ap.fit(f"y ~ {model}", given)
        return
    named = {"cluster": expected} if expected else {"vcov": "HC1"}
    wanted = ap.fit(f"y ~ {model}", given, inference="small-sample", **named)
    np.testing.assert_allclose(ap.fit(f"y ~ {model}", given).se(), wanted.se(), rtol=1e-8)


@pytest.mark.parametrize("term", ["effect(did)", "staggered(g, t)"])
def test_dask_finds_a_unit_with_too_many_levels_to_list(term, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LEVELS", 10)
    data, formula = dd.from_pandas(panel(), npartitions=3), f"y ~ {term} | id + t"
    np.testing.assert_allclose(ap.fit(formula, data).se(), ap.fit(formula, data, cluster="id").se())
