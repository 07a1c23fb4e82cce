import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest

import ate_pct as ap
from tests.postestimation.cases import (
    GROUPS,
    RHS,
    check,
    complete,
    counts,
    feols,
    fepois,
    noted,
    panel,
    quietly,
    strand_some_rows,
)

# The groups of the test panel switch on and off at random, which two-way effects are warned of.
pytestmark = pytest.mark.usefixtures("irregular_timing")


@pytest.fixture
def irregular_timing(no_unexpected_warning):
    warnings.filterwarnings("ignore", "Treatment is determined by id and year")


MODELS = [
    (feols, f"y ~ {RHS}"),
    (feols, f"log(wage) ~ {RHS} | id + year"),
    (feols, "y ~ gr1 + gr2 + gr3 | id | x ~ z"),
    (fepois, f"visits ~ {RHS} | year"),
]


def test_singletons_are_not_counted(df):
    alone = strand_some_rows(df)
    model = feols(f"y ~ {RHS} | id", df)
    check(ap.ate_pct(model, "gr*"), model, counts(df, ~alone))
    model = feols(f"y ~ {RHS} | id", df, fixef_rm="none")
    check(ap.ate_pct(model, "gr*"), model, counts(df))


@pytest.mark.parametrize("options", [{}, {"lean": True}])
def test_separated_rows_are_not_counted(df, options):
    df.loc[df.id < 10, "visits"] *= 0
    model = fepois(f"visits ~ {RHS} | id", df, separation_check=["fe"], **options)
    result = ap.ate_pct(model, "gr*", data=df if options else None)
    check(result, model, counts(df, df.id >= 10))
    np.testing.assert_array_equal(result.sample, complete(df) & (df.id >= 10))


def test_a_group_with_only_zeros_has_no_log_effect(df):
    df["visits"] *= 1 - df.gr3
    with pytest.raises(ap.AtePctError, match="zero in every row of gr3"):
        ap.ate_pct(fepois(f"visits ~ {RHS}", df), "gr*")


@pytest.mark.parametrize(("regress", "formula"), MODELS)
@pytest.mark.parametrize("options", [{"lean": True}, {"store_data": False}])
@pytest.mark.parametrize("weights", [None, "w"])
def test_fits_without_their_data(df, regress, formula, options, weights):
    model = regress(formula, df, weights=weights, **options)
    with pytest.raises(ap.AtePctError, match=r"data=.*groupsize="):
        ap.ate_pct(model, "gr*")
    check(ap.ate_pct(model, "gr*", groupsize=[1, 2, 3]), model, [1, 2, 3])
    check(ap.ate_pct(model, "gr*", data=df), model, counts(df))
    row = df.index[complete(df) & (df.gr1 == 1)][0]
    for other in (panel(1), df.sort_index(), df.assign(gr1=df.gr1.mask(df.index == row, 0))):
        with pytest.raises(ap.AtePctError, match="not the table"):
            ap.ate_pct(model, "gr*", data=other)


def test_a_lean_fit_checks_the_outcome(df):
    model = feols(f"y ~ {RHS} | id", df, lean=True)
    with pytest.raises(ap.AtePctError, match="outcome differs"):
        ap.ate_pct(model, "gr*", data=df.assign(y=df.wage))


def test_a_change_that_the_fixed_effects_hide(df):
    df.loc[df.id == 0, GROUPS] = 0.0
    model = feols(f"y ~ {RHS} | id", df)
    with pytest.raises(ap.AtePctError, match="'gr1' differs"):
        ap.ate_pct(model, "gr*", data=df.assign(gr1=df.gr1.mask(df.id == 0, 1)))


@pytest.mark.parametrize("copy_data", [True, False])
def test_later_changes_to_the_data_do_not_count(df, copy_data):
    model, sizes = feols(f"y ~ {RHS} | id", df, copy_data=copy_data), counts(df)
    df.loc[:, "gr1"] = 0.0
    check(ap.ate_pct(model, "gr*"), model, sizes)


@pytest.mark.parametrize("kind", ["aweights", "fweights"])
def test_weights_leave_the_counts_alone(df, kind):
    model = feols(f"y ~ {RHS} | id", df, weights="w", weights_type=kind)
    result = ap.ate_pct(model, "gr*")
    check(result, model, counts(df))
    assert noted(result, "unweighted row counts")
    assert result.nobs == (df.w[complete(df)].sum() if kind == "fweights" else 340)


