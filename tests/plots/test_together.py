"""Several results on one axis."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PolyCollection

import ate_pct as ap
from tests.plots.test_figures import bars, line, sales, ticks
from tests.plots.test_legibility import assert_legible


@pytest.fixture(scope="module")
def result():
    return sales()


@pytest.fixture(scope="module")
def studies(result):
    return {
        "Early": result.select(event=range(-3, 2)).aggregate("event"),
        "Late": result.select(event=range(-2, 4)).aggregate("event"),
    }


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_side_by_side(ax, studies):
    drawn = [each for each in ax.collections if isinstance(each, LineCollection)]
    for (label, study), intervals, side in zip(studies.items(), drawn, (-1, 1), strict=True):
        expected = study.tidy().xs("rho_b", level=1)
        at, values = line(ax, label).get_data()
        np.testing.assert_allclose(values, expected["Estimate"])
        assert all(0.05 < side * offset < 0.4 for offset in at - expected.index)
        ends = np.array(intervals.get_segments())[:, :, 1]
        np.testing.assert_allclose(ends, expected[["2.5%", "97.5%"]])
    assert ticks(ax.xaxis) == list(map(str, range(-3, 4)))
    assert line(ax, "Early").get_color() != line(ax, "Late").get_color()
    assert line(ax, "Early").get_marker() != line(ax, "Late").get_marker()
    assert legend(ax)[:3] == ["Early", "Late", "Reference period"] and not ax.texts
    assert_legible(ax)


def test_event_studies_side_by_side(studies):
    assert_side_by_side(ap.plot(studies), studies)


@pytest.mark.parametrize("given", [False, True])
def test_a_second_call_joins_the_first(studies, given):
    ax = plt.subplots()[1] if given else None
    for label, study in studies.items():
        ax = study.plot(ax, estimands="rho_b", label=label)
        ax.set_title(ax.get_title() or "Mine")
    assert_side_by_side(ax, studies)
    assert ax.get_title() == "Mine"
    ax.clear()
    assert "Early" not in legend(studies["Late"].plot(ax))


def test_subgroups_are_matched_by_name():
    data = ap.datasets.training(600)
    sites = ap.fit("log(wage) ~ effect(trained, by=site)", data)
    some = sites.select(site=["north", "west"]).aggregate("site")
    ax = ap.plot({"Some": some, "All": sites.aggregate("site")}, colors=["red", "blue"])
    rows = np.array(ticks(ax.yaxis))
    assert rows[np.round(line(ax, "Some").get_ydata()).astype(int)].tolist() == ["north", "west"]
    assert sorted(rows) == ["east", "north", "south", "west"]
    assert line(ax, "All").get_color() == "blue"


@pytest.mark.parametrize("early", [0, 1])
def test_leads_from_a_separate_regression_are_drawn_apart(early):
    study = sales(f', control="notyet", leads=2, anticipation={early}').aggregate("event")
    ax = study.plot(estimands="rho_b", band=True)
    (leads,) = [each for each in ax.lines if each.get_marker() == "P"]
    assert leads.get_xdata().tolist() == bars(ax)[:, 0, 0].tolist() == [-2 - early, -1 - early]
    (band,) = [each for each in ax.collections if isinstance(each, PolyCollection)]
    assert band.get_paths()[0].vertices[:, 0].min() == -early
    assert "Leads, from a separate regression" in legend(ax)


def test_sensitivity_to_pretrends(result):
    robust = result.pretrend_sensitivity(relative=[2, 0.5], alpha=0.1)
    ax = robust.plot()
    assert ticks(ax.xaxis) == ["Parallel trends", "0.5", "2"]
    expected = [result.confint(0.1).loc["rho_b"], *robust.confint().to_numpy()]
    np.testing.assert_allclose(bars(ax)[:, :, 1], expected)
    assert bars(ax)[:, 0, 0].tolist() == [0, 2, 1]
    assert legend(ax)[1:] == [
        "90% pointwise intervals",
        f"Breakdown value: M = {robust.breakdown():.3g}",
    ]
    both = {"Overall": robust, "First": result.pretrend_sensitivity(relative=1, event=0)}
    ax = ap.plot(both, footnote=True)
    assert ticks(ax.xaxis)[1:] == ["0.5", "1", "2"] and "Roth" in ax.texts[0].get_text()
    assert_legible(ax)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: ap.plot({}), "dict or a list"),
        (lambda r: ap.plot({"a": r.tidy()}), "dict or a list"),
        (lambda r: ap.plot({"a": r}), "Aggregate it"),
        (lambda r: ap.plot([r.aggregate("event"), r.aggregate("cohort")]), "same grouping"),
        (lambda r: ap.plot([r.aggregate("event")] * 2, colors=["red"]), "2 colours"),
        (lambda r: ap.plot(r.pretrend_sensitivity(smooth=0), band=True), "Leave out"),
    ],
)
def test_refusals_leave_no_empty_figure(result, call, message):
    with pytest.raises(ap.AtePctError, match=message):
        call(result)
    assert not plt.get_fignums()
