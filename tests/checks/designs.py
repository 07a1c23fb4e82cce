"""Designs that users write, sound and mistaken, and what each must draw from the checks."""

import warnings
from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyfixest as pf

import ate_pct as ap
from ate_pct.stata import Stata

TIMING, PRODUCT = "use treated rows as comparisons", "built from the treatment"
SPELLING, ROUNDED, CASE = "in two ways", "floats too long", "upper and lower case"
LOSS, LEVELS = "rows that are left make another comparison", "looks like levels"
FAULTS = (TIMING, PRODUCT, SPELLING, ROUNDED)  # refused by a formula's fit
DOUBTS = (CASE, LOSS, LEVELS)  # warned of everywhere


def panel(seed=0):
    """36 units in 8 periods, with two rows in each: one of them eligible."""
    random = np.random.default_rng(seed)
    levels = [range(36), range(8), range(2)]
    data = pd.MultiIndex.from_product(levels, names=["unit", "year", "elig"]).to_frame(index=False)
    unit, year, rows = data.unit, data.year, len(data)
    start = np.array([3, 5, np.inf])[unit % 3]
    ever, post, roll = (unit % 3 < 2) * 1, (year >= 4) * 1, (year >= start) * 1
    coin, age = random.integers(2, size=rows), random.uniform(20, 60, rows)
    female, score = random.integers(2, size=rows), random.uniform(-1, 1, rows)
    text = "u" + unit.astype(str)
    columns = {
        "lny": random.normal(2, 0.3, rows),
        "pay": random.lognormal(7, 1, rows),
        "region": unit % 2,
        "ever": ever,
        "post": post,
        "age": age,
        "female": female,
        "score": score,
        # Treatments, by their timing.
        "coin": coin,
        "did": ever * post,
        "roll": roll,
        "window": ever * year.between(3, 5),
        "ends": ever * (year >= 1) * (year < start),
        "spells": year.between(start, start + 2) * 1,
        "switch": random.integers(2, size=(36, 8))[unit, year],
        "always": (ever * post) | (unit == 2),
        "triple": ever * post * data.elig,
        "rolltriple": roll * data.elig,
        "stacked": ever * (year >= 3 + 2 * (unit % 2)),
        "early": roll * (start == 3),
        "late": roll * (start == 5),
        "first": (year == start) * 1,
        "later": (year > start) * 1,
        "didfirst": ever * (year == 4),
        "didlater": ever * (year > 4),
        "lead": ever * (year == 2),
        "above": (score > 0) * 1,
        "women": coin * female,
        # Controls.
        "product": coin * age,
        "mirror": (1 - coin) * age,
        "signed": (2 * coin - 1) * age,
        "shifted": coin * age + 7,
        "centred": coin * (age - age[coin == 1].mean()),
        "didage": ever * post * age,
        "postage": post * age,
        "right": np.maximum(score, 0),
        "otherarm": (1 - coin) * female,
        "line": 2 * age + 1,
        "patchy": np.where((coin == 1) & (age > 30), np.nan, age),
        "gappy": np.where(random.random(rows) < 0.2, np.nan, age),
        # Ids.
        "padded": text.where(year < 4, text + " "),
        "decimal": unit.astype(str).where(year < 4, unit.astype(str) + ".0"),
        "cased": text.where(year < 4, text.str.upper()),
        "longid": unit * 4096 + 1e17,
        **{f"yr{each}": (year == each) * 1 for each in range(1, 8)},
    }
    return pd.concat([data, pd.DataFrame(columns)], axis=1)


@dataclass(frozen=True)
class Case:
    groups: str
    controls: str = ""
    effects: str = ""
    draws: str | None = None
    outcome: str = "lny"

    def renamed(self, names):
        def rename(text):
            terms = ("^".join(names[name] for name in term.split("^")) for term in text.split())
            return " ".join(terms)

        parts = map(rename, (self.groups, self.controls, self.effects))
        return Case(*parts, self.draws, names[self.outcome])

    def formula(self, term):
        right = " + ".join([term, *self.controls.split()])
        effects = " + ".join(self.effects.split())
        return f"{self.outcome} ~ {right}" + (f" | {effects}" if effects else "")


