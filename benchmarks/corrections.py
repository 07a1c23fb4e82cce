"""Sampled shares, rho_b^+ and rho_c by simulation: ``python -m benchmarks.corrections``."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

import ate_pct as ap

DRAWS = 400


def arms(seed: int) -> pd.DataFrame:
    """200 lognormal rows per arm, with tau = 0.2, s1 = 0.5 and s0 = 0.3."""
    d = np.arange(400) % 2
    return pd.DataFrame({"lny": np.random.default_rng(seed).normal(0.2 * d, 0.3 + 0.2 * d), "d": d})


def sampled_panel(seed: int) -> pd.DataFrame:
    """400 units x 10 periods in five equally likely arms. The true rho_b is 0.125."""
    random, unit = np.random.default_rng(seed), np.repeat(np.arange(400), 10)
    arm = random.integers(5, size=400)[unit]
    noise = random.normal(0, 0.1, 400)[unit] + random.normal(0, 0.3, len(unit))
    return pd.DataFrame(
        {"lny": np.log([1, 0.6, 0.9, 1.2, 1.8])[arm] + noise, "arm": arm, "id": unit}
    )


def coverage(measure: str, intervals: Iterable[pd.DataFrame], truth: float) -> None:
    low, high = np.array([interval.iloc[-1] for interval in intervals]).T
    covered = np.mean((low <= truth) & (truth <= high))
    error = np.sqrt(covered * (1 - covered) / len(low))
    print(f"| {measure} | {len(low):,} | {covered:.1%} ({100 * error:.1f}) |", flush=True)


def main() -> None:
    warnings.simplefilter("ignore", ap.AtePctWarning)
    print("| measure | draws | result (simulation error) |\n| --- | --- | --- |")
    fit = partial(ap.fit, inference="asymptotic")
    formula, seeds = "lny ~ effect(arm, ref=0)", range(DRAWS)
    for shares in ("iid", "clustered"):
        fits = (fit(formula, sampled_panel(s), cluster="id", shares=shares) for s in seeds)
        coverage(f'rho_b covered, `shares="{shares}"`', (f.confint() for f in fits), 0.125)
    found = (fit("lny ~ effect(d)", arms(s)).under_normality(1).confint() for s in seeds)
    coverage("rho_b^+ covered, 200 rows per arm", found, np.expm1(0.22))

    design = ap.simulate.Arms(50, "large")
    fits = (fit(design.formula, design.data(draw=draw), vcov="iid") for draw in range(1000))
    pairs = [(each.coef()["rho_b"], each.bias_corrected().coef()["rho_c"]) for each in fits]
    errors = pd.DataFrame(pairs) - design.truth()["rho_b"]
    biases = ", ".join(f"{error.mean():+.3f} ({error.sem():.3f})" for _, error in errors.items())
    print(f"| bias of rho_b and of rho_c, N = 50 | {len(pairs):,} | {biases} |")


if __name__ == "__main__":
    main()
