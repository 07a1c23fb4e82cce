"""Measured on the drawn figure: nothing is clipped, covered or too small to see."""

from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from ate_pct.plots import plot_aggregate
from tests.plots.test_figures import sales, ticks

pytestmark = pytest.mark.filterwarnings(
    "ignore::ate_pct.AtePctWarning", "error:.*layout not applied", "error:Glyph"
)


def groups(levels, words, rows=12, **options):
    random = np.random.default_rng(levels)
    names = [f"{'Wholesale trade ' * words}{level}" for level in range(levels)]
    g = np.repeat(names, [4000, *[rows] * (levels - 1)])
    data = pd.DataFrame({"g": g, "d": np.arange(len(g)) % 2, "y": random.normal(size=len(g))})
    data.attrs["variable_labels"] = {"y": "log of " + "hourly pay " * words, "g": "Kind " * words}
    return ap.fit("y ~ effect(d, by=g)", data, **options)


def assert_legible(ax):
    figure = ax.figure
    figure.draw_without_rendering()
    rows = [label.get_window_extent() for label in ax.get_yticklabels()]
    texts = [ax.get_legend(), *ax.texts, *(a.xaxis.label for a in figure.axes), ax.yaxis.label]
    boxes = [text.get_window_extent() for text in texts]
    page = figure.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)
    assert all(box.x0 >= 0 for box in rows)
    assert not any(a.overlaps(b) for a, b in pairwise(rows))
    boxes.append(ax.bbox)
    assert all(box.padded(-0.5).count_overlaps(boxes) == 1 for box in boxes if box.width)
    assert ax.get_legend().get_frame_on() and ax.bbox.width > 0.25 * figure.bbox.width


@pytest.mark.parametrize(("levels", "words"), [(2, 1), (2, 30), (7, 4), (60, 1)])
def test_any_number_of_levels_and_any_label(levels, words):
    result = groups(levels, words)
    by_group, cells = result.aggregate("g").plot(), result.plot()
    assert_legible(by_group)
    assert_legible(cells)
    assert len(set(ticks(by_group.yaxis))) == levels
    assert cells.collections[-1].get_sizes().min() >= 16


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_on_the_users_axes(layout):
    for aggregate in (groups(60, 0).aggregate("g"), sales().aggregate("event")):
        ax = aggregate.plot(plt.subplots(layout=layout)[1], labels={"g": "Kind", "event": "Years"})
        assert_legible(ax)


def altered(aggregate, change, **fields):
    described = aggregate.describe()
    new = replace(described, estimates=tuple(map(change, described.estimates)), **fields)
    return SimpleNamespace(describe=lambda *_: new)


@pytest.mark.parametrize("band", [False, True])
def test_intervals_that_are_too_short_are_dashed_and_explained(band):
    by_cohort = altered(
        sales().aggregate("cohort"), lambda e: e._replace(too_short=e.level == 2015), doubt="Why."
    )
    ax = plot_aggregate(by_cohort, estimands="rho_b", band=band, footnote=True)
    (dashed,) = [each for each in ax.collections if each.get_linestyle()[0][1]]
    assert [segment[0, 0] for segment in dashed.get_segments()] == [1]
    assert ax.texts[0].get_text().endswith("† Why.")
    assert_legible(ax)
    assert not plot_aggregate(by_cohort, alpha=None, footnote=True).texts


def test_thin_rows_carry_a_dagger():
    result = groups(2, 0, rows=4, inference="asymptotic")
    for ax in (result.plot(footnote=True), result.aggregate("g").plot(footnote=True)):
        assert ["†" in text for text in ticks(ax.yaxis)] == [False, True]
        assert "small-sample" in "".join(ax.texts[0].get_text().split())


def test_the_note_names_small_sample_inference_borrowing_and_dropped_rows():
    data = ap.datasets.rollout(80)
    lone = data.id[data.cohort == 2017].iloc[0]
    data = data[(data.cohort != 2017) | (data.id == lone)].copy()
    data.loc[data.index[data.cohort.isna()][:3], "sales"] = np.nan
    formula = "log(sales) ~ staggered(cohort, year) | id + year"
    result = ap.fit(formula, data, cluster="id", inference="small-sample")
    for plot in (result.plot, result.aggregate("event").plot, result.under_normality([0, 1]).plot):
        assert not plot().texts
        ax = plot(labels={"id": "store"}, footnote=True)
        note = " ".join(ax.texts[0].get_text().split())
        assert "CR2 errors" in note and f"variance of store {lone} is borrowed" in note
        assert note.endswith("Rows dropped: 3 missing sales.")
        assert (
            plot(alpha=None, footnote=True).texts[0].get_text() == "Rows dropped: 3 missing sales."
        )
    assert_legible(result.aggregate("event").plot(footnote=True))


@pytest.mark.parametrize("end", [500, np.inf])
def test_a_vast_interval_does_not_flatten_the_rest(end):
    by_cohort = sales().aggregate("cohort")
    vast = altered(by_cohort, lambda e: e._replace(high=end) if e.level == 2017 else e)
    ax = plot_aggregate(vast, estimands="rho_b")
    low, high = ax.get_ylim()
    ends = by_cohort.tidy().xs("rho_b", level="estimand")
    least, most = ends["2.5%"].min(), ends["97.5%"].max()
    assert low < least and most < high and high - low < 1.2 * (most - least)
    assert [each.get_xydata().tolist() for each in ax.lines if each.get_marker() == "^"] == [
        [[2, high]]
    ]
    assert ax.get_legend().get_texts()[-1].get_text() == "Runs off the axis"


def test_labels_and_selection():
    labels = {"sales": "Log revenue", "cohort": "Year of launch", "cohort:2013": "Pilot"}
    ax = sales().aggregate("cohort").plot(labels=labels)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Year of launch", "Effect on revenue")
    assert ticks(ax.xaxis) == ["Pilot", "2015", "2017"]
    ax = sales().select(event=0).plot(labels=labels, footnote=True)
    assert ticks(ax.yaxis)[0].startswith("Pilot, 0") and "Only the cells" in ax.texts[0].get_text()
    with pytest.raises(ap.AtePctError, match="Did you mean 'sales'"):
        sales().plot(labels={"sale": "Revenue"})


def test_union_by_industry(shared):
    path = shared / "data" / "nlswork.dta"
    ax = ap.fit("ln_wage ~ effect(union, by=ind_code)", path, cluster="idcode").plot()
    assert_legible(ax)
    assert ax.get_xlabel() == "Effect on wage/GNP deflator"


@pytest.mark.parametrize("band", [False, True])
def test_intervals_that_are_all_unbounded_end_in_arrows(band):
    by_cohort = sales().aggregate("cohort")
    unbounded = altered(by_cohort, lambda e: e._replace(high=np.inf))
    ax = plot_aggregate(unbounded, estimands="rho_c", band=band)
    low, high = ax.get_ylim()
    assert -1 < low < min(by_cohort.describe().rho_c) <= max(by_cohort.describe().rho_c) < high < 2
    assert "Runs off the axis" in [text.get_text() for text in ax.get_legend().get_texts()]
