"""A category in covariates= gets a slope per value: against differences of means within values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ate_pct as ap
from tests.design.support import fit

SPELLINGS = {
    "C(kind)": lambda kind: kind,
    "kind": lambda kind: kind.astype("category"),
    "[kind]": lambda kind: kind.map({1: "farm", 2: "mill", 3: "shop"}),
}


def experiment(seed=0, rows=600):
    """The middle kind differs, which no linear slope can follow."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"kind": random.integers(1, 4, rows), "site": random.integers(2, size=rows)}
    )
    data["d"] = 1 * (random.random(rows) < np.where(data.kind == 2, 0.7, 0.3))
    return data.assign(lny=(data.kind == 2) * (1 + data.d) + random.normal(0, 0.1, rows))


def within_kinds(data, counted):
    """Each site's differences of means by kind, averaged over its `counted` rows."""
    means = data.groupby(["d", "site", "kind"]).lny.mean()
    effect = (means[1] - means[0]).rename("effect")
    return data[counted].join(effect, on=["site", "kind"]).groupby("site").effect.mean()


@pytest.mark.parametrize("written", SPELLINGS)
def test_a_rollout_is_compared_within_each_value(written):
    random = np.random.default_rng(1)
    data = ap.datasets.rollout(240)
    data["kind"] = random.integers(1, 4, data.id.max() + 1)[data.id]
    data["lny"] = np.log(data.sales) + 0.2 * (data.kind == 2) * data.year.sub(2010)
    data = data[(data.cohort != 2015) | (data.kind > 1)]  # one cohort lacks the first value
    formula = f"lny ~ staggered(cohort, year, covariates={written}) | id + year"
    result = fit(formula, data.assign(kind=SPELLINGS[written](data.kind)), cluster="id")
    wide, units = data.pivot(index="id", columns="year", values="lny"), data.groupby("id").first()
    never = ~units.cohort.isin(result.cells.cohort)
    for cell in result.cells.itertuples():
        change = wide[cell.cohort + cell.event] - wide[cell.cohort - 1]
        usual = units.kind.map(change[never].groupby(units.kind).mean())
        assert_allclose(cell.tau, (change - usual)[units.cohort == cell.cohort].mean(), atol=1e-8)


@pytest.mark.parametrize("target", ["treated", "all", "untreated"])
def test_each_target_averages_the_values_by_its_own_shares(target):
    data = experiment().query("site == 0 or kind > 1")
    result = fit("lny ~ effect(d, by=site, covariates=[C(kind)])", data, target=target)
    counted = {"treated": data.d == 1, "all": data.d >= 0, "untreated": data.d == 0}[target]
    assert_allclose(result.cells.tau, within_kinds(data, counted))


def test_a_value_with_no_treated_rows_matters_only_to_a_target_that_holds_it():
    data = experiment().query("d == 0 or kind > 1")
    formula = "lny ~ effect(d, by=site, covariates=C(kind))"
    assert_allclose(fit(formula, data).cells.tau, within_kinds(data, data.d == 1))
    with pytest.raises(ap.AtePctError, match=r"not identified|Not identified"):
        fit(formula, data, target="all")


def test_a_value_with_no_comparison_rows_is_named():
    with pytest.raises(ap.AtePctError, match=r"Not identified: d\..*kind=3"):
        fit("lny ~ effect(d, covariates=C(kind))", experiment().query("d == 1 or kind < 3"))


def test_one_value_changes_nothing_and_hundreds_are_refused():
    data = experiment().assign(one="a", name=lambda d: d.index.astype(str))
    plain = fit("lny ~ effect(d)", data).coef()
    assert_allclose(fit("lny ~ effect(d, covariates=one)", data).coef(), plain)
    with pytest.raises(ap.AtePctError, match="'name' is a category with 600 values"):
        fit("lny ~ effect(d, covariates=name)", data)


def test_poisson_averages_the_log_ratios_of_means_within_values():
    data = experiment().assign(y=lambda d: np.exp(d.lny))
    result = fit("y ~ effect(d, covariates=C(kind))", data, family="poisson")
    means = np.log(data.groupby(["d", "kind"]).y.mean())
    assert_allclose(result.cells.tau, data.kind[data.d == 1].map(means[1] - means[0]).mean())