TWO_WAY, YEARS = "unit year", "yr1 yr2 yr3 yr4 yr5 yr6 yr7"
CASES = {
    "an experiment": Case("coin", "age female"),
    "an experiment in a panel": Case("coin", "", TWO_WAY),
    "a 2x2": Case("did", "ever post"),
    "one start": Case("did", "", TWO_WAY),
    "one window": Case("window", "", TWO_WAY),
    "an event study of one start": Case("didfirst didlater", "lead", TWO_WAY),
    "a triple difference": Case("triple", "", "unit^elig year^elig unit^year"),
    "a stacked design": Case("stacked", "", "unit region^year"),
    "a rollout": Case("roll", "", TWO_WAY, TIMING),
    "a rollout with periods by region": Case("roll", "", "unit region^year", TIMING),
    "a rollout behind stored dummies": Case("roll", YEARS, "unit", TIMING),
    "stored dummies beside another dummy": Case("roll", f"lead {YEARS}", "unit", TIMING),
    "one start behind stored dummies": Case("did", YEARS, "unit"),
    "a dummy per cohort": Case("early late", "", TWO_WAY, TIMING),
    "dummies by event time": Case("first later", "", TWO_WAY, TIMING),
    "several ends": Case("ends", "", TWO_WAY, TIMING),
    "overlapping spells": Case("spells", "", TWO_WAY, TIMING),
    "irregular switching": Case("switch", "", TWO_WAY, TIMING),
    "an always-treated unit": Case("always", "", TWO_WAY, TIMING),
    "a staggered triple difference": Case(
        "rolltriple", "", "unit^elig year^elig unit^year", TIMING
    ),
    "a product": Case("coin", "age product", "", PRODUCT),
    "a product without its factor": Case("coin", "product", "", PRODUCT),
    "a product with the untreated": Case("coin", "age mirror", "", PRODUCT),
    "a product with a signed treatment": Case("coin", "age signed", "", PRODUCT),
    "a product plus a constant": Case("coin", "shifted", "", PRODUCT),
    "a product with a dummy": Case("coin", "female women", "", PRODUCT),
    "a product in a panel": Case("did", "age didage", TWO_WAY, PRODUCT),
    "a slope on each side of a cutoff": Case("above", "score right", "", PRODUCT),
    "a centred product": Case("coin", "age centred"),
    "a product with the periods": Case("did", "age postage", TWO_WAY),
    "another arm": Case("coin", "otherarm"),
    "collinear controls": Case("coin", "age line"),
    "a contrast": Case("women", "coin female"),
    "blanks in most treated rows": Case("coin", "patchy", "", LOSS),
    "blanks at random": Case("coin", "gappy"),
    "padded ids": Case("coin", "", "padded", SPELLING),
    "ids with a final .0": Case("coin", "", "decimal", SPELLING),
    "ids in two cases": Case("coin", "", "cased", CASE),
    "ids that floats round": Case("coin", "", "longid", ROUNDED),
    "an outcome in levels": Case("coin", draws=LEVELS, outcome="pay"),
}


def _dummies(case):
    return case.formula(f"dummies({', '.join(case.groups.split())})")


def _after_pyfixest(case, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = pf.feols(case.formula(" + ".join(case.groups.split())), data, vcov="hetero")
    return ap.ate_pct(model, case.groups.split(), data=data).coef()


def _do_file(case, data):
    variables = f"{case.outcome} {case.groups} {case.controls}"
    model = f"regress {variables}, robust"
    if case.effects:
        model = f"reghdfe {variables}, absorb({case.effects.replace('^', '#')}) vce(robust)"
    session = Stata(data)
    session.run(f"quietly {model}\nquietly ate_pct {case.groups}")
    return np.ravel(session.r["b"])


WAYS_IN = {
    "fit": lambda case, data: ap.fit(_dummies(case), data, vcov="HC1").coef(),
    "dask": lambda case, data: ap.fit(_dummies(case), dd.from_pandas(data, 2), vcov="HC1").coef(),
    "impute": lambda case, data: ap.impute(_dummies(case), data).coef(),
    "ate_pct": _after_pyfixest,
    "do-file": _do_file,
}


def attempt(function, *arguments, **options):
    """What it returns, its refusal, and its warnings."""
    result = refusal = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = function(*arguments, **options)
        except ap.AtePctError as error:
            refusal = str(error)
    return result, refusal, [str(w.message) for w in caught if w.category is ap.AtePctWarning]
