"""effect() and dummies(): their cells, and what they refuse."""

import numpy as np
import pandas as pd
import pytest

from ate_pct.design.terms.layout import MAX_CELLS
from tests.design.support import BY_SITE, assert_same, both_engines, fit, noted, refused, workers

DATA = workers()
EAST = DATA.site == "east"


@both_engines
def test_a_cell_spanned_by_the_fixed_effects_is_named(engine):
    data = DATA.assign(trained=DATA.trained.mask(EAST, DATA.firm < 20).astype(int))
    refused(r"Not identified: trained:site=east\. ", BY_SITE + " | firm", data, engine=engine)


@both_engines
@pytest.mark.parametrize("terms", ["effect(trained, by=site) + z", "z + effect(trained, by=site)"])
def test_a_control_that_spans_a_cell_is_named(terms, engine):
    data = DATA.assign(z=1e-6 * DATA.trained * EAST)
    refused(r"built from the treatment \(z\)", f"lny ~ {terms}", data, engine=engine)


def test_a_subgroup_without_untreated_rows_needs_a_pooled_control_group():
    data = DATA[~EAST | (DATA.trained == 1)]
    refused("site=east: no untreated rows.*main=False", BY_SITE, data)
    pooled = "lny ~ effect(trained, by=site, main=False)"
    assert len(fit(pooled, data).cells) == 4
    refused("no share to trained:site=east", pooled, data, target="untreated")


def test_a_subgroup_without_treated_rows_has_no_cell():
    data = DATA[~EAST | (DATA.trained == 0)]
    result = fit(BY_SITE, data)
    assert list(result.cells.site) == ["north", "south", "west"]
    assert noted(result, "no cell, for site=east")
    refused("not identified for site=east", BY_SITE, data, target="all")


def test_absorbed_subgroups_get_no_second_intercept():
    result = fit(BY_SITE + " | site", DATA)
    assert_same(result, fit(BY_SITE, DATA))
    assert list(result.regression.index) == [
        "age",
        *(f"trained:site={s}" for s in result.cells.site),
    ]


def test_bins_from_pandas_keep_their_order():
    data = DATA.assign(band=pd.cut(DATA.age, [0, 30, 45, 100], labels=["young", "middle", "old"]))
    assert list(fit("lny ~ effect(trained, by=band)", data).cells.band) == [
        "young",
        "middle",
        "old",
    ]


def test_by_on_a_continuous_column_fails_at_once():
    data = workers(2 * MAX_CELLS).assign(score=np.arange(2 * MAX_CELLS) / 7)
    refused(f"limit is {MAX_CELLS:,}.*'score'", "lny ~ effect(trained, by=score)", data)
    refused("continuous", "lny ~ effect(trained, by=score)", data[:600])
    refused("fewer by= columns", "lny ~ effect(trained, by=[age, firm, month])", data)


def labelled(*labels):
    return DATA.assign(trained=pd.Categorical.from_codes(DATA.trained, labels, ordered=True))


@pytest.mark.parametrize(
    ("message", "term", "data"),
    [
        (r"'w' is not binary.*effect\(w, ref=", "effect(w)", DATA),
        ("not binary", "effect(trained)", DATA.assign(trained=DATA.trained + 1)),
        ("not binary", "effect(trained)", labelled("treated", "control")),
        ("no untreated rows", "effect(trained)", DATA.assign(trained=1)),
        ("no treated rows", "effect(trained)", DATA.assign(trained=0)),
        ("Did you mean 'east'", "effect(site, ref='East')", DATA),
        ("overlap: trained and female", "dummies(trained, female)", DATA),
        ("overlap", "dummies(trained, pre=female)", DATA),
        ("'w' is not binary", "dummies(w)", DATA),
        ("Empty group.* none", "dummies(trained, none)", DATA.assign(none=0)),
        ("both as a treatment dummy and in pre=", "dummies('tr*', pre=trained)", DATA),
        (r"No column matches 'gr\*'", "dummies('gr*')", DATA),
        ("Not identified: trained, other", "dummies(trained, other)", DATA.eval("other=1-trained")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(message, term, data):
    refused(message, f"lny ~ {term}", data)


@pytest.mark.parametrize("term", ["dummies(trained)", "staggered(w, month)"])
def test_other_targets_need_the_cells_of_untreated_rows(term):
    refused(r"effect\(d, by=g\)", f"lny ~ {term}", DATA, target="all")
