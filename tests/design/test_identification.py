"""A refusal for want of identification names the collinear columns, and nothing else."""

import numpy as np
import pytest

import ate_pct as ap
from tests.design.support import fit, stores

PANEL = stores(120).assign(age=lambda d: d.id % 17 + d.year - 1990)
NEVER = ~PANEL.cohort.isin([2013, 2015, 2017])


def refusal(formula, data, **options):
    with pytest.raises(ap.AtePctError, match="Not identified") as caught:
        fit(formula, data, cluster="id", **options)
    return str(caught.value)


def test_a_covariate_that_rises_with_time_is_named():
    said = refusal("log(sales) ~ staggered(cohort, year, covariates=[age]) + x | id + year", PANEL)
    assert "slopes on age" in said
    assert not any(word in said for word in ("trends", "bins=", " x", "comparison row is"))


def test_a_control_that_copies_a_cell_is_named():
    data = PANEL.assign(copy=1.0 * ((PANEL.cohort == 2013) & (PANEL.year == 2011)), twin=PANEL.x)
    said = refusal("log(sales) ~ staggered(cohort, year) + x + twin + copy | id + year", data)
    assert "cohort=2013:event=-2. The cell is collinear with copy" in said
    assert "twin" not in said and "trends" not in said


def test_a_period_whose_comparison_rows_are_all_zero_is_named():
    data = PANEL.assign(count=np.where(NEVER & (PANEL.year == 2018), 0, PANEL.sales))
    said = refusal("count ~ staggered(cohort, year) | id + year", data, family="poisson")
    assert "No comparison row is left in year=2018" in said and "separated" in said
    assert "trends" not in said
