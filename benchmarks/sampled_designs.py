"""Designs of the coverage table in which each draw is a new sample from one population."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.thin_designs import SD, serial_errors

Random = np.random.Generator


@dataclass(frozen=True)
class SampledDesign:
    formula: str
    draw: Callable[[Random], pd.DataFrame]
    truth: float  # the population's rho_b
    options: Mapping[str, Any] = field(default_factory=dict)
    on_dask: bool = False


def _rho_b(effects: Any, shares: Any = None) -> float:
    return float(np.average(np.expm1(effects), weights=shares))


def _rollout(sizes: Mapping[int, int], never: int, periods: int, **options: Any) -> SampledDesign:
    """Units fall into cohorts at random, and each has an effect of its own size."""
    starts, counts = np.array([*sizes, np.nan]), np.array([*sizes.values(), never])
    effects = 0.1 + 0.25 * np.sin(2 * starts)

    def draw(random: Random) -> pd.DataFrame:
        cohort = random.choice(len(starts), counts.sum(), p=counts / counts.sum())
        unit, t = np.divmod(np.arange(counts.sum() * periods), periods)
        y = np.where(t >= starts[cohort][unit], effects[cohort][unit], 0)
        y += serial_errors(random, counts.sum(), periods).ravel()
        return pd.DataFrame({"id": unit, "t": t, "cohort": starts[cohort][unit], "y": y})

    truth = _rho_b(effects[:-1], counts[:-1] * (periods - starts[:-1]))
    return SampledDesign("y ~ staggered(cohort, t) | id + t", draw, truth, **options)


def _one_date(treated: int, units: int, random: Random) -> pd.DataFrame:
    unit, t = np.divmod(np.arange(units * 10), 10)
    d = (unit < treated) & (t >= 5)
    y = 0.2 * d + serial_errors(random, units, 10).ravel()
    return pd.DataFrame({"id": unit, "t": t, "d": d, "y": y})


_KIND_EFFECTS = np.array([-0.1, 0.1, 0.3, 0.6])


def _cluster_trial(fixed_strata: bool, random: Random) -> pd.DataFrame:
    """64 clusters of 20 rows, of four kinds. Each kind has at least two clusters in each arm."""
    group = np.arange(64) % 8
    while not fixed_strata and np.bincount(group := random.integers(8, size=64), None, 8).min() < 2:
        pass
    cluster, (kind, d) = np.repeat(np.arange(64), 20), np.divmod(group, 2)
    y = (_KIND_EFFECTS[kind] * d + random.normal(0, 0.1, 64))[cluster]
    y += random.normal(0, 0.3, len(y))
    return pd.DataFrame({"cluster": cluster, "kind": kind[cluster], "d": d[cluster], "y": y})


def _sites(sites: int, size_spread: float, random: Random) -> pd.DataFrame:
    sizes = 8 + (52 * random.lognormal(0, size_spread, sites)).astype(int)
    site = np.repeat(np.arange(sites), sizes)
    d = np.arange(len(site)) % 2
    y = random.normal(0.2, 0.25, sites)[site] * d + random.normal(0, 0.3, len(site))
    return pd.DataFrame({"site": site, "d": d, "y": y})


def _counts(treated: int, random: Random) -> pd.DataFrame:
    """100 sites of 100 rows, with an outcome in levels and skewed noise."""
    site, place = np.divmod(np.arange(10_000), 100)
    y = np.exp(0.2 * (place < treated)) * random.gamma(1, 1, len(site))
    return pd.DataFrame({"site": site, "d": place < treated, "y": y})


def _crossed(first: int, second: int, random: Random) -> pd.DataFrame:
    """Shocks to each of two cluster variables, which both make treatment more likely."""
    a, b = np.divmod(np.arange(first * second * 2) // 2, second)
    d = random.normal(size=first)[a] + random.normal(size=second)[b] > 0
    shocks = random.normal(0, SD, first)[a] + random.normal(0, SD, second)[b]
    y = 0.2 * d + shocks + random.normal(0, SD, len(a))
    return pd.DataFrame({"a": a, "b": b, "d": d, "y": y})


def _instrumented(effects: Sequence[float], first_stage_f: float, random: Random) -> pd.DataFrame:
    """400 rows per subgroup. Those who take the treatment readily have high outcomes anyway."""
    kind = np.repeat(np.arange(len(effects)), 400)
    z, reluctance = np.arange(len(kind)) % 2, random.random(len(kind))
    moved = (first_stage_f / (400 + first_stage_f)) ** 0.5
    d = reluctance < 0.5 + moved * (z - 0.5)
    y = np.array(effects)[kind] * d - 0.8 * reluctance + random.normal(0, SD, len(kind))
    return pd.DataFrame({"kind": kind, "z": z, "d": d, "y": y})


def _weighted(random: Random) -> pd.DataFrame:
    d, w = np.arange(100) % 2, random.lognormal(0, 1, 100)
    return pd.DataFrame({"d": d, "w": w, "y": 0.2 * d + random.normal(0, 0.3, 100)})


def _designs() -> dict[str, SampledDesign]:
    constant, by_kind = _rho_b([0.2]), _rho_b(_KIND_EFFECTS)
    of_sites = float(np.expm1(0.2 + 0.25**2 / 2))
    castle = {5: 1, 6: 13, 7: 4, 8: 2, 9: 1}
    designs = {
        "castle, sampled": _rollout(castle, 29, 11),
        "castle, by id and year": _rollout(castle, 29, 11, options={"cluster": ["id", "t"]}),
        "400 units, sampled": _rollout({3: 100, 5: 100, 7: 100}, 100, 10),
        "48 units, on Dask": _rollout({3: 16, 6: 16}, 16, 8, on_dask=True),
        "lognormal weights": SampledDesign("y ~ effect(d)", _weighted, constant, {"weights": "w"}),
    }
    for treated in (20, 3):
        draw, formula = partial(_one_date, treated, 40), "y ~ effect(d) | id + t"
        designs[f"one date, {treated} of 40 treated"] = SampledDesign(formula, draw, constant)
    for name, fixed in (("64-cluster trial", False), ("the same, fixed strata", True)):
        draw, formula = partial(_cluster_trial, fixed), "y ~ effect(d, by=kind)"
        designs[name] = SampledDesign(formula, draw, by_kind, {"cluster": "cluster"})
    for name, spread in (("20 sites as clusters", 0), ("the same, uneven", 1)):
        draw, formula = partial(_sites, 20, spread), "y ~ effect(d, by=site)"
        designs[name] = SampledDesign(formula, draw, of_sites, {"cluster": "site"})
    for treated in (10, 90):
        draw, formula = partial(_counts, treated), "y ~ effect(d, by=site)"
        name = f"Poisson, arms of {treated} and {100 - treated}"
        designs[name] = SampledDesign(formula, draw, constant, {"family": "poisson"})
    for first, second in ((10, 10), (40, 8)):
        draw, options = partial(_crossed, first, second), {"cluster": ["a", "b"]}
        name = f"two-way, {first} by {second}"
        designs[name] = SampledDesign("y ~ effect(d)", draw, constant, options)
    for strength in (3, 10, 25, 100):
        draw = partial(_instrumented, _KIND_EFFECTS.tolist(), strength)
        formula = "y ~ effect(d, by=kind, instrument=z)"
        designs[f"instrument, F = {strength}"] = SampledDesign(formula, draw, by_kind)
    return designs


SAMPLED_DESIGNS = _designs()
