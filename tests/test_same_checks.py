"""Each entry point warns of the same faults, wherever it has the facts."""

import dask.dataframe as dd
import numpy as np
import pyfixest as pf
import pytest

import ate_pct as ap
from ate_pct.stata import Stata


@pytest.fixture
def data():
    data = ap.datasets.training(200)[["wage", "trained"]]
    few = data.trained * (data.trained.cumsum() <= 3)
    return data.assign(lnw=np.log(data.wage), log10_wage=np.log10(data.wage), few=few)


ENTRY_POINTS = {
    "fit": lambda data, y, d: ap.fit(f"{y} ~ effect({d})", data),
    "dask": lambda data, y, d: ap.fit(f"{y} ~ effect({d})", dd.from_pandas(data, npartitions=2)),
    "ate_pct": lambda data, y, d: ap.ate_pct(pf.feols(f"{y} ~ {d}", data), d),
    "impute": lambda data, y, d: ap.impute(f"{y} ~ effect({d})", data),
    "do-file": lambda data, y, d: Stata(data).run(f"regress {y} {d}, robust\nate_pct {d}"),
}
FAULTS = {
    "looks like levels": ("wage", "trained"),
    "suggests log10": ("log10_wage", "trained"),
    "Thin cells": ("lnw", "few"),
}


@pytest.mark.parametrize(
    ("entry", "fault"),
    [(e, f) for e in ENTRY_POINTS for f in FAULTS if (e, f) != ("impute", "Thin cells")],
)
def test_a_fault_is_warned_of(data, entry, fault):
    with pytest.warns(ap.AtePctWarning, match=fault):
        ENTRY_POINTS[entry](data, *FAULTS[fault])


@pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")
@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_sound_analysis_is_not(data, entry):
    result = ENTRY_POINTS[entry](data, "lnw", "trained")
    assert not any(fault in str(result) for fault in FAULTS)


@pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")
@pytest.mark.parametrize("entry", [ap.fit, ap.impute])
def test_a_slash_between_numbers_is_not_taken_for_nesting_in_silence(entry):
    data, start = ap.datasets.training(400), "log(wage) ~ effect(trained) + "
    for quotient in ("age / firm", "log(age)/firm"):
        with pytest.warns(ap.AtePctWarning, match="not a ratio"):
            entry(start + quotient, data)
    for meant in ("I(age / (1 + firm))", "site / age", "age + age:firm"):
        entry(start + meant, data)


@pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")
@pytest.mark.parametrize("given", [lambda data: data, lambda data: dd.from_pandas(data, 2)])
def test_a_blank_treatment_counts_against_its_subgroup_and_all_rows(given):
    data = ap.datasets.training(800)

    def fit(blank):
        masked = data.assign(trained=data.trained.mask(blank))
        return ap.fit("log(wage) ~ effect(trained, by=site)", given(masked))

    west, old = data.site == "west", data.age > 30
    with pytest.warns(
        ap.AtePctWarning, match=f"{west.sum()} of the {west.sum()} rows of site=west"
    ):
        fit(west)
    with pytest.warns(ap.AtePctWarning, match=f"{old.sum()} of the 800 rows .* most of some arm"):
        fit(old)
    assert fit(data.index % 5 < 2).dropped == {"missing trained": 320}


@pytest.mark.filterwarnings("error::ate_pct.AtePctWarning")
def test_a_minus_that_removes_no_term_is_warned_of():
    data, start = ap.datasets.training(400), "log(wage) ~ effect(trained) + "
    with pytest.warns(ap.AtePctWarning, match="- firm is no subtraction"):
        ap.fit(start + "age - firm", data)
    for meant in ("I(age - firm)", "age * female - female", "age * female - age:female"):
        ap.fit(start + meant, data)
