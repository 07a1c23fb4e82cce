import lxml.html
import pytest

import ate_pct as ap
from tests.tables.test_layout import prose, rows


def test_a_column_per_model(known, staggered):
    table = ap.table({"Wage": known, "Sales": staggered}, layout="columns", stars=True)
    found = rows(table).set_index(["label", "statistic"])
    assert found.loc["rho_b", "Wage (1)"].tolist()[:3] == ["27.7", "9.4", "***"]
    assert found.loc["rho_b", "Sales (2)"].iloc[0] == f"{100 * staggered.coef()['rho_b']:.1f}"
    assert rows(table).query("statistic == ''").iloc[:, [1, 3, 4]].to_numpy().tolist() == [
        ["Fixed effects: id", "", "Yes"],
        ["Fixed effects: year", "", "Yes"],
        ["Errors", "Supplied", "Clustered"],
        ["Shares taken as known", "Yes", "No"],
        ["Clusters: id", "", "80"],
        ["N", "", "800"],
    ]


def test_levels_are_matched_by_name_and_kept_in_order(staggered):
    data = ap.datasets.rollout(80)
    other = ap.fit(
        "log(sales) ~ staggered(cohort, year, bins=[-1, 0, 1, 2]) | id + year", data, cluster="id"
    )
    models = [[fit, fit.aggregate("event")] for fit in (staggered, other)]
    table = ap.table(models, layout="columns", estimands="rho_b", leads=False, digits=6)
    found = rows(table).query("statistic == 'estimate x100' and panel == 'rho_b by event time'")
    assert found.label.tolist() == ["0 to 1", "0", "1", ">=2"]
    assert (found.iloc[:, 3:] != "").to_numpy().T.tolist() == [[1, 0, 0, 1], [0, 1, 1, 1]]
    expected = 100 * other.aggregate("event").coef()[1, "rho_b"]
    assert float(found.iloc[2, 4]) == pytest.approx(expected, abs=1e-6)


def test_a_note_on_one_panel_does_not_claim_the_column(staggered):
    model = [staggered, staggered.aggregate("cohort")]
    for models in ([model], [staggered, model]):
        assert "taken as known [By cohort]." in prose(ap.table(models, layout="columns"))


def test_equal_heads_span_their_columns(known):
    table = ap.table({"Men": {"a": known, "b": known}, "Women": {"b": known}}, layout="columns")
    assert " & \\multicolumn{2}{c}{Men} & Women \\\\\n\\cmidrule(lr){2-3}" in table.to_latex()
    heads = lxml.html.fromstring(table.to_html()).xpath("//thead//th")
    assert [(head.text, head.get("colspan")) for head in heads[:5]] == [
        ("Men", "2"),
        ("Women", "1"),
        ("a", "1"),
        ("b", "1"),
        ("b", "1"),
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: ap.table({"a": [r, r]}, layout="columns"), "twice"),
        (lambda r: ap.table({"a": []}, layout="columns"), "at least one"),
        (lambda r: ap.table([r, [r, 3]], layout="columns"), "not a int"),
        (lambda r: ap.table(r, layout="column"), "Did you mean 'columns'"),
        (lambda r: ap.table(r).to_latex(width=360), "Give inches"),
    ],
)
def test_refusals(known, call, message):
    with pytest.raises(ap.AtePctError, match=message):
        call(known)
