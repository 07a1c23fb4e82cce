"""Coverage of contrasts, and the family-wise error of adjusted p-values.

Run ``python -m benchmarks.comparisons``.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ate_pct as ap
from benchmarks.thin_designs import DESIGNS

OUTCOMES = 4
Draw = Callable[[np.random.Generator], dict[str, float]]


def _noise(name: str, random: np.random.Generator) -> np.ndarray:
    return DESIGNS[name].draw(random, Path()).noise.to_numpy()


def _compared(result: ap.Result, by: str, truth: pd.Series) -> dict[str, float]:
    """`truth` is each level's rho_b. The second level is the reference."""
    ref = truth.index[1]
    ends = result.aggregate(by).contrast(ref).confint().xs("rho_b", level="estimand")
    wanted = truth.drop(ref) - truth[ref]
    low, high = ends.loc[wanted.index].to_numpy().T
    covered = (low <= wanted) & (wanted <= high)
    return {f"covers {by} {level:g} vs {ref:g}": hit for level, hit in covered.items()}


def _rejects_equality(result: ap.Result, by: str) -> dict[str, float]:
    try:
        rejects = result.heterogeneity_test(by=by)["pvalue"] < 0.05
    except ap.AtePctError:  # too many levels for the degrees of freedom
        return {f"refuses test by {by}": True}
    return {f"refuses test by {by}": False, f"rejects equal {by}s": rejects}


def contrasts(name: str, random: np.random.Generator) -> dict[str, float]:
    """Cohorts differ in their effects, and every cohort's is the same over time."""
    design, noise = DESIGNS[name], 2 * _noise(name, random)
    rows = design.rows
    result = ap.fit(design.formula, rows.assign(y=rows.effect + noise), **design.options)
    truth = np.expm1(rows[rows.treated].groupby("cohort").effect.mean())
    even = ap.fit(design.formula, rows.assign(y=0.2 * rows.treated + noise), **design.options)
    early = pd.Series(np.expm1(0.2), range(3))
    return (
        _compared(result, "cohort", truth)
        | _compared(even, "event", early)
        | _rejects_equality(even, "cohort")
    )


def _trial(kind: str, random: np.random.Generator) -> dict[str, float]:
    """Three regions of six sites. A site's effect is its region's plus a draw of its own."""
    rows = 1800
    site, z, u = np.arange(rows) % 18, random.random(rows) < 0.5, random.normal(size=rows)
    region, d, own = site % 3, z, np.zeros(18)
    formula, options = "y ~ effect(d, by=[region, site])", {}
    if kind == "sites as clusters":
        own, options = random.normal(-0.02, 0.2, 18), {"cluster": "site"}  # exp(own) has mean 1
    elif kind == "weak instrument":  # F is about 5, 10 and 60
        d = u + np.array([0.25, 0.35, 0.9])[region] * z > 0.3
        formula = "y ~ effect(d, by=region, instrument=z)"
    elif kind == "Poisson":
        options = {"family": "poisson"}
    noise = 0.3 * u + 0.2 * random.normal(size=rows)

    def fitted(effects: np.ndarray) -> ap.Result:
        y = d * (effects[region] + own[site]) + noise
        y = random.poisson(np.exp(y)).astype(float) if kind == "Poisson" else y
        data = pd.DataFrame({"y": y, "d": d, "z": z, "site": site, "region": region})
        return ap.fit(formula, data, **options)

    effects = np.array([-0.2, 0.1, 0.5])
    try:
        uneven, even = fitted(effects), fitted(np.full(3, 0.2))
    except ap.AtePctError:  # a first stage of the wrong sign
        return {"refuses the fit": True}
    found = _compared(uneven, "region", pd.Series(np.expm1(effects)))
    return found | _rejects_equality(even, "region") | {"refuses the fit": False}


def family(name: str, correlation: float, random: np.random.Generator) -> dict[str, float]:
    """No outcome has an effect, and each lacks another of the untreated units."""
    design, common = DESIGNS[name], _noise(name, random)
    rows = design.rows.copy()
    for k in range(OUTCOMES):
        y = correlation**0.5 * common + (1 - correlation) ** 0.5 * _noise(name, random)
        rows[f"y{k}"] = np.where(rows.id == rows.id.max() - k, np.nan, y)
    outcomes = " + ".join(f"y{k}" for k in range(OUTCOMES))
    results = ap.fit(outcomes + design.formula.removeprefix("y"), rows, **design.options)
    assert isinstance(results, ap.Results)
    return {
        f"any rejection, {adjust or 'unadjusted'}": results.pvalue(adjust).min() < 0.05
        for adjust in (None, "holm", "romano-wolf")
    }


def _cases() -> dict[str, Draw]:
    cases: dict[str, Draw] = {}
    for name in ("400 units", "castle"):
        cases[f"contrasts, {name}"] = partial(contrasts, name)
        for correlation in (0, 0.8):
            cases[f"family, {name}, correlation {correlation}"] = partial(family, name, correlation)
    for kind in ("sites as clusters", "weak instrument", "Poisson"):
        cases[f"contrasts, {kind}"] = partial(_trial, kind)
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ap.AtePctWarning)
    for name, draw in _cases().items():
        if arguments.only in name:
            found = pd.DataFrame(draw(np.random.default_rng(n)) for n in range(arguments.draws))
            rates = found.astype(float).mean().map("{:.1%}".format)
            print(f"{name} ({arguments.draws:,} draws)\n{rates.to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
