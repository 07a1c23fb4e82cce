"""A band misses more often than its levels do."""

import numpy as np
import pytest
from scipy import stats

import ate_pct as ap
from tests.inference.support import EVENT_STUDY, panel, said

PERIODS = 20


def events(treated, controls, **options):
    data = panel({PERIODS // 2: treated}, controls, PERIODS)
    return said(said(ap.fit, EVENT_STUDY, data, cluster="id", **options)[0].aggregate, "event")[0]


def band_covers(treated, controls):
    """For one cohort, whose effects are differences of mean changes from the base period."""
    random = np.random.default_rng(0)
    normal = random.normal(size=(20_000, PERIODS))
    critical = np.quantile(np.abs(normal[:, 1:] - normal[:, :1]).max(axis=1) / 2**0.5, 0.95)
    gap, variance = 0, 0
    for size in (treated, controls):
        errors = random.normal(size=(2_000, size, PERIODS))
        changes = errors[..., 1:] - errors[..., :1]
        gap, variance = changes.mean(axis=1) - gap, variance + changes.var(axis=1) / size
    units, rows = treated + controls, (treated + controls) * PERIODS
    factor = units / (units - 1) * (rows - 1) / (rows - 2 * PERIODS + 1)
    return np.mean((gap**2 < critical**2 * factor * variance).all(axis=1))


@pytest.mark.parametrize(("sizes", "short"), [((7, 40), True), ((10, 40), True), ((30, 30), False)])
def test_a_band_is_marked_where_it_covers_under_90_percent(sizes, short):
    assert (band_covers(*sizes) < 0.9) == short
    by_event = events(*sizes, inference="asymptotic")
    assert not any(row.too_short for row in by_event.describe().estimates)
    for each in (by_event, by_event.bias_corrected()):
        described, warnings = said(each.describe, joint=True)
        assert {row.too_short for row in described.estimates} == {short}
        assert ["band over 19 levels" in each for each in warnings] == [True] * short
    assert len(said(by_event.confint, joint=True)[1]) == short


def test_with_fewer_clusters_than_levels_a_small_sample_band_is_sidaks():
    by_event = events(3, 3)
    table, band = (
        each.xs("taubar", level="estimand")
        for each in (by_event.tidy(), by_event.confint(joint=True))
    )
    critical = stats.t.isf((1 - 0.95 ** (1 / 19)) / 2, table["df"])
    np.testing.assert_allclose(band.iloc[:, 1], table["Estimate"] + critical * table["Std. Error"])


def test_a_table_gives_rho_c_the_band_of_rho_b_and_says_that_stars_are_pointwise():
    by_event = events(40, 40, inference="asymptotic")
    corrected = by_event.bias_corrected()
    widths = np.diff(by_event.confint(joint=True).xs("rho_b", level="estimand"))
    np.testing.assert_allclose(np.diff(corrected.describe(joint=True).tidy().iloc[:, -2:]), widths)
    text = " ".join(str(ap.table([by_event, corrected], joint=True, stars=True)).split())
    assert "stars test each alone" in text