@pytest.mark.parametrize("lean", [False, True])
def test_split_samples(df, lean):
    df["old"] = (df.age > 40).astype(float).mask(df.age == 20)
    fits = feols(f"y ~ {RHS} | year", df, fsplit="old", lean=lean)
    with pytest.raises(ap.AtePctError, match="holds 3 fits"):
        ap.ate_pct(fits, "gr*")
    parts = (df.old.notna(), df.old == 0, df.old == 1)
    for model, rows in zip(fits.to_list(), parts, strict=True):
        result = ap.ate_pct(model, "gr*", where=df.w > 1, data=df)
        check(result, model, counts(df, rows & (df.w > 1)))
        np.testing.assert_array_equal(result.sample, complete(df) & rows)
        if not lean:
            check(ap.ate_pct(model, "gr*"), model, counts(df, rows))
            with pytest.raises(ap.AtePctError, match="whole table"):
                ap.ate_pct(model, "gr*", where=df.w > 1)


def test_each_of_several_estimations_has_its_own_sample(df):
    without, with_x = feols("y ~ gr1 + gr2 + gr3 + csw0(x, z) | id", df).to_list()[:2]
    check(ap.ate_pct(without, "gr*"), without, df.loc[df.y.notna(), GROUPS].sum())
    check(ap.ate_pct(with_x, "gr*"), with_x, counts(df))


@pytest.mark.parametrize(
    ("term", "varlist", "order"),
    [
        ("i(arm, ref=0)", "arm::*", [0, 1, 2]),
        ("i(site, d)", "site::*", [1, 0, 2]),
        ("C(arm)", "C(arm)*", [0, 1, 2]),
        pytest.param(
            "i(site, d, ref2=0)",
            "site::*",
            [1, 0, 2],
            marks=pytest.mark.skipif(
                np.lib.NumpyVersion(np.__version__) < "2.1.0", reason="pyfixest needs numpy 2.1"
            ),
        ),
        ("i(fine, ref=0, bin={3: [3, 4]})", "fine::*", [0, 1, 2]),
    ],
)
@pytest.mark.parametrize("regress", [feols, fepois])
def test_generated_dummies(df, regress, term, varlist, order):
    df["fine"] = df.arm + df.gr3.astype(int) * (df.age > 40)
    model = regress(f"{'y' if regress is feols else 'wage'} ~ {term} + x | id", df)
    spec = pickle.dumps(model._model_spec.second_stage.rhs.encoder_state)
    for data in (None, df):
        result = ap.ate_pct(model, varlist, data=data)
        check(result, model, counts(df)[order], list(result.cells["cell"]))
    assert pickle.dumps(model._model_spec.second_stage.rhs.encoder_state) == spec


def test_a_term_that_depends_on_dropped_rows(df):
    df["score"] = df.z.mask(~complete(df), 30)
    model = feols("y ~ x + I(d * (score > score.mean()))", df)
    with pytest.raises(ap.AtePctError, match="built again"):
        ap.ate_pct(model, "I(*")
    expected = (df.d * (df.score > df.score.mean()))[complete(df)].sum()
    assert ap.ate_pct(model, "I(*", data=df).r["N_T"] == expected


def test_a_series_mask_is_matched_by_position_with_a_note(df):
    model = feols(f"y ~ {RHS}", df)
    result = ap.ate_pct(model, "gr*", where=df.age > 40)
    check(result, model, counts(df, df.age > 40))
    assert noted(result, "by position")


@pytest.mark.parametrize("column", ["age", "x"])
def test_a_series_mask_in_another_order_than_the_fitted_table(df, column):
    df = df.reset_index(drop=True)
    shuffled = df.sample(frac=1, random_state=0)
    limit = df[column].median()
    sizes = counts(df, df[column] > limit)
    for fitted in (df, shuffled):
        model = feols(f"y ~ {RHS}", fitted)
        check(ap.ate_pct(model, "gr*", where=shuffled[column] > limit), model, sizes)
    with pytest.raises(ap.AtePctError, match="data="):
        ap.ate_pct(model, "gr*", where=df[column] > limit)
    check(ap.ate_pct(model, "gr*", where=df[column] > limit, data=shuffled), model, sizes)


def test_a_series_mask_whose_order_cannot_be_checked(df):
    model, mask = feols(f"y ~ {RHS}", df), (df.age > 40) & (df.w > 1)
    with pytest.raises(ap.AtePctError, match="index of its own"):
        ap.ate_pct(model, "gr*", where=mask)
    with pytest.warns(ap.AtePctWarning, match="by position"):
        ap.ate_pct(model, "gr*", where=mask.sort_index())
    check(ap.ate_pct(model, "gr*", where=mask, data=df), model, counts(df, mask))


