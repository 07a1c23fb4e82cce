"""Which cluster a fit takes when the user names none."""

import calendar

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
        first_ids=(data.id < 8) * data.post,
        inner_ids=data.id.between(4, 9) * data.post,
        one_id=(data.id == 5) * data.post,
        spell=(data.id >= units // 2) * data.t.between(4, 8),
        triple=(data.id % 3 == 0) * (data.id // 12 % 2) * data.post,
        sex=data.id // 12 % 2,
        calendar=data.t + 2001,
        year=data.t // 4,
        quarter=data.t % 4,
        label="2020m" + (data.t + 1).astype(str),
        month=np.array(calendar.month_abbr[1:])[data.t % 12],
        wave="wave " + (data.t + 1).astype(str),
        score=(score := random.normal(size=len(data))),
        admitted=(score > (data.id % 12 - 6) / 20) * 1,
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
    ("effect(triple) | id + t^sex + state^t", {"units": 48}, "id"),
    # Text that sorts out of order, or a policy that ends, makes the periods look like units.
    ("effect(last_ids) | id + label", {"periods": 12}, "id"),
    ("effect(last_ids) | id + month", {"periods": 12}, "id"),
    ("effect(last_ids) | id + wave", {"periods": 12}, REFUSED),
    ("effect(spell) | id + t", {"units": 8, "periods": 12}, REFUSED),
    ("effect(inner_ids) | id + t", {}, REFUSED),
    ("effect(inner_ids) | id + calendar", {}, "id"),
    ("effect(did) | name + calendar", {"units": 6, "periods": 12}, "name"),
    ("effect(first_ids) | id + t", {}, "id"),
    ("effect(one_id) | id + t", {}, "id"),
    # No one effect is the period's.
    ("effect(did) | id + year + quarter", {"periods": 12}, "id"),
    ("effect(did) + t | id", {}, "id"),
    ("effect(rollout) + t | id", {}, "id"),
    ("effect(admitted) + score | state", {"rows": 3}, INDEPENDENT),
    ("effect(coin) + t | id + state + k", {"rows": 3}, INDEPENDENT),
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
    found, wanted = (
        ap.fit(f"y ~ {model}", given),
        ap.fit(f"y ~ {model}", data, cluster=expected or []),
    )
    assert found.describe().facts.clusters == wanted.describe().facts.clusters
    if engine == "memory":  # Dask counts its leverages, and is held to memory elsewhere.
        np.testing.assert_allclose(found.se(), wanted.se(), rtol=1e-8)


@pytest.mark.parametrize("term", ["effect(rollout)", "staggered(g, t)"])
def test_units_that_recur_in_several_stacks_are_one_cluster(term):
    whole = panel()
    data = pd.concat([whole[whole.cohort.isin([0, g])].assign(stack=g) for g in (2, 4)])
    formula = f"y ~ {term} | id^stack + t^stack"
    np.testing.assert_allclose(ap.fit(formula, data).se(), ap.fit(formula, data, cluster="id").se())
    with pytest.raises(ap.AtePctError, match='Pass cluster="id"'):
        ap.fit(formula, dd.from_pandas(data, npartitions=2))


def test_an_effect_with_too_many_levels_for_time_is_the_unit():
    data, formula = panel(2_001, 3), "y ~ effect(coin, pooled=True) | id + t"
    for given in (data, dd.from_pandas(data, npartitions=2)):
        assert "clustered by id" in str(ap.fit(formula, given))


@pytest.mark.parametrize(
    "model",
    [
        "effect(did) | id + t",
        "staggered(g, t) | id + t",
        "effect(did) + t | id",
        "effect(did) | id + year + quarter",
    ],
)
def test_dask_finds_a_unit_with_too_many_levels_to_list(model, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LEVELS", 10)
    data, formula = dd.from_pandas(panel(periods=10), npartitions=3), f"y ~ {model}"
    np.testing.assert_allclose(ap.fit(formula, data).se(), ap.fit(formula, data, cluster="id").se())
