"""A small panel, one fit per library, and the paper's formulas written out by hand."""

import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from linearmodels.iv import AbsorbingLS
from packaging.version import Version

GROUPS = ["gr1", "gr2", "gr3"]
RHS = "x + gr1 + gr2 + gr3"


def panel(seed=0):
    """60 units over 6 years, shuffled. Rows with a missing x or y fall mostly in gr1."""
    random = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(360), 6)
    arm = random.choice(4, 360, p=[0.35, 0.35, 0.2, 0.1])
    x = random.normal(size=360)
    y = 1 + np.array([0, -0.3, 0.2, 0.7])[arm] + 0.2 * x + random.normal(0, 0.3, 360)
    df = pd.DataFrame({"id": unit, "year": year, "arm": arm, "x": x, "y": y})
    df = df.assign(
        **{name: (arm == g + 1).astype(float) for g, name in enumerate(GROUPS)},
        d=(arm > 0).astype(int),
        site=np.array(["a b", "T.1", "x:y"])[np.where(arm > 0, arm - 1, unit % 3)],
        wage=np.exp(y),
        visits=random.poisson(np.exp(y)),
        w=random.integers(1, 5, 360),
        z=x + random.normal(size=360),
        age=random.integers(20, 60, 360),
    )
    first = np.flatnonzero(arm == 1)
    df.loc[first[:12], "x"] = np.nan
    df.loc[first[12:20], ["y", "wage", "visits"]] = np.nan
    return df.sample(frac=1, random_state=seed)


def complete(df):
    return (df.x.notna() & df.y.notna()).to_numpy()


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments, **options)


def feols(*arguments, **options):
    return quietly(pf.feols, *arguments, **options)


def fepois(*arguments, **options):
    return quietly(pf.fepois, *arguments, **options)


def ols(formula, df, **options):
    return quietly(lambda: smf.ols(formula, df).fit(**options))


def indexed(df):
    return df.set_index(["id", "year"])


def panel_ols(formula, df, **options):
    return quietly(lambda: PanelOLS.from_formula(formula, indexed(df), **options).fit())


def skip_unless_iv_models_take(df):
    if Version(version("linearmodels")) < Version("7.1") and not complete(df).all():
        pytest.skip("before 7.1, linearmodels' IV2SLS and AbsorbingLS fail on missing values")


def absorbing(df, columns, **options):
    skip_unless_iv_models_take(df)
    options.setdefault("absorb", df[["id"]].astype("category"))
    return quietly(lambda: AbsorbingLS(df.y, df[columns], **options).fit())


def design(df):
    return sm.add_constant(df[["x", *GROUPS]])


FITS = {
    "feols": lambda df: feols(f"y ~ {RHS} | id", df),
    "feols-iv": lambda df: feols("y ~ gr1 + gr2 + gr3 | id | x ~ z", df),
    "fepois": lambda df: fepois(f"visits ~ {RHS} | year", df),
    "feglm": lambda df: quietly(
        pf.feglm, f"y ~ {RHS} | year", df, family="gaussian", vcov="hetero"
    ),
    "ols": lambda df: ols(f"np.log(wage) ~ {RHS}", df, cov_type="HC1"),
    "ols-frame": lambda df: sm.OLS(df.y, design(df), missing="drop").fit(),
    "glm": lambda df: smf.glm(f"visits ~ {RHS}", df, family=sm.families.Poisson()).fit(),
    "poisson": lambda df: smf.poisson(f"visits ~ {RHS}", df).fit(disp=0),
    "rlm": lambda df: smf.rlm(f"y ~ {RHS}", df).fit(),
    "panel": lambda df: panel_ols(f"y ~ {RHS} + EntityEffects", df),
    "iv2sls": lambda df: quietly(
        lambda: IV2SLS.from_formula("y ~ 1 + gr1 + gr2 + gr3 + [x ~ z]", df).fit()
    ),
    "absorbing": lambda df: absorbing(df, ["x", *GROUPS]),
}


def estimates(model, names=GROUPS):
    """The groups' coefficients and covariance, as the library reports them."""
    if hasattr(model, "coef"):
        coef = model.coef()
        cov = pd.DataFrame(model._vcov, coef.index, coef.index)
    else:
        coef, cov = model.params, model.cov_params() if hasattr(model, "bse") else model.cov
    return coef[names].to_numpy(), cov.loc[names, names].to_numpy()


def by_hand(tau, cov, sizes, known=False):
    tau, cov, sizes = (np.asarray(each, float) for each in (tau, cov, sizes))
    w = sizes / sizes.sum()
    share_cov = (np.diag(w) - np.outer(w, w)) / sizes.sum() * (not known)
    taubar, ratio = w @ tau, np.exp(tau)
    se = np.sqrt(w @ cov @ w + tau @ share_cov @ tau)
    se_b = np.sqrt((w * ratio) @ cov @ (w * ratio) + ratio @ share_cov @ ratio)
    return [taubar, np.exp(taubar) - 1, w @ ratio - 1], [se, np.exp(taubar) * se, se_b]


def check(result, model, sizes, names=GROUPS, known=False):
    coef, se = by_hand(*estimates(model, names), sizes, known)
    np.testing.assert_array_equal(result.cells["n"], sizes)
    np.testing.assert_allclose(result.coef(), coef, rtol=1e-10)
    np.testing.assert_allclose(result.se(), se, rtol=1e-10)


def strand_some_rows(df):
    """Give some rows units of their own. Returns all singletons, with the rows left behind."""
    df["id"] = df.id.mask((df.gr3 == 1) & (df.age > 40), 1000 + df.index)
    return df.id.map(df.id[complete(df)].value_counts()) == 1


def counts(df, rows=True):
    return df.loc[complete(df) & np.asarray(rows), GROUPS].sum().to_numpy()


def noted(result, text):
    return any(text in note for note in result.notes)
