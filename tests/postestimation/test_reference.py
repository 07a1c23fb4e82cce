"""Against the R package atepct, whose output is in ../shared/reference/atepct_r.json."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from linearmodels.iv import AbsorbingLS

import ate_pct as ap
from tests.postestimation.cases import RHS, design, feols, ols


def kind(robust):
    return {"cov_type": "HC1" if robust else "nonrobust"}


def debiased(robust):
    return {"cov_type": "robust" if robust else "unadjusted", "debiased": True}


EXAMPLE_FITS = {
    "pyfixest": lambda df, robust: feols(f"lny ~ {RHS}", df, vcov="HC1" if robust else "iid"),
    "formula": lambda df, robust: ols(f"lny ~ {RHS}", df, **kind(robust)),
    "frame": lambda df, robust: sm.OLS(df.lny, design(df)).fit(**kind(robust)),
    "wls": lambda df, robust: smf.wls(f"lny ~ {RHS}", df, weights=[2.0] * 100).fit(**kind(robust)),
    "iv2sls": lambda df, robust: IV2SLS.from_formula(f"lny ~ 1 + {RHS}", df).fit(
        **debiased(robust)
    ),
    "panel": lambda df, robust: PanelOLS.from_formula(
        f"lny ~ 1 + {RHS}", df.assign(t=1).set_index(["id", "t"])
    ).fit(**debiased(robust)),
    "absorbing": lambda df, robust: AbsorbingLS(df.lny, design(df)).fit(**debiased(robust)),
}


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference" / "atepct_r.json").read_text())


def agrees(result, expected):
    for found, key in ((result.coef(), "b"), (result.se(), "se")):
        np.testing.assert_allclose(found, pd.Series(expected[key])[found.index], rtol=1e-7)
    assert (result.r["N"], result.r["N_T"]) == (expected["N"], expected["N_T"])


@pytest.mark.parametrize("library", EXAMPLE_FITS)
@pytest.mark.parametrize("number", range(6))
def test_example(shared, reference, library, number):
    case = reference["example"]["cases"][number]
    df = pd.read_stata(shared / "data" / "ate_pct_example.dta").astype(float)
    model = EXAMPLE_FITS[library](df, "robust" in case["regression"])
    varlist, _, options = case["command"].removeprefix("ate_pct").partition(",")
    sizes = re.search(r"groupsize\((.*)\)", options)
    sizes = sizes and list(map(int, sizes[1].split()))
    agrees(ap.ate_pct(model, varlist, truew="truew" in options, groupsize=sizes), case["result"])


@pytest.fixture(scope="module")
def castle(shared):
    df = pd.read_stata(shared / "data" / "castle.dta")[["l_homicide", "sid", "year", "effyear"]]
    df = df.astype(float).astype({"sid": int, "year": int})
    event = df.year - df.effyear
    cells = df.assign(event=event)[["effyear", "event"]].dropna().drop_duplicates()
    dummies = {
        f"{'post' if e >= 0 else 'pre'}{abs(e):.0f}_{c:.0f}": (df.effyear == c) & (event == e)
        for c, e in cells.to_numpy()
        if e != -1
    }
    df = df.assign(state=df.sid).join(pd.DataFrame(dummies).astype(float))
    names = list(dummies)
    formula = f"l_homicide ~ {' + '.join(names)}"
    # fixest and reghdfe leave the states, which are the clusters, out of K.
    factor = 549 / (550 - len(names) - 11) * 50 / 49
    raw = {"cov_type": "clustered", "debiased": False}
    dummy = ols(
        f"{formula} + C(sid) + C(year)",
        df,
        cov_type="cluster",
        cov_kwds={"groups": df.sid, "use_correction": False},
    )
    within = PanelOLS.from_formula(
        f"{formula} + EntityEffects + TimeEffects", df.set_index(["sid", "year"])
    ).fit(cluster_entity=True, auto_df=False, count_effects=False, **raw)
    absorbed = AbsorbingLS(
        df.l_homicide, df[names], absorb=df[["sid", "year"]].astype("category")
    ).fit(clusters=df.sid, **raw)
    return {
        "pyfixest": (feols(f"{formula} | sid + year", df, vcov={"CRV1": "state"}), None),
        "statsmodels": (dummy, dummy.cov_params() * factor),
        "panel": (within, within.cov * factor),
        "absorbing": (absorbed, absorbed.cov * factor),
    }


@pytest.mark.parametrize("library", ["pyfixest", "statsmodels", "panel", "absorbing"])
@pytest.mark.parametrize(
    ("case", "varlist"),
    [
        ("all_iid", "post*"),
        ("all_fixed", "post*"),
        ("event_1_iid", "post1_*"),
        ("event_minus2_iid", "pre2_*"),
    ],
)
def test_castle(reference, castle, library, case, varlist):
    warnings.filterwarnings(
        "ignore", "No residual shows|The asymptotic intervals"
    )  # some cohorts are one state
    model, vcov = castle[library]
    result = ap.ate_pct(model, varlist, truew="fixed" in case, vcov=vcov)
    agrees(result, reference["castle"]["cases"][case])
