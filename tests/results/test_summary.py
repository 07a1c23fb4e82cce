from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import ate_pct as ap
from ate_pct.replication import watersheds
from ate_pct.replication.sources import Locator
from ate_pct.tables.summary import summarise
from tests.design.support import BY_SITE, fit, staggered, stores, workers

DATA = workers()


def flat(text):
    return " ".join(str(text).split())


def test_the_summary_can_be_read_unaided():
    data = DATA.assign(age=DATA.age.mask(DATA.index < 3))
    result = fit(BY_SITE, data, cluster="firm", weights="w", inference="small-sample")
    text = flat(result.summary())
    for part in (
        BY_SITE,
        f"N = 597, {DATA.trained[3:].sum()} treated; 4 cells; weighted by w (aweights)",
        "small-sample; clustered by firm (40 clusters)",
        "Shares: among the treated; estimated",
        "3 missing age",
        *result.notes,
    ):
        assert part in text
    for estimand, row in result.tidy().drop(columns="df").iterrows():
        assert " ".join([estimand, *(f"{value:.4f}" for value in row)]) in text
    assert repr(result) == repr(result.summary()) == str(result.summary())
    assert max(map(len, repr(result).splitlines())) <= 100
    assert len(repr(result).splitlines()) <= 20 and result.engine not in text


def test_the_summary_leads_with_rho_c_and_not_with_the_push_of_noise():
    result = fit(BY_SITE, workers(80), inference="small-sample")
    cells, (low, high) = result.cells, result.confint().loc["rho_b"]
    rho_c = cells.share @ np.expm1(cells.tau - cells.se**2 / 2)
    answer = f"rho_c is {rho_c:.1%}, with a 95% interval from {low:.1%} to {high:.1%}."
    assert str(result).splitlines()[1].startswith(answer)
    assert f"rho_c {rho_c:.4f}" in flat(result) and "points" not in flat(result)
    assert list(result.coef().index) == list(result.tidy().index) == ["taubar", "rho_a", "rho_b"]


def test_each_level_shows_its_rho_c():
    by_site = fit(BY_SITE, DATA, inference="small-sample").aggregate("site")
    for row in by_site.bias_corrected().tidy().itertuples(index=False):
        assert f"{row[0]:.4f} ({row[1]:.4f}) {row[3]:.4f} {row[4]:.4f}" in flat(by_site)


def test_a_second_opinion_comes_first():
    described = fit(BY_SITE, DATA, inference="asymptotic").describe()
    lines = summarise(replace(described, second_opinion="The valid interval.")).splitlines()
    assert lines[1] == "The valid interval." and lines[2].startswith("rho_b is")


def test_under_covariates_it_says_what_is_left_out():
    text = flat(fit("log(wage) ~ effect(trained, covariates=[age])", DATA))
    assert "variation within cells is left out" in text and "is the same" not in text


def test_a_bare_outcome_is_taken_as_logs():
    assert "lny, taken to be in natural logs" in flat(fit("lny ~ effect(trained)", DATA))
    assert "natural logs" not in flat(fit(BY_SITE, DATA))


def test_the_header_names_borrowers_and_assumptions():
    described = fit(BY_SITE, DATA, cluster="firm").describe()
    facts = replace(described.facts, borrowed=tuple("abcde"), assumptions=("Rain falls evenly",))
    text = flat(summarise(replace(described, facts=facts)))
    assert "the variance of a, b, c and 2 more" in text and "Rain falls evenly." in text


@pytest.mark.parametrize(
    ("options", "part"),
    [
        ({"inference": "asymptotic"}, "asymptotic; heteroskedasticity-robust (HC1)"),
        ({"vcov": "iid"}, "asymptotic; classical"),
        (
            {"cluster": ["firm", "month"], "inference": "asymptotic"},
            "firm (40 clusters), month (30 clusters)",
        ),
        ({"shares": "fixed"}, "taken as known"),
        ({"shares": "clustered"}, "jointly with the effects"),
        ({"target": "untreated"}, "among the untreated"),
    ],
)
def test_the_summary_states_each_choice(options, part):
    assert part in flat(fit(BY_SITE, DATA, **options))


def test_staggered_summaries():
    result = fit(staggered(), stores(), cluster="id", inference="asymptotic")
    assert "15 cells, and 12 before treatment" in flat(result)
    assert "0.5% 99.5%" in flat(result.summary(alpha=0.01))
    assert "Reference: -1" in flat(result.aggregate("event"))
    assert "taken as known" in flat(result.aggregate("cohort"))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text_in_html():
    label = "<script>a & b</script>"
    data = DATA.assign(site=DATA.site.replace("east", label))
    data = data.rename(columns={"site": "<i>", "firm": "<u>"}).assign(twin=DATA.age)
    data = data.rename(columns={"twin": label})
    result = fit(f"lny ~ effect(trained, by=`<i>`) + age + `{label}`", data, cluster="<u>")
    assert any(label in note for note in result.notes)
    for shown in (result, result.summary(), result.aggregate("<i>")):
        page = Page(shown._repr_html_())
        assert "table" in page.tags and not page.tags & {"script", "i", "u"}
        assert all(text in page.text for text in (label, "<i>", "<u>", "rho_b"))


def test_a_long_model_with_every_remark_fits_20_lines(shared):
    towns = watersheds.load(Locator([shared / "data"], shared, "", False)).frame
    result = ap.fit(watersheds.FORMULA, towns)
    assert len(str(result).splitlines()) <= 20
    assert max(map(len, str(result.aggregate("event")).splitlines())) <= 100


def test_a_long_label_takes_a_line_of_its_own():
    label = "the plants along the northern coast"
    data = DATA.assign(site=DATA.site.replace("east", label))
    lines = str(fit(BY_SITE, data, inference="small-sample").aggregate("site")).splitlines()
    assert label in lines and max(map(len, lines)) <= 100
