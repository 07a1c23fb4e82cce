"""What `ap.ate_pct` sees of the model around the groups. An unexpected warning fails a test."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from linearmodels.iv import AbsorbingLS
from maketables import ETable
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.sandbox.regression import gmm

import ate_pct as ap
from tests.postestimation.cases import FITS, GROUPS, RHS, complete, feols, ols, quietly

WORKERS = ap.datasets.training(800).assign(
    y=lambda d: np.log(d.wage), post=lambda d: d.firm % 2, wave=lambda d: d.firm % 3
)
STORES = ap.datasets.rollout(60).sample(frac=1, random_state=0)
STORES = STORES.assign(
    y=np.log(STORES.sales), d=1.0 * (STORES.year >= STORES.cohort), firm=STORES.id
)


def warns(message):
    return pytest.warns(ap.AtePctWarning, match=message)


@pytest.mark.parametrize("fit", [ols, feols])
@pytest.mark.parametrize("term", ["trained:age", "by_age", "trained:female"])
@pytest.mark.parametrize("options", [{}, {"groupsize": [9]}])
def test_a_treatment_by_covariate_term(fit, term, options):
    data = WORKERS.assign(by_age=WORKERS.trained * WORKERS.age)
    with warns(rf"built from the treatment \({term}\)"):
        ap.ate_pct(fit(f"y ~ trained + age + female + {term}", data), "trained", **options)


def test_such_a_term_is_seen_by_name_in_a_fit_without_data():
    with warns("built from the treatment"):
        ap.ate_pct(feols("y ~ trained * age", WORKERS, lean=True), "trained", groupsize=[9])


TWO_WAY = {
    "pyfixest": lambda data, rhs: feols(f"y ~ {rhs} | id + year", data, vcov={"CRV1": "firm"}),
    "statsmodels": lambda data, rhs: ols(
        f"y ~ {rhs} + C(id) + C(year)", data, cov_type="cluster", cov_kwds={"groups": data.firm}
    ),
    "panel": lambda data, rhs: PanelOLS.from_formula(
        f"y ~ {rhs} + EntityEffects + TimeEffects", data.set_index(["id", "year"])
    ).fit(cov_type="clustered", cluster_entity=True),
    "absorbing": lambda data, rhs: AbsorbingLS(
        data.y, data[rhs.split(" + ")], absorb=data[["id", "year"]].astype("category")
    ).fit(cov_type="clustered", clusters=data.id),
}


@pytest.fixture(params=TWO_WAY)
def two_way(request):
    return lambda data, rhs="d": quietly(TWO_WAY[request.param], data, rhs)


@pytest.mark.parametrize(("treated", "controls"), [(1, 9), (2, 9), (9, 1), (9, 2)])
def test_few_clusters_on_either_side(two_way, treated, controls):
    first = STORES.groupby("id").cohort.first()
    kept = [*first.index[first == 2015][:treated], *first.index[first.isna()][:controls]]
    data = STORES[STORES.id.isin(kept)]
    model, expected = two_way(data), ap.fit("y ~ effect(d) | id + year", data, cluster="id")
    with warns("intervals are too short") as caught:
        result = ap.ate_pct(model, "d")
    low, high = expected.confint().loc["rho_b"]
    assert len(caught) == 1 and f"from {low:.1%} to {high:.1%}" in str(result).splitlines()[1]
    assert_allclose(ap.ate_pct(model, "d", inference="small-sample").tidy(), expected.tidy())


def test_one_control_cluster_in_a_two_by_two_design():
    data = WORKERS.assign(state=(1 + WORKERS.firm % 9) * WORKERS.trained)
    with warns("intervals are too short"):
        ap.ate_pct(feols("y ~ trained * post", data, vcov={"CRV1": "state"}), "trained:post")


def test_small_sample_inference_finds_the_leads_among_the_other_regressors():
    first = STORES.groupby("id").cohort.first()
    data = STORES[STORES.id.isin([first.index[first == 2015][0], *first.index[first.isna()]])]
    years = [year for year in sorted(data.year.unique()) if year != 2014]
    names = {year: f"{'post' if year > 2014 else 'pre'}{year}" for year in years}
    data = data.assign(**{names[t]: 1.0 * (data.cohort.notna() & (data.year == t)) for t in years})
    model = TWO_WAY["pyfixest"](data, " + ".join(names.values()))
    expected = ap.fit("y ~ staggered(cohort, year) | id + year", data)
    assert_allclose(ap.ate_pct(model, "post*", inference="small-sample").tidy(), expected.tidy())


@pytest.mark.parametrize(
    ("message", "model", "options"),
    [
        ("contradicts", lambda: ols("y ~ trained", WORKERS), {"vcov": [[0.01]]}),
        ("needs the model's rows", lambda: feols("y ~ trained", WORKERS, lean=True), {}),
        (
            "instruments",
            lambda: feols("y ~ 1 | trained ~ z", WORKERS.eval("z = trained + age")),
            {},
        ),
    ],
)
def test_small_sample_inference_is_refused_by_name(message, model, options):
    with pytest.raises(ap.AtePctError, match=message):
        ap.ate_pct(model(), "trained", groupsize=[9], inference="small-sample", **options)


@pytest.mark.parametrize("library", ["pyfixest", "panel", "absorbing"])
def test_fixed_effects_and_clusters_reach_the_tables(library):
    data = STORES[~STORES.cohort.isin([2013, 2017])]
    model = quietly(TWO_WAY[library], data, "d")
    result = ap.ate_pct(model, "d")
    assert list(result.describe().facts.clusters.values()) == [data.id.nunique()]
    assert {"id", "year"} < {
        label.strip() for label in ETable([result]).df.index.get_level_values(-1)
    }
    assert ap.ate_pct(model, "d", vcov=[[0.01]]).describe().facts.clusters == {}


def instrumented(library, data):
    if library == "pyfixest":
        return feols("y ~ gr2 + female | gr1 ~ z1", data)
    if library == "linearmodels":
        return IV2SLS.from_formula("y ~ 1 + female + [gr1 + gr2 ~ z1 + z2]", data).fit()
    data = data.assign(one=1.0)
    return gmm.IV2SLS(data.y, data[["one", "gr1", "gr2"]], data[["one", "z1", "z2"]]).fit()


@pytest.mark.parametrize("library", ["pyfixest", "linearmodels", "statsmodels"])
def test_instrumented_groups_keep_statas_shares_with_a_warning(library):
    women, offered = WORKERS.female, WORKERS.trained | WORKERS.post
    data = WORKERS.assign(gr1=WORKERS.trained * women, gr2=WORKERS.trained * (1 - women))
    model = instrumented(library, data.assign(z1=offered * women, z2=offered * (1 - women)))
    with warns("compliers"):
        result = ap.ate_pct(model, ["gr1", "gr2"])
    assert list(result.cells.n) == [data.gr1.sum(), data.gr2.sum()]
    (note,) = ap.ate_pct(model, ["gr1", "gr2"], groupsize=[30, 50]).notes
    assert "leave out the noise of the first stages" in note


def test_the_summary_says_what_a_log_link_estimates(df):
    assert "each cell's mean" in str(ap.ate_pct(FITS["fepois"](df), GROUPS))
    assert "each cell's mean" not in str(ap.ate_pct(FITS["feols"](df), GROUPS))


def test_the_sample_of_gee_and_mixed_models(df):
    gee = smf.gee(f"y ~ {RHS}", "id", df).fit()
    mixed = quietly(smf.mixedlm(f"y ~ {RHS}", df, groups="id", missing="drop").fit)
    for result in (ap.ate_pct(gee, GROUPS), ap.ate_pct(mixed, GROUPS, data=df)):
        assert_array_equal(result.sample, complete(df))
        assert result.dropped == {"not used by the model": 20}
    with pytest.raises(ap.AtePctError, match="needs the rows"):
        _ = ap.ate_pct(mixed, GROUPS).sample


@pytest.mark.parametrize("random", [{}, {"re_formula": "~female"}])
def test_a_mixed_model_that_drops_the_last_rows(random):
    data = WORKERS.assign(age=WORKERS.age.mask(WORKERS.index >= 790))
    mixed = smf.mixedlm("y ~ trained + age", data, groups="firm", missing="drop", **random)
    mixed = quietly(mixed.fit)
    assert "does not record which rows" in ap.ate_pct(mixed, "trained").notes[0]
    with pytest.raises(ap.AtePctError, match="needs the rows"):
        _ = ap.ate_pct(mixed, "trained").sample
    assert_array_equal(ap.ate_pct(mixed, "trained", data=data).sample, data.age.notna())
    whole = quietly(smf.mixedlm("y ~ trained + age", WORKERS, groups="firm").fit)
    assert ap.ate_pct(whole, "trained").sample.sum() == len(WORKERS)


def test_options_that_change_nothing_are_noted():
    (note,) = ap.ate_pct(ols("y ~ trained", WORKERS), "trained", truew=True).notes
    assert "truew= changes no estimate" in note


@pytest.mark.parametrize("labels", [list("abc"), [0, 1, 2]])
def test_labelled_sizes_need_labelled_effects(labels):
    tau, cov = [-0.2, 0.1, 0.6], np.eye(3) / 1000
    sizes = pd.Series(np.repeat(labels, [10, 30, 60])).value_counts()
    for given in ({"sizes": sizes}, {"shares": dict(sizes / 100)}, {"sizes": sizes.to_frame()}):
        with pytest.raises(ap.AtePctError, match="tau has none"):
            ap.from_estimates(tau, cov, **given)
    result = ap.from_estimates(pd.Series(tau, labels), cov, sizes=sizes)
    assert result.coef()["rho_b"] == pytest.approx(np.expm1(tau) @ [0.1, 0.3, 0.6])


@pytest.mark.parametrize("side", ["index", "columns"])
def test_a_covariance_labelled_on_one_side(df, side):
    model = FITS["ols"](df)
    order = GROUPS[::-1]
    cov = pd.DataFrame(model.cov_params().loc[order, order].to_numpy(), **{side: order})
    expected = ap.ate_pct(model, GROUPS)
    assert_allclose(ap.ate_pct(model, GROUPS, vcov=cov).se(), expected.se())
    supplied = ap.from_estimates(model.params[GROUPS], cov, sizes=list(expected.cells.n))
    assert_allclose(supplied.se(), expected.se())


@pytest.mark.parametrize(("option", "column"), [("strata", "site"), ("covariates", "age")])
def test_the_bounds_match_a_series_by_label(option, column):
    data = WORKERS.sample(frac=1, random_state=0)
    result = ap.fit("y ~ effect(trained)", data)
    result = replace(result, _rows=replace(result._rows, index=data.index))

    def lower(given):
        return quietly(result.bounds, **{option: given}).lower

    for given in (data[column], WORKERS[column], data[[column]].sort_values(column)):
        assert lower(given) == pytest.approx(lower(data[column].to_numpy()))
    with pytest.raises(ap.AtePctError, match="does not identify the rows"):
        lower(data[column].set_axis(data.index + 5))