@pytest.mark.parametrize("regress", [feols, fepois])
@pytest.mark.parametrize("effects", ["", "| id", "| id + year"])
def test_collinear_groups(df, regress, effects):
    df = df.assign(gr4=0.0, double=2 * df.x)
    outcome = "y" if regress is feols else "wage"
    for rhs, varlist, message in [
        (f"{RHS} + gr4", "gr*", "omitted gr4"),
        (f"d + {RHS}", "gr*", "omitted gr3"),
        (f"d + {RHS}", "gr1 gr2", "gr1, gr2 is not identified"),
        (f"{RHS} + d", "gr*", "gr1, gr2, gr3 is not identified"),
    ]:
        with pytest.raises(ap.AtePctError, match=message):
            ap.ate_pct(regress(f"{outcome} ~ {rhs} {effects}", df), varlist)
    model = regress(f"{outcome} ~ {RHS} + double {effects}", df)
    check(ap.ate_pct(model, "gr*"), model, counts(df))


def test_collinearity_in_a_lean_fit(df):
    model = feols(f"y ~ {RHS} + d | id", df, lean=True)
    with pytest.raises(ap.AtePctError, match="not identified"):
        ap.ate_pct(model, "gr*", data=df)
    with pytest.warns(ap.AtePctWarning, match="no telling"):
        ap.ate_pct(model, "gr*", groupsize=[1, 2, 3])


def test_an_absorbed_dummy_that_survives_demeaning():
    # A chain: each worker is seen at two neighbouring firms, so demeaning converges slowly.
    worker = np.repeat(np.arange(40), 4)
    df = pd.DataFrame({"worker": worker, "firm": worker + np.tile([0, 0, 1, 1], 40)})
    df["y"], df["x"] = np.random.default_rng(0).normal(size=(2, 160))
    df["g"] = 1.0 * (df.firm > 20) - 1.0 * (df.worker > 30)
    model = feols("y ~ x + g | worker + firm", df, collin_tol=1e-20)
    assert "g" in model.coef()
    with pytest.raises(ap.AtePctError, match="not identified"):
        ap.ate_pct(model, "g")


@pytest.mark.parametrize("lean", [False, True])
def test_a_miscounted_small_sample_factor_warns(df, lean):
    # A copy of the cluster column keeps pyfixest from pairing names and sizes at random.
    model = feols(f"y ~ {RHS} | id + year", df.assign(c=df.id), vcov={"CRV1": "c"}, lean=lean)
    model = copy.copy(model)
    model._clustervar = ["id"]
    assert model._df_k == 4 + 6
    check(ap.ate_pct(model, "gr*", data=df), model, counts(df))
    model._df_k = 4 + 60
    with pytest.warns(ap.AtePctWarning, match=r"K = 64 .* gives 10, .* \+9.35%"):
        ap.ate_pct(model, "gr*", data=df)


def test_event_study_estimators():
    df = ap.datasets.rollout(60)
    df = df.assign(y=np.log(df.sales), on=df.year >= df.cohort, cohort=df.cohort.fillna(0))
    df["g"] = (df.cohort * df.on).astype(int)
    model = quietly(pf.did2s, df, "y", "~ 0 | id + year", "~ i(g, ref=0)", "on", "id")
    result = ap.ate_pct(model, "g::*")
    check(result, model, df[df.on].groupby("g").size(), list(result.cells["cell"]))


def test_other_models_are_refused(df):
    df = df.dropna().assign(high=lambda rows: (rows.age > 40).astype(int))
    with pytest.raises(ap.AtePctError, match="not log points"):
        ap.ate_pct(quietly(pf.feglm, f"high ~ {RHS}", df, family="logit"), "gr*")
    with pytest.raises(ap.AtePctError, match="does not read"):
        ap.ate_pct(quietly(pf.quantreg, f"y ~ {RHS}", df), "gr*")
    with pytest.raises(ap.AtePctError, match="no coefficients"):
        ap.ate_pct(feols("y ~ 1 | id", df), "gr*")


def test_no_convergence_warns(df):
    with pytest.warns(ap.AtePctWarning, match="did not converge"):
        ap.ate_pct(fepois(f"visits ~ {RHS}", df, iwls_maxiter=1), "gr*")


def test_a_gaussian_feglm_gives_what_feols_does_or_is_refused(df):
    formula = f"y ~ {RHS} | id"
    positive, negative = (
        df.assign(y=2 * (df.y - df.y.min())),
        df.assign(y=df.y - df.y.quantile(0.8)),
    )

    def after_feglm(data, vcov):
        return ap.ate_pct(quietly(pf.feglm, formula, data, family="gaussian", vcov=vcov), "gr*")

    for vcov in ("hetero", {"CRV1": "id"}):
        expected = ap.ate_pct(quietly(pf.feols, formula, positive, vcov=vcov), "gr*")
        np.testing.assert_allclose(after_feglm(positive, vcov).se(), expected.se(), rtol=1e-6)
    with pytest.raises(ap.AtePctError, match=r"variance to be 1.*pf\.feols"):
        after_feglm(positive, "iid")
    with pytest.raises(ap.AtePctError, match=r"no separation.*pf\.feols"):
        after_feglm(negative, "hetero")
