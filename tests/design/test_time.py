"""Time as people code it gives the results of consecutive years."""

from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ate_pct.design.time.periods import read_timing
from ate_pct.errors import AtePctError
from ate_pct.formula.spec import Staggered
from tests.design.support import (
    assert_same,
    fit,
    fit_and_warnings,
    noted,
    refused,
    staggered,
    stores,
)

PANEL = stores()
EXCEL, STATA = pd.Timestamp("1899-12-30"), pd.Timestamp("1960-01-01")


def run(data, options=""):
    return fit(staggered(options), data, cluster="id")


EXPECTED = run(PANEL)


def coded(times, cohorts=None):
    """The panel with its ten years replaced."""
    time, cohort = (dict(enumerate(each, 2010)) for each in (times, cohorts or times))
    return PANEL.assign(year=PANEL.year.map(time), cohort=PANEL.cohort.map(cohort))


def dates(start, step):
    return list(pd.date_range(start, periods=10, freq=step))


def written(days, form):
    return [day.strftime(form) for day in days]


def assert_as_years(result):
    assert list(result.cells.event) == list(EXPECTED.cells.event)
    for by in ("event", "cohort", "calendar"):
        assert_same(result.aggregate(by), EXPECTED.aggregate(by))


def timing_of(time, cohort):
    pairs = pd.DataFrame({"t": time}).merge(pd.DataFrame({"g": cohort}), how="cross")
    return pairs, read_timing(Staggered("g", "t"), pairs)


