"""staggered(): unit=, by=, anticipation=, ref="last" and bins=."""

import re

import numpy as np
import pandas as pd
import pytest

import ate_pct as ap
from tests.design.panels import formula, panel, true_rho, with_effect
from tests.design.support import assert_same, fit, fit_and_warnings, noted, refused, warning_of

PANEL = panel()
WAVES = panel([1, 4, 6, 8, 11, 13], (8, 11, np.nan))


def run(arguments, data, rest="| id + t", **options):
    """Without a warning."""
    result, warned = fit_and_warnings(formula(arguments, rest), data, cluster="id", **options)
    assert warned == []
    return result


def assert_true(result, data):
    used = data[result.sample]
    assert result.coef()["rho_b"] == pytest.approx(true_rho(used), abs=0.01)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t - 4,
        lambda t: (t + 117).astype("int8"),
        lambda t: pd.to_datetime((2000 + t).astype(str), format="%Y"),
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="Q"),
    ],
    ids=["plain", "start at 0", "int8", "dates", "periods"],
)
def test_a_unit_takes_its_first_treated_period_as_its_cohort(convert):
    data = PANEL.assign(t=convert(PANEL.t)).drop(columns="g").sample(frac=1, random_state=0)
    assert_same(run("d, t, unit=id", data), run("g, t", PANEL))


def test_rows_that_leave_the_sample_do_not_move_a_start():
    data = PANEL.assign(y=PANEL.y.mask((PANEL.t == PANEL.g) & (PANEL.id % 3 == 0)))
    wanted = (data.t != data.g) | (data.id % 3 != 1)
    found, expected = (fit(formula(a), data, subset=wanted) for a in ("d, t, unit=id", "g, t"))
    assert_same(found, expected)


def test_a_start_that_is_not_observed_is_warned_of():
    data = PANEL[(PANEL.id != 2) | (PANEL.t != 3)]
    assert "not observed in 1 unit, such as id=2" in warning_of(
        formula("d, t, unit=id"), data, cluster="id"
    )


def test_a_treatment_that_switches_off_names_a_unit():
    data = PANEL.assign(d=PANEL.d.mask((PANEL.id == 5) & (PANEL.t == 8), 0))
    refused("1 unit: id=5 has 1 at t=4 and 0 at t=8.*reversal=", formula("d, t, unit=id"), data)


def test_a_dummy_given_as_the_cohort_gets_the_call():
    refused(r"staggered\(d, t, unit=id\)", formula("d, t"), PANEL)


@pytest.mark.parametrize("never", [np.nan, 0, 9999])
@pytest.mark.parametrize("control", ["never", "notyet"])
def test_swapped_arguments(never, control):
    data, swapped = PANEL.fillna({"g": never}), f"t, g, control='{control}'"
    refused(r"swapped.*staggered\(g, t\)", formula(swapped), data)


@pytest.mark.parametrize("rest", ["| id + g + t", "+ C(g) | id + t", "+ C(id) | g + t"])
def test_cohort_effects_do_not_hide_a_changing_cohort(rest):
    data = PANEL.assign(g=PANEL.g.mask((PANEL.id == 3) & (PANEL.t > 6)))
    refused("changes within a unit.*id=3", formula(rest=rest), data)


def test_a_region_may_hold_several_cohorts():
    assert_true(run("g, t", PANEL.assign(region=PANEL.id % 6), "| region + g + t"), PANEL)


def test_subgroups_agree_with_a_regression_on_dummies():
    data = with_effect(panel(noise=0.2), 0.5 * PANEL.d * PANEL.f)
    result = fit(formula("g, t, by=f"), data, cluster="id", shares="fixed")
    event = data.t - data.g
    cell = (data.g * 1000 + event * 10 + data.f).where(event != -1)
    dummies = [pd.get_dummies(data.id), pd.get_dummies(data.t)]
    columns = np.column_stack([pd.get_dummies(cell), *dummies]).astype(float)
    tau = np.linalg.lstsq(columns, data.y, rcond=None)[0][: cell.nunique()]
    assert list(result.cells)[:3] == ["cohort", "event", "f"]
    np.testing.assert_allclose(result.cells.tau, tau, atol=1e-9)
    effects = cell.map(dict(zip(np.sort(cell.dropna().unique()), tau, strict=True)))
    expected = np.expm1(effects[data.d == 1]).groupby(data.f).mean()
    np.testing.assert_allclose(result.aggregate("f").coef().unstack().rho_b, expected)
    assert noted(result, "absorb f^t")


