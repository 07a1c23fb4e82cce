import maketables
import numpy as np
import pyfixest as pf

import ate_pct as ap


def test_results_sit_beside_a_pyfixest_fit():
    data = ap.datasets.training(600).assign(lnw=lambda data: np.log(data.wage))
    pooled = pf.feols("lnw ~ trained | female", data, vcov={"CRV1": "firm"})
    result = ap.fit("lnw ~ effect(trained) | female", data, cluster="firm", inference="asymptotic")
    stats = ["N", "se_type", "n_clusters"]
    found = maketables.ETable([pooled, result], coef_fmt="b:.4f (se:.4f)", model_stats=stats).df
    # With one cell, taubar is the regression's coefficient.
    assert found.loc[("coef", "taubar")].iloc[1] == found.loc[("coef", "trained")].iloc[0] != ""
    for block in ("fe", "stats"):
        assert found.loc[block].iloc[:, 0].tolist() == found.loc[block].iloc[:, 1].tolist()
    assert set(found.columns.get_level_values(0)) == {"lnw"}


def test_every_kind_of_estimate_names_its_rows():
    result = ap.fit("log(wage) ~ effect(trained, by=site)", ap.datasets.training(600))
    supplied = ap.from_estimates([0.1], [[0.01]], shares=[1])
    models = [result.aggregate("site"), result.bias_corrected(), result.under_normality([0, 1])]
    found = maketables.ETable([*models, supplied], coef_fmt="b:.2f").df.loc["coef"]
    assert {"rho_b, west", "rho_c, west", "rho_c", "rho_b_plus, r = 1"} <= set(found.index)
    assert found.loc["taubar"].tolist() == ["", "", "", "0.10"]
