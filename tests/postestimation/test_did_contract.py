"""What ate_pct/postestimation/libraries/did_fit.py relies on in diff-diff's and csdid's members."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ate_pct as ap
from tests.postestimation.test_from_did import COLUMNS, DATA, ROWS, csdid, diff_diff

UNITS = DATA.groupby("id").first()
WIDE = DATA.pivot(index="id", columns="t", values="lny")


def influence_on_cohort_3_at_4():
    change = WIDE[4] - WIDE[2]
    treated, control = (
        (c - c.mean()) / len(c) for c in (change[UNITS.cohort == g] for g in (3, 0))
    )
    return treated.sub(control, fill_value=0).reindex(UNITS.index, fill_value=0)


def test_diff_diff_keeps_units_in_the_order_of_their_ids():
    kit = diff_diff(DATA, COLUMNS, cluster="state")._aggregation_kit
    assert_array_equal(kit.bookkeeping["unit_cohorts"], UNITS.cohort)
    design = kit.bookkeeping["resolved_survey_unit"]
    assert len(set(zip(design.psu, UNITS.state, strict=True))) == UNITS.state.nunique()
    assert design.strata is design.fpc is design.replicate_weights is None
    cell, found = kit.influence[3, 4], np.zeros(len(UNITS))
    found[cell["treated_idx"]], found[cell["control_idx"]] = (
        cell["treated_inf"],
        cell["control_inf"],
    )
    assert_allclose(found, influence_on_cohort_3_at_4(), atol=1e-12)
    weights = diff_diff(DATA, COLUMNS, weights="w")._aggregation_kit.bookkeeping["survey_weights"]
    assert_allclose(weights / weights.mean(), UNITS.w / UNITS.w.mean())


def test_diff_diff_lists_a_cells_own_period_first_in_cross_sections():
    fit = diff_diff(ROWS, COLUMNS, panel=False)
    for side in ("treated", "control"):
        periods = ROWS.t.to_numpy()[fit._aggregation_kit.influence[3, 4][f"{side}_idx"]]
        own, base = np.split(periods, [fit.group_time_effects[3, 4][f"n_{side}"]])
        assert (set(own), set(base)) == ({4}, {2})


def test_csdid_keeps_units_in_the_order_of_its_data():
    fit = csdid(DATA, COLUMNS).MP
    at = list(zip(fit["group"], fit["t"], strict=True)).index((3, 4))
    expected = influence_on_cohort_3_at_4()[fit["DIDparams"]["data"].id.unique()]
    assert_allclose(fit["inffunc"]["inffunc"][:, at] / fit["n"], expected, atol=1e-12)


def test_a_version_that_lacks_a_member_is_refused():
    fit = diff_diff(DATA, COLUMNS)
    del fit._aggregation_kit.bookkeeping["unit_cohorts"]
    with pytest.raises(ap.AtePctError, match=r"diff-diff \d.*unit_cohorts"):
        ap.from_did(fit)


def test_influences_on_another_scale_are_refused():
    fit = diff_diff(DATA, COLUMNS)
    fit._aggregation_kit.influence[3, 4]["treated_inf"] *= 200
    with pytest.raises(ap.AtePctError, match="average's error"):
        ap.from_did(fit)