MONTHS, QUARTERS = dates("2019-10-01", "MS"), dates("2019-04-01", "QS")
WEEKS, HOLIDAYS = dates("2020-11-30", "7D"), ["2020-12-25", "2021-01-01"]
TRADING = dates("2020-12-21", pd.offsets.CustomBusinessDay(holidays=HOLIDAYS))
TWO_WAYS = {
    "qyyyy": [d.quarter * 10_000 + d.year for d in QUARTERS],
    "yyyyqq": [d.year * 100 + d.quarter for d in QUARTERS],
    "2020.04": [d.year + d.quarter / 100 for d in QUARTERS],
    "2020-4": [f"{d.year}-{d.quarter}" for d in QUARTERS],
    "yyyyh": [(2000 + k // 2) * 10 + k % 2 + 1 for k in range(10)],
    "2020.2": [f"{2000 + k // 2}.{k % 2 + 1}" for k in range(10)],
}
CODINGS = {
    "yyyymm": list(map(int, written(MONTHS, "%Y%m"))),
    "yyyymm by quarter": list(map(int, written(dates("2019-03-31", "QE"), "%Y%m"))),
    "yyyyq": [d.year * 10 + d.quarter for d in QUARTERS],
    "yyyyww with a week 53": list(map(int, written(WEEKS, "%G%V"))),
    "yyyyww with a week 0": list(map(int, written(dates("2018-11-30", "7D"), "%Y%W"))),
    "yyyym": [int(f"{d.year}{d.month}") for d in MONTHS],
    "200910": [year * 100 + (year + 1) % 100 for year in range(1995, 2005)],
    "20092010": [year * 10_001 + 1 for year in range(1995, 2005)],
    "0910": [year % 100 * 100 + (year + 1) % 100 for year in range(1995, 2005)],
    "2020-W00": written(dates("2018-11-30", "7D"), "%Y-W%W"),
    "yyyymmdd by month": list(map(int, written(dates("2019-10-31", "ME"), "%Y%m%d"))),
    "yyyymmdd by year": list(map(int, written(dates("2001-12-31", "YE"), "%Y%m%d"))),
    "yyyymmdd by trading day": list(map(int, written(TRADING, "%Y%m%d"))),
    **{
        form: list(map(int, written(dates("1999-08-31", "ME"), form)))
        for form in ("%y%m", "%y%m%d", "%m%Y", "%d%m%Y", "%m%d%Y")
    },
    "yymm like years": list(map(int, written(MONTHS, "%y%m"))),
    "yymmdd like yyyymm": list(map(int, written(MONTHS, "%y%m%d"))),
    "yyyyddd": list(map(int, written(WEEKS, "%Y%j"))),
    "fractions by quarter": [2000 + k / 4 for k in range(10)],
    "fractions by month": [np.float32(round(2000.5 + k / 12, 2)) for k in range(10)],
    "year.quarter": [d.year + d.quarter / 10 for d in QUARTERS],
    "year.month": [d.year + d.month / 100 for d in MONTHS],
    "Excel months": [(d - EXCEL).days for d in MONTHS],
    "Excel years": [(d - EXCEL).days for d in dates("2001-12-31", "YE")],
    "Stata days by quarter": [(d - STATA).days for d in QUARTERS],
    "2020Q4": [f"{d.year}Q{d.quarter}" for d in QUARTERS],
    "Q4 2020": [f"Q{d.quarter} {d.year}" for d in QUARTERS],
    "2020m3": [f"{d.year}m{d.month}" for d in MONTHS],
    **{form: written(MONTHS, form) for form in ("%Y-%m", "%m/%Y", "%b %Y", "%d%b%Y")},
    **{form: written(WEEKS, form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%G-W%V")},
    "2020h1": [f"{2000 + k // 2}h{k % 2 + 1}" for k in range(10)],
    "2009-10": [f"{year}-{(year + 1) % 100:02}" for year in range(2005, 2015)],
    "weeks": WEEKS,
    "fortnights": dates("2020-11-30", "14D"),
    "weeks with holidays": [d + pd.Timedelta(days=int(k in (2, 5))) for k, d in enumerate(WEEKS)],
    "days": dates("2020-02-24", "D"),
    "trading days": TRADING,
    "hours": dates("2020-02-24 20:00", "h"),
    "second Tuesdays": dates("2020-01-01", "WOM-2TUE"),
    "irregular waves": [WEEKS[0] + pd.Timedelta(days=40 * k + 3 * k * k) for k in range(10)],
}


@pytest.mark.parametrize("coding", CODINGS)
def test_every_coding_gives_the_results_of_years(coding):
    assert_as_years(run(coded(CODINGS[coding])))


@pytest.mark.parametrize("first", [1991, 1996, 1999])
def test_years_of_two_digits_across_2000(first):
    assert_as_years(run(coded([year % 100 for year in range(first, first + 10)])))


def test_a_code_whose_day_and_month_could_be_swapped():
    data = coded(list(map(int, written(MONTHS, "%d%m%Y"))))
    refused("day and month could be swapped", staggered(), data)
    for name in ("year", "cohort"):
        text = data[name].map("{:08.0f}".format)
        data[name] = pd.to_datetime(text, format="%d%m%Y", errors="coerce")
    assert_as_years(run(data))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Lima"])
def test_dates_in_two_time_zones(zone):
    local = [day.tz_localize(zone) for day in MONTHS]
    universal = [day.tz_convert("UTC") for day in local]
    assert_as_years(run(coded(local, universal)))
    assert_as_years(run(coded(universal, local)))
    for dtype in ("category", pd.ArrowDtype(pa.timestamp("us", "UTC"))):
        assert_as_years(run(coded(universal, local).astype({"year": dtype})))


def test_dates_whose_offset_changes_with_summer_time():
    days = [day.tz_localize("Europe/Rome").isoformat() for day in MONTHS]
    assert_as_years(run(coded(list(map(datetime.fromisoformat, days)))))


def test_a_categorical_of_date_objects():
    data = coded([day.date() for day in MONTHS])
    assert_as_years(run(data.astype({"year": "category", "cohort": "category"})))


def test_codes_come_back_as_they_were_written():
    result = run(coded(CODINGS["yyyymm"]))
    assert list(result.cells.cohort.unique()) == [202001, 202003, 202005]
    assert noted(result, "months coded yyyymm")
    assert run(coded(WEEKS)).cells.cohort[0] == pd.Period("2020-12-21")


@pytest.mark.parametrize(("code", "options"), [(0, ""), (999999, ""), (9999, "never=9999")])
def test_the_never_treated_among_codes(code, options):
    assert_as_years(run(coded(CODINGS["yyyymm"]).fillna({"cohort": code}), options))


def test_the_never_treated_among_text():
    data = coded(CODINGS["2020Q4"]).fillna({"cohort": "none"})
    refused("write never='none'", staggered(), data)
    assert_as_years(run(data, "never='none'"))


@pytest.mark.parametrize(
    "times",
    [
        range(1990, 2020),
        [1901, 1902, 1912, 2001, 2002],
        range(19995, 20030),
        range(201905, 201930),
        range(43831, 43900, 7),
        range(20000, 20400, 30),
        range(200001, 201001, 100),
        [20001, 20034, 20107, 20573],
        [10_000, 20_000, 30_000, 50_000],
        [0, 31, 60, 91],
        range(2001, 2013),
        range(1, 100),
        [0, 7, 14, 90, 97],
        [1, 2, 3, 4, 99],
        [99_990, 99_995, 100_001, 100_012],
    ],
    ids=str,
)
def test_years_and_counts_are_no_codes(times):
    pairs, timing = timing_of(list(times), [times[1], times[2]])
    assert (timing.time - timing.cohort == pairs.t - pairs.g).all()


def test_random_counts_are_no_codes():
    random = np.random.default_rng(0)
    for _ in range(300):
        start = random.choice([0, 1950, 17_000, 20_000, 43_000]) + random.integers(50)
        times = start + 1 + np.cumsum(random.integers(1, random.choice([3, 12, 90]), 6))
        if 17_000 < times[0] < 22_000 and np.isin(times % 10, [1, 2, 3, 4]).all():
            continue  # each is a year and a quarter as well
        pairs, timing = timing_of(times, times[2:4])
        assert (timing.time - timing.cohort == pairs.t - pairs.g).all(), times


@pytest.mark.parametrize("step", ["YS", "YE", "QS", "MS", "ME", "BMS", "7D", "B", "D", "WOM-2TUE"])
def test_a_row_is_treated_just_if_it_is_not_dated_before_the_treatment(step):
    random = np.random.default_rng(1)
    days = pd.date_range("2001-01-01", periods=14, freq=step).delete([4, 9])
    offsets = random.integers(-40, (days[-1] - days[0]).days + 40, 60)
    pairs, timing = timing_of(days, days[0] + pd.to_timedelta(offsets, "D"))
    assert ((timing.time >= timing.cohort) == (pairs.t >= pairs.g)).all()


@pytest.mark.parametrize("days", [MONTHS, WEEKS, dates("2001-01-01", "YS")], ids=["M", "W", "Y"])
def test_a_date_between_rows_starts_with_the_next(days):
    result = run(coded(days, [day - pd.Timedelta(days=3) for day in days]))
    assert_as_years(result)
    assert noted(result, "first row dated on or after")


def test_a_missing_week_still_counts():
    pairs, timing = timing_of(WEEKS[:4] + WEEKS[5:], WEEKS[3:6])
    assert (timing.time - timing.cohort == (pairs.t - pairs.g).dt.days / 7).all()


def test_a_period_holds_the_dates_within_it():
    days = [day + pd.Timedelta(days=14) for day in MONTHS]
    result = run(coded([day.to_period("M") for day in MONTHS], days))
    assert_as_years(result)
    assert noted(result, "period that holds it")


@pytest.mark.parametrize("formatted", ["year", "cohort"])
@pytest.mark.parametrize(
    ("form", "days", "counts"),
    [
        ("tm", MONTHS, range(717, 727)),
        ("tq", QUARTERS, range(237, 247)),
        ("td", WEEKS, range(22249, 22319, 7)),
    ],
    ids=["tm", "tq", "td"],
)
def test_a_stata_file_in_which_one_column_lacks_the_format(tmp_path, formatted, form, days, counts):
    data = coded(counts).assign(**{formatted: coded(days)[formatted]})
    data.to_stata(tmp_path / "panel.dta", write_index=False, convert_dates={formatted: form})
    result = run(tmp_path / "panel.dta")
    assert_as_years(result)
    assert noted(result, f"%{form}")


def test_years_beside_dates_of_the_1960s_are_not_taken_for_days():
    refused("not on one scale", staggered(), coded(dates("1961", "YS"), range(1961, 1971)))


def test_dates_that_differ_by_unit_are_refused_with_a_way_on():
    data = coded(dates("2010-06-01", "12MS"))
    data["year"] += pd.to_timedelta(data.id % 25, "D")
    refused(r'to_period\("Y"\)', staggered(), data)
    assert_as_years(run(data.assign(year=data.year.dt.to_period("Y"))))


def test_text_whose_order_is_open_is_refused():
    refused("in just one way", staggered(), coded(written(MONTHS, "%d/%m/%Y")))


@pytest.mark.parametrize("coding", CODINGS)
def test_times_can_be_ordered_by_reading_them_as_their_own_cohorts(coding):
    times = coded(CODINGS[coding]).year.iloc[:10]
    timing = read_timing(Staggered("g", "t"), pd.DataFrame({"g": times, "t": times}))
    assert (np.diff(timing.time) == 1).all() and (timing.cohort == timing.time).all()


def named(data, name):
    model = staggered('ref="last"').replace("year", name)
    return fit_and_warnings(model, data.rename(columns={"year": name}), cluster="id")


@pytest.mark.parametrize("codes", TWO_WAYS.values(), ids=TWO_WAYS)
def test_codes_that_read_two_ways_are_refused_whatever_their_name(codes):
    for name in ("t", "quarter", "month"):
        with pytest.raises(AtePctError, match=r"only the first few .* text such as 2020"):
            named(coded(codes), name)


def test_the_ways_on_from_codes_that_read_two_ways():
    # The first cohort starts in 202001, and is last seen in 202103.
    parts = [divmod(code, 100) for code in TWO_WAYS["yyyyqq"]]
    for times, last in (
        ([f"{year}q{part}" for year, part in parts], 6),
        ([f"{year}m{part}" for year, part in parts], 14),
        ([4 * year + part for year, part in parts], 6),
    ):
        for name in ("quarter", "month"):
            assert named(coded(times), name)[0].cells.event.max() == last


def test_a_cohort_in_a_later_month_shows_that_the_codes_are_months():
    data = coded(TWO_WAYS["yyyyqq"]).replace({"cohort": {202001: 201911}})
    result, warned = named(data, "t")
    assert (result.cells.event.max(), warned) == (16, [])


def test_a_negative_code_for_the_never_treated():
    data = PANEL.fillna({"cohort": -99})
    (message,) = fit_and_warnings(staggered("control='notyet'"), data, cluster="id")[1]
    assert "write never=-99" in message
    assert_as_years(run(data, "never=-99"))
    assert fit_and_warnings(staggered("control='notyet', never=inf"), data, cluster="id")[1] == []


@pytest.mark.parametrize(
    ("times", "blank", "code"),
    [
        (CODINGS["yyyymm"], 9999, "9999"),
        (CODINGS["Excel months"], 9999, "9999"),
        (MONTHS, STATA, "'1960-01-01'"),
        (written(MONTHS, "%Y-%m-%d"), "1900-01-01", "'1900-01-01'"),
    ],
    ids=["yyyymm", "Excel", "dates", "text"],
)
def test_a_code_for_the_never_treated_that_lies_before_all_times(times, blank, code):
    data = coded(times).fillna({"cohort": blank})
    (message,) = fit_and_warnings(staggered("control='notyet'"), data, cluster="id")[1]
    assert f"write never={code};" in message
    assert_as_years(run(data, f"never={code}"))
    assert fit_and_warnings(staggered("control='notyet', never=inf"), data, cluster="id")[1] == []


def test_a_never_date_spares_the_other_dates_of_its_year():
    data = coded(dates("2010", "YS")).fillna({"cohort": pd.Timestamp("2017-12-31")})
    assert_as_years(run(data, "never='2017-12-31'"))


def test_codes_for_quarters_beside_dates_are_not_months_or_days():
    assert_as_years(run(coded(QUARTERS, CODINGS["yyyyq"])))
    for pair in ((QUARTERS, TWO_WAYS["yyyyqq"]), (TWO_WAYS["yyyyqq"], QUARTERS)):
        refused("not on one scale", staggered(), coded(*pair))
    early = dates("2014-07-01", "QS")  # as days since 1960, 20152 is in 2015 too
    codes = [day.year * 10 + day.quarter for day in early]
    refused("not on one scale", staggered(), coded(early, codes))


def test_fiscal_periods_beside_text_are_refused():
    fiscal = [day.to_period("Q-MAR") for day in QUARTERS]
    refused("not on one scale", staggered(), coded(fiscal, list(map(str, fiscal))))


def test_anticipation_that_falls_between_two_waves():
    data = coded(range(2000, 2020, 2))
    (message,) = fit_and_warnings(staggered("anticipation=1"), data, cluster="id")[1]
    assert 'them: anticipation=2 and ref="last".' in message
    result, warned = fit_and_warnings(staggered('anticipation=2, ref="last"'), data, cluster="id")
    assert_same(result, run(PANEL, "anticipation=1"))
    assert not warned
    assert noted(run(data, "ref=[-1, -2]"), "No row is at event time -1,")
    assert not noted(run(PANEL, "ref=[-1, -2]"), "No row")


def test_the_anticipation_that_a_note_offers_reaches_the_row_before():
    halves = dates("2015-01-01", "6MS")
    data = coded(halves, [day - pd.Timedelta(days=10) for day in halves])
    assert noted(run(data, 'ref="last"'), "anticipation=2 keeps")
    assert_same(run(data, 'ref="last", anticipation=2'), run(PANEL, "anticipation=1"))


def test_days_in_several_seasons_have_a_way_on():
    days = [pd.Timestamp(2015 + k // 3, 7, 1 + k % 3) for k in range(10)]
    refused(r'to_period\("D"\)', staggered(), coded(days))
    assert_same(run(coded([day.to_period("D") for day in days]), 'ref="last"'), EXPECTED)


@pytest.mark.parametrize("step", ["BME", "BMS", "B"])
@pytest.mark.parametrize("origin", [EXCEL, STATA])
def test_serial_dates_of_working_days(step, origin):
    assert_as_years(run(coded([(day - origin).days for day in dates("2020-01-01", step)])))


@pytest.mark.parametrize("per_day", [86_400, 86_400_000])
def test_seconds_since_1970(per_day):
    days = [(day - pd.Timestamp("1970")).days for day in dates("2020-01-01", "MS")]
    assert_as_years(run(coded([per_day * day for day in days])))


def test_years_held_as_text():
    data = coded([str(year) for year in range(2010, 2020)])
    assert_as_years(run(data))
    assert_as_years(run(data.fillna({"cohort": "9999"}), "never='9999'"))
    with pytest.raises(ValueError, match="must be numeric"):
        run(coded([f"{month % 12 + 1:02}{19 + month // 12}" for month in range(8, 18)]))


def test_a_day_in_never_marks_its_month_if_it_is_no_cohorts():
    ends = dates("2010-01-31", "ME")
    data = coded(ends)
    marked = data.assign(cohort=data.cohort.fillna(pd.Timestamp("2010-10-31")))
    result, warned = fit_and_warnings(staggered("never='2010-10-01'"), marked, cluster="id")
    assert_as_years(result)
    assert "2010-10-31, of the same period" in " ".join(warned)


def test_scattered_codes_may_be_quarters_or_counts():
    data = coded([20011, 20023, 20042, 20054, 20071, 20083, 20102, 20114, 20131, 20143])
    for name in ("t", "quarter"):
        with pytest.raises(AtePctError, match="a plain count, or a year followed by a quarter"):
            named(data, name)