def test_periods_by_subgroup_give_the_separate_fits():
    data = PANEL.assign(y=PANEL.y + 0.1 * PANEL.f * PANEL.t)
    result = run("g, t, by=f", data, "| id + f^t")
    apart = [run("g, t", part).coef()["rho_b"] for _, part in data.groupby("f")]
    np.testing.assert_allclose(result.aggregate("f").coef().unstack().rho_b, apart)
    assert not noted(result, "share their period effects")


def test_a_gap_in_levels_between_subgroups_is_no_effect():
    data = PANEL.assign(y=PANEL.y + 2 * PANEL.f * (PANEL.g == 4))
    by_cohort, by_unit = (fit(formula("g, t, by=f", f"| {u} + t"), data) for u in ("g", "id"))
    np.testing.assert_allclose(by_cohort.cells.tau, by_unit.cells.tau, atol=1e-9)


def test_a_subgroup_needs_its_own_reference():
    data = PANEL[(PANEL.g != 6) | (PANEL.f == 0) | (PANEL.t > 5)]
    refused("cohort 6:f=1 are not identified", formula("g, t, by=f"), data)


@pytest.mark.parametrize("control", ["never", "notyet", "last"])
@pytest.mark.parametrize("cohorts", [(4, 6, 9, np.nan), (2, 4, 6, 11), (4, 6, 11, np.nan)])
def test_anticipation_is_never_a_comparison(control, cohorts):
    data = panel(cohorts=cohorts)
    data = with_effect(data, 0.5 * (data.t == data.g - 1))
    arguments = f"g, t, anticipation=1, control='{control}'"
    result = run(arguments, data)
    assert_true(result, data)
    np.testing.assert_allclose(result.cells.query("event == -1").tau, 0.5, atol=0.01)
    assert -2 not in set(result.cells.event)
    assert_true(ap.impute(formula(arguments), data), data)


@pytest.mark.parametrize(
    ("control", "cohorts"), [("last", (4, 6, 9)), ("never", (4, 6, 11, np.nan))]
)
def test_an_early_reference_names_the_comparison_that_may_react(control, cohorts):
    data, arguments = panel(cohorts=cohorts), f"g, t, ref=-3, control='{control}'"
    assert "add anticipation=2" in warning_of(formula(arguments), data, cluster="id")
    run(f"{arguments}, anticipation=2", data)


def test_an_early_reference_against_the_never_treated_is_sound():
    assert_true(run("g, t, ref=-3", PANEL), PANEL)


def test_irregular_waves_get_a_hint_that_works():
    refused('ref="last"', formula(), WAVES)
    result = run("g, t, ref='last'", WAVES)
    assert_true(result, WAVES)
    before = result.cells.query("event < 0").groupby("cohort").event.max()
    assert before.to_dict() == {8: -4, 11: -5}


def test_bins_that_move_the_estimate_give_both_figures():
    message = warning_of(formula("g, t, bins=[-1, 0]"), PANEL, cluster="id")
    binned, free = fit(formula("g, t, bins=[-1, 0]"), PANEL), fit(formula(), PANEL)
    figures = [*binned.coef()[["taubar", "rho_b"]], *free.coef()[["taubar", "rho_b"]]]
    assert re.findall(r"\d\.\d{4}", message) == [f"{figure:.4f}" for figure in figures]


def test_two_references_let_unit_trends_be_compared_with_no_bins_at_all():
    model = "y ~ staggered(g, t, ref=[-1, -2]{}) | id[t] + t"
    message = " ".join(fit(model.format(", bins=[-2, 0]"), PANEL, cluster="id").notes)
    taubar, _, rho_b = fit(model.format(""), PANEL).coef()
    assert f"against {taubar:.4f} and {rho_b:.4f} without." in message


@pytest.mark.parametrize("rest", ["| id + t", "| id[t] + t"])
def test_harmless_bins_only_say_what_they_assume(rest):
    data = panel(growth=0, noise=0.2, units=30)
    assert noted(run("g, t, ref=-2, bins=[-1, 0]", data, rest), "bins= assumes")


def test_a_code_that_marks_no_one_is_noted():
    assert noted(run("g, t, never=999", PANEL), "never= has no effect")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("g, t, anticipation=-1", "not a number of periods"),
        ("g, t, anticipation=True", "not a number of periods"),
        ("g, t, anticipation=1, ref=-1", "within anticipation=1"),
        ("g, t, anticipation=2, bins=[-4, 0]", r"bins=\[-4, -2, 0\]"),
        ("g, t, ref=-3, control='notyet'", "anticipation=2"),
        ("g, t, ref='first'", 'ref="last"'),
        ("g, t, by=g", "already differ"),
        ("g, t, by=event", "Rename"),
        ("g, t, unit=id", "remove unit="),
        ("d, t, unit=id, never=0", "Remove never="),
    ],
)
def test_refusals(arguments, message):
    refused(message, formula(arguments), PANEL)
