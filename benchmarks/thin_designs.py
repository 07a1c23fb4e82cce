"""The designs of the coverage table. Their layouts are fixed, and each draw has new errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ate_pct as ap

SD, SERIAL = 0.15, 0.6
_WATERSHED_BINS = [-9, -7, -5, -3, -1, 0, 2, 4, 6, 8, 10]


@dataclass(frozen=True)
class ThinDesign:
    """`rows` has id, t, `treated`, `effect` (the heterogeneous one) and, if staggered, cohort."""

    rows: pd.DataFrame
    formula: str
    options: Mapping[str, Any] = field(default_factory=dict)
    uneven: bool = False  # each unit's noise is scaled by a lognormal(0.5) draw
    noisier_treated: bool = False  # by a factor of two
    real: tuple[str, str, str] | None = None  # whose residuals are resampled: file, unit, outcome
    redraw: Callable[[np.random.Generator], pd.DataFrame] | None = None  # of a sampled layout

    @property
    def staggered(self) -> bool:
        return "cohort" in self.rows

    def draw(self, random: np.random.Generator, folder: Path) -> pd.DataFrame:
        rows = self.redraw(random) if self.redraw else self.rows
        units, periods = rows.id.max() + 1, rows.t.max() + 1
        if self.real:
            known = _residuals(folder, *self.real)
            errors = known[random.integers(len(known), size=units)]
        else:
            errors = serial_errors(random, units, periods)
        if self.uneven:
            errors *= random.lognormal(0, 0.5, (units, 1))
        noise = errors[rows.id, rows.t]
        if self.noisier_treated:
            noise *= 1 + (rows.cohort >= 0).to_numpy()
        return rows.assign(noise=noise)


def serial_errors(random: np.random.Generator, units: int, periods: int) -> np.ndarray:
    errors = random.normal(0, SD, (units, periods))
    for t in range(1, periods):
        errors[:, t] = SERIAL * errors[:, t - 1] + (1 - SERIAL**2) ** 0.5 * errors[:, t]
    return errors


@cache
def _residuals(folder: Path, file: str, unit: str, outcome: str) -> np.ndarray:
    """Of the units that are seen in every year, less unit and year means."""
    data = ap.read(folder / file, [unit, "year", outcome])
    wide = data.pivot(index=unit, columns="year", values=outcome).dropna().to_numpy(float)
    return wide - wide.mean(axis=0) - wide.mean(axis=1, keepdims=True) + wide.mean()


def _panel(
    sizes: Mapping[int, int], never: int, periods: int, term: str = "", effects: str = "id"
) -> ThinDesign:
    cohorts = np.repeat([*sizes, -1], [*sizes.values(), never])
    unit, t = np.divmod(np.arange(len(cohorts) * periods), periods)
    cohort = np.where(cohorts < 0, np.nan, cohorts)[unit]
    treated = t >= cohort
    rows = pd.DataFrame({"id": unit, "t": t, "cohort": cohort, "treated": treated})
    rows["effect"] = np.where(treated, 0.1 + 0.25 * np.sin(2 * cohort), 0)
    return ThinDesign(rows, f"y ~ staggered(cohort, t{term}) | {effects} + t")


def _stratified() -> ThinDesign:
    """As the paper's design after Atkin et al.: 220 firms in eight strata, seen three times."""
    sizes = np.array([4, 48, 22, 6, 52, 12, 56, 20])
    stratum = np.repeat(np.arange(8), sizes)
    rank = np.concatenate(list(map(np.arange, sizes)))
    treated = rank < (sizes // [2, 2, 2, 2, 4, 4, 4, 4])[stratum]
    firm, t = np.divmod(np.arange(660), 3)
    rows = pd.DataFrame({"id": firm, "t": t, "stratum": stratum[firm], "treated": treated[firm]})
    rows["effect"] = rows.treated * (0.1 + 0.1 * np.sin(2 * rows.stratum))
    return ThinDesign(rows, "y ~ effect(treated, by=stratum) | t", {"cluster": "id"})


ARM_EFFECTS = np.log([1, 0.84, 0.92, 1.08, 1.16])


@dataclass(frozen=True)
class _Arms:
    """A control group and four arms, equally likely, with at least two rows in each."""

    size: int

    def __call__(self, random: np.random.Generator) -> pd.DataFrame:
        while np.bincount(arm := random.integers(5, size=self.size), minlength=5).min() < 2:
            pass
        columns = {
            "id": np.arange(self.size),
            "t": 0,
            "arm": arm,
            "x": random.normal(size=self.size),
        }
        return pd.DataFrame({**columns, "treated": arm > 0, "effect": ARM_EFFECTS[arm]})

    def design(self) -> ThinDesign:
        example = self(np.random.default_rng(0))
        return ThinDesign(example, "y ~ effect(arm, ref=0) + x", redraw=self)


def _designs() -> dict[str, ThinDesign]:
    castle = _panel({5: 1, 6: 13, 7: 4, 8: 2, 9: 1}, 29, 11)
    watersheds = _panel(
        {18: 9, 19: 2, 21: 1, 22: 2, 23: 1}, 45, 41, f", bins={_WATERSHED_BINS}", "id[t]"
    )
    populations = np.random.default_rng(0).lognormal(0, 1, 50)
    singletons = _panel(dict.fromkeys(range(2, 32), 1), 20, 32, ", bins=[-3, -1, 0, 3]")
    plain = {
        "castle": castle,
        "watersheds": watersheds,
        "cohorts of 1-3": _panel({3: 1, 4: 2, 5: 3, 6: 1, 7: 2, 8: 3}, 28, 11),
        "30 singletons": singletons,
        "Atkin": _stratified(),
        "400 units": _panel({3: 100, 5: 100, 7: 100}, 100, 10),
        "N=20": _Arms(20).design(),
        "N=50": _Arms(50).design(),
    }
    special = {
        "castle": {
            "real": replace(castle, real=("castle.dta", "sid", "l_homicide")),
            "weighted": replace(
                castle,
                rows=castle.rows.assign(w=populations[castle.rows.id]),
                options={"weights": "w"},
            ),
            "noisier treated": replace(castle, noisier_treated=True),
        },
        "watersheds": {
            "real": replace(
                watersheds, real=("watersheds_dataset.dta", "nummunicipality", "log_u5_MR")
            )
        },
        "30 singletons": {"noisier treated": replace(singletons, noisier_treated=True)},
    }
    designs: dict[str, ThinDesign] = {}
    for name, design in plain.items():
        designs |= {name: design, f"{name}, het": replace(design, uneven=True)}
        designs |= {f"{name}, {how}": each for how, each in special.get(name, {}).items()}
    return designs | {"one control": _panel({3: 20, 5: 20}, 1, 7)}


DESIGNS = _designs()
