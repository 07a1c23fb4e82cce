"""staggered(): who is a control, what a period is, and what is refused."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from tests.brute_force import assert_agrees, event_study
from tests.design.support import assert_same, both_engines, fit, noted, refused, staggered, stores

PANEL = stores()
NEVER = PANEL.cohort.isna()


def run(data, options=""):
    return fit(staggered(options), data, cluster="id")


def counted_from(year):
    return PANEL.assign(year=PANEL.year - year, cohort=PANEL.cohort - year)


@pytest.mark.parametrize(
    ("code", "options", "note"),
    [
        (np.inf, "", None),
        (0, "", "Cohort 0 is read as never treated"),
        (2030, "", "after the last period: cohort 2030"),
        (-1, "never=-1", None),
        (9999, "never=[-1, 9999]", None),
    ],
)
def test_codes_for_the_never_treated(code, options, note):
    result, expected = run(PANEL.fillna({"cohort": code}), options), run(PANEL)
    assert_same(result, expected)
    assert noted(result, note) if note else result.notes == expected.notes


@pytest.mark.parametrize("cohort", [2009, 2010])
def test_the_always_treated_are_dropped_and_never_controls(cohort):
    early = PANEL.id <= 5
    result = run(PANEL.assign(cohort=PANEL.cohort.mask(early, cohort)))
    assert result.dropped == {"always treated": 50}
    assert noted(result, f"Dropped cohort {cohort}")
    assert_same(result, run(PANEL[~early]))


def test_cohort_zero_within_the_periods_must_be_explained():
    refused("never=0.*never=inf", staggered(), counted_from(2015))
    assert_same(run(counted_from(2015), "never=inf"), run(PANEL))
    assert_same(run(counted_from(2014).fillna(0), "never=0"), run(PANEL))


def test_never_inf_makes_zero_a_cohort_outside_the_periods_too():
    later = PANEL.year > 2013
    assert_same(run(counted_from(2013)[later], "never=inf"), run(PANEL[later]))


@pytest.mark.parametrize(
    "terms", ["staggered(cohort, year) + x | id + year", "x + staggered(cohort, year) | year + id"]
)
def test_without_never_treated_units_the_error_names_both_remedies(terms):
    refused('no never-treated.*"notyet".*"last"', f"log(sales) ~ {terms}", PANEL[~NEVER])


def test_checks_run_on_the_final_sample():
    data = PANEL.assign(x=PANEL.x.mask(NEVER))
    refused(f"no never-treated.*{NEVER.sum()} missing x", staggered(), data)


def test_the_last_cohort_replaces_the_never_treated():
    result = run(PANEL, "control='last'")
    assert_same(result, run(PANEL[~NEVER], "control='last'"))
    assert list(result.dropped.values()) == [NEVER.sum(), (~NEVER & (PANEL.year >= 2017)).sum()]
    assert noted(result, "controls are cohort 2017") and noted(result, "periods from 2017 on")


def test_a_unit_with_only_treated_rows_is_kept_and_counted():
    unit = PANEL.id[PANEL.cohort == 2013].iloc[0]
    data = PANEL[(PANEL.id != unit) | (PANEL.year >= 2013)]
    result = run(data)
    assert noted(result, "1 unit (id) with post-treatment rows only")
    assert_agrees(result, event_study(data).average(data.year >= data.cohort))


@pytest.mark.parametrize("options", ["", "control='notyet'"])
def test_a_cohort_with_only_treated_rows_is_refused(options):
    data = PANEL[(PANEL.cohort != 2015) | (PANEL.year >= 2015)]
    refused("cohort 2015 are not identified.*only post-treatment", staggered(options), data)


def test_a_missing_reference_period_is_refused_with_another_on_offer():
    refused('cohort 2015 .*ref="last"', staggered(), PANEL[PANEL.year != 2014])


@both_engines
def test_unit_trends_with_every_lead_are_not_identified(engine):
    formula = staggered(effects="id[year] + year")
    refused('Not identified: cohort=2013.*bins=.*control="notyet"', formula, PANEL, engine=engine)


@both_engines
def test_a_period_without_comparison_rows_names_its_cells(engine):
    cells = "cohort=2013:event=6, cohort=2015:event=4, cohort=2017:event=2"
    data = PANEL[~NEVER | (PANEL.year < 2019)]
    refused(rf"Not identified: {cells}\. ", staggered(), data, engine=engine)


@pytest.mark.parametrize("other", [2014, 2001, np.nan])
def test_a_cohort_that_changes_within_a_unit(other):
    row = PANEL.index[~NEVER][0]
    data = PANEL.assign(cohort=PANEL.cohort.mask(PANEL.index == row, other))
    refused(f"changes within a unit.*id={PANEL.id[row]}", staggered(), data)


def dated(convert):
    """The panel with its years 2010, 2011, ... replaced by convert(0), convert(1), ..."""
    periods = {2010 + step: convert(step) for step in range(10)}
    return PANEL.assign(year=PANEL.year.map(periods), cohort=PANEL.cohort.map(periods))


YEARLY = dated(lambda step: pd.Timestamp(2010 + step, 1, 1))
CALENDARS = {
    "years": YEARLY,
    "categorical": YEARLY.astype({"year": "category", "cohort": "category"}),
    "arrow": YEARLY.convert_dtypes(dtype_backend="pyarrow"),
    "dates": dated(lambda step: date(2010 + step, 7, 1)),
    "zoned": dated(lambda step: pd.Timestamp(2010 + step, 12, 31, tz="UTC")),
    "quarter ends": dated(lambda step: (pd.Period("2000Q2") + step).end_time.normalize()),
    "months": dated(lambda step: (pd.Period("1969-08") + step).start_time),
    "quarterly periods": dated(lambda step: pd.Period("2000Q2") + step),
    "weekly periods": dated(lambda step: pd.Period("2000-12-04", "W") + step),
    "small integers": dated(lambda step: 118 + step).fillna(0).astype({"year": "int8"}),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_dates_and_periods_count_as_whole_numbers(calendar):
    result, expected = run(CALENDARS[calendar]), run(PANEL)
    for by in ("event", "cohort", "calendar"):
        assert_same(result.aggregate(by), expected.aggregate(by))
    assert list(result.cells.event) == list(expected.cells.event)


def test_dated_cohorts_come_back_as_periods():
    result = run(CALENDARS["months"], "never='1970-03-01'")
    assert list(result.cells.cohort.unique()) == [pd.Period("1969-11"), pd.Period("1970-01")]


def test_a_row_dated_before_the_treatment_date_is_untreated():
    result = run(YEARLY.assign(cohort=YEARLY.cohort + pd.Timedelta(days=100)))
    assert_same(result, run(PANEL.assign(cohort=PANEL.cohort + 1)))


def test_months_coded_as_numbers_get_a_note():
    data = dated(lambda step: int((pd.Period("2000-11") + step).strftime("%Y%m")))
    assert noted(run(data), "steps of 1 to 89")


@pytest.mark.parametrize(
    ("message", "data", "options"),
    [
        ("not on one scale", PANEL.assign(year=YEARLY.year), ""),
        ("not on one scale", PANEL.assign(cohort=YEARLY.cohort), ""),
        ("must be numeric", dated("wave {}".format), ""),
        ("must be numbers", PANEL, "never='no'"),
        ("must be a date", YEARLY, "never=0"),
        ("first treated period", PANEL.assign(cohort=~NEVER), ""),
        ("first treated period", PANEL.assign(cohort=np.nan), ""),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(message, data, options):
    refused(message, staggered(options), data)
