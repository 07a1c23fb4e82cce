"""Coverage, length and bias of the sharp bounds by simulation: ``python -m benchmarks.bounds``."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import ate_pct as ap

TAU = 0.2
_GRID = 200_000
# Distributions of the noise, as functions of a standard normal draw. Most have variance 1.
Shape = Callable[[np.ndarray], np.ndarray]


def normal(z: np.ndarray) -> np.ndarray:
    return z


def left_skewed(z: np.ndarray) -> np.ndarray:
    """The log of a gamma variable of shape 4, whose tail is that of the very low earners."""
    draws = special.gammainccinv(4, special.ndtr(-z))
    return (np.log(draws) - special.digamma(4)) / special.polygamma(1, 4) ** 0.5


def right_skewed(z: np.ndarray) -> np.ndarray:
    """Exponential logs: the outcome is Pareto."""
    return -special.log_ndtr(-z) - 1


def both_tails(z: np.ndarray) -> np.ndarray:
    """Laplace logs: the outcome and its inverse both have a Pareto tail."""
    return -np.sign(z) * (special.log_ndtr(-np.abs(z)) + np.log(2)) / 2**0.5


def three_values(z: np.ndarray) -> np.ndarray:
    return np.digitize(z, special.ndtri([1 / 3, 2 / 3])) * 1.5**0.5 - 1.5**0.5


def rare_low_earners(z: np.ndarray) -> np.ndarray:
    """Standard normal, but 0.5% lie 7.5 lower."""
    grid = np.linspace(-16, 8, 4001)
    ranks = 0.995 * special.ndtr(grid) + 0.005 * special.ndtr(grid + 7.5)
    return np.interp(special.ndtr(z), ranks, grid)


@dataclass(frozen=True)
class Trial:
    """Log outcomes with a mean effect of `TAU`, and standard deviations s1 and s0."""

    name: str
    treated: int  # units per stratum
    untreated: int
    strata: int = 1
    rows: int = 1  # per unit. Several make it a cluster, which holds half the variance
    s1: float = 0.5
    s0: float = 0.3
    shape: Shape = normal
    weights: float = 0  # the standard deviation of their logs
    covariates: int = 0  # the first moves treatment, the outcome's mean and its spread
    cluster: str | None = None
    cost: int = 1  # the design gets this many times fewer draws

    def data(self, draw: int) -> pd.DataFrame:
        random, size = np.random.default_rng(draw), self.treated + self.untreated
        unit = np.repeat(np.arange(size * self.strata), self.rows)
        d, z = 1 * (unit % size < self.treated), random.normal(size=len(unit))
        if self.rows > 1:
            z = (z + random.normal(size=unit[-1] + 1)[unit]) / 2**0.5
        noise = np.where(d, self.s1, self.s0) * self.shape(z)
        data = pd.DataFrame({"d": d, "unit": unit, "stratum": unit // size})
        for column in range(self.covariates):
            data[f"x{column}"] = random.uniform(-1, 1, len(d))
        if self.covariates:
            data["x0"] = np.where(d, _tilted(data.x0), data.x0)
            noise = 0.8 * data.x0 + noise * _scale(data.x0)
        return data.assign(lny=TAU * d + noise, w=random.lognormal(0, self.weights, len(d)))

    def bounds(self, draw: int, reps: int) -> Any:
        formula = "lny ~ effect(d)" + "".join(f" + x{j}" for j in range(self.covariates))
        if self.strata > 1:
            formula += " | stratum"
        weights = "w" if self.weights else None
        result = ap.fit(
            formula, self.data(draw), cluster=self.cluster, weights=weights, inference="asymptotic"
        )
        return result.bounds(reps=reps, seed=draw)

    def truth(self) -> np.ndarray:
        """By quadrature over a normal score, and over the treated rows' first covariate."""
        z = np.linspace(-8, 8, _GRID)
        mass, noise = stats.norm.pdf(z) * (z[1] - z[0]), self.shape(z)
        scales = _scale(_tilted(np.linspace(-0.99, 0.99, 100))) if self.covariates else [1]
        gaps = (self.s1 * noise - self.s0 * noise, self.s1 * noise - self.s0 * noise[::-1])
        return np.array([np.mean([mass @ np.expm1(TAU + s * g) for s in scales]) for g in gaps])


def _tilted(uniform: Any) -> Any:
    """From the uniform density on [-1, 1] to (2 + x) / 4."""
    return np.sqrt(4 * uniform + 5) - 2


def _scale(x: Any) -> Any:
    return np.exp(0.3 * x)


@dataclass(frozen=True)
class Curved:
    """Normal log outcomes. With x uniform on [-1, 1], each pair (a, b) stands for a + b x^2."""

    name: str
    rows: int
    propensity: tuple[float, float]
    mean: tuple[float, float] = (0, 0)
    s1: tuple[float, float] = (0.3, 0)
    s0: tuple[float, float] = (0.3, 0)
    controls: str = "x"
    cost: int = 10

    def _at(self, x: np.ndarray) -> list[np.ndarray]:
        return [a + b * x**2 for a, b in (self.propensity, self.mean, self.s1, self.s0)]

    def data(self, draw: int) -> pd.DataFrame:
        random = np.random.default_rng(draw)
        x = random.uniform(-1, 1, self.rows)
        propensity, mean, s1, s0 = self._at(x)
        d = 1 * (random.random(self.rows) < propensity)
        return pd.DataFrame(
            {"x": x, "d": d, "lny": random.normal(mean + TAU * d, np.where(d, s1, s0))}
        )

    def bounds(self, draw: int, reps: int) -> Any:
        result = ap.fit(
            f"lny ~ effect(d) + {self.controls}", self.data(draw), inference="asymptotic"
        )
        return result.bounds(reps=reps, seed=draw)

    def truth(self) -> np.ndarray:
        propensity, _, s1, s0 = self._at(np.linspace(-1, 1, 4001))
        return np.average(np.expm1(TAU + np.square([s1 - s0, s1 + s0]) / 2), 1, propensity)


HUMP = Curved("1,000 rows, humped mean", 1000, (0.7, -0.5), mean=(0, -0.3))
U_SPREAD = Curved("1,000 rows, U-shaped spread", 1000, (0.2, 0.6), s1=(0.15, 0.5), s0=(0.15, 0.5))
RANDOMISED = Curved("1,000 rows, humped mean, randomised", 1000, (0.5, 0), (0, -0.8), (0.5, 0))

TRIALS: tuple[Trial | Curved, ...] = (
    Trial("200 rows per arm", 200, 200, cost=2),
    Trial("100 rows per arm, s1 = 0.8, s0 = 0.48", 100, 100, s1=0.8, s0=0.48),
    Trial("100 clusters of 4 per arm", 100, 100, rows=4, cluster="unit", cost=2),
    Trial("40 strata of 5 per arm", 5, 5, 40, cost=2),
    Trial("the same, clustered by stratum", 5, 5, 40, cluster="stratum", cost=4),
    Trial("200 strata of 5 per arm", 5, 5, 200, cost=10),
    Trial("100 rows per arm, 1 covariate", 100, 100, covariates=1, cost=4),
    Trial("60 rows per arm, 6 covariates", 60, 60, covariates=6, cost=6),
    Trial("100 rows per arm, left-skewed", 100, 100, shape=left_skewed, cost=2),
    Trial("100 rows per arm, 3 values", 100, 100, shape=three_values, cost=2),
    Trial("60 and 140 rows, weights 0.7", 60, 140, weights=0.7, cost=2),
    Trial("200 strata of 5 per arm, weights 1", 5, 5, 200, weights=1, cost=5),
    Trial("100 strata of 3 per arm, weights 0.7", 3, 3, 100, weights=0.7, cost=4),
    Trial(
        "150 strata of 4 and 8, weights 0.8, left-skewed",
        4,
        8,
        150,
        weights=0.8,
        shape=left_skewed,
        cost=5,
    ),
    Trial(
        "40 clusters of 5 per arm, weights 0.7, 2 covariates",
        40,
        40,
        rows=5,
        weights=0.7,
        covariates=2,
        cluster="unit",
        cost=6,
    ),
    Trial("30 rows per arm, s1 = s0 = 0.02", 30, 30, s1=0.02, s0=0.02, cost=2),
    Trial("8 clusters of 15 per arm", 8, 8, rows=15, cluster="unit", cost=2),
    Trial("100 rows per arm, Pareto", 100, 100, shape=right_skewed, cost=2),
    Trial("30 rows per arm, Pareto", 30, 30, shape=right_skewed, cost=2),
    Trial("100 rows per arm, Pareto, s1 = 0.65", 100, 100, s1=0.65, shape=right_skewed, cost=2),
    Trial("100 rows per arm, double Pareto", 100, 100, shape=both_tails, cost=2),
    Trial("40 and 200 rows, double Pareto", 40, 200, shape=both_tails, cost=2),
    Trial(
        "30 clusters of 5 per arm, Pareto",
        30,
        30,
        rows=5,
        shape=right_skewed,
        cluster="unit",
        cost=2,
    ),
    Trial(
        "100 rows per arm, Pareto, 1 covariate", 100, 100, shape=right_skewed, covariates=1, cost=4
    ),
    Trial("100 rows per arm, s1 = s0 = 1", 100, 100, s1=1, s0=1, cost=2),
    Trial("2 and 30 clusters of 5", 2, 30, rows=5, cluster="unit", cost=4),
    Trial("200 strata of 2 per arm", 2, 2, 200, cost=10),
    Trial("100 matched pairs", 1, 1, 100, cost=10),
    Trial("100 strata of 3 per arm, weights 1.5", 3, 3, 100, weights=1.5, cost=10),
    HUMP,
    replace(HUMP, name="the same, given x^2", controls="x + I(x**2)"),
    replace(HUMP, name="150 rows, humped mean", rows=150, cost=5),
    RANDOMISED,
    U_SPREAD,
    replace(
        U_SPREAD, name="the same, given x^2 to x^4", controls="x + I(x**2) + I(x**3) + I(x**4)"
    ),
    Trial(
        "300 rows per arm, rare low earners",
        300,
        300,
        s1=0.4,
        s0=0.4,
        shape=rare_low_earners,
        cost=2,
    ),
)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def report_coverage(trial: Trial | Curved, draws: int, reps: int) -> None:
    ends, warned = np.empty((draws, 2)), np.empty(draws, bool)
    for draw in range(draws):
        bounds = trial.bounds(draw, reps)
        ends[draw] = bounds.confint().iloc[0]
        warned[draw] = any("interval can be too short" in note for note in bounds.notes)
    low, high = trial.truth()
    covers = (ends[:, 0] <= low) & (high <= ends[:, 1])
    covered, silent = covers.mean(), np.mean(~covers & ~warned)
    error = np.sqrt(covered * (1 - covered) / draws)
    lengths = (f"{length:.2f}" for length in (np.median(np.diff(ends)), high - low))
    result = f"{covered:.1%} ({100 * error:.1f})"
    row(trial.name, f"{draws:,}", result, *lengths, f"{warned.mean():.0%}", f"{silent:.1%}")


def report_bias(per_arm: int, draws: int) -> None:
    trial = Trial("", per_arm, per_arm, 2000 // per_arm)
    errors = pd.DataFrame([trial.bounds(draw, 20).coef() for draw in range(draws)]) - trial.truth()
    row(per_arm, draws, *(f"{each.mean():+.3f} ({each.sem():.3f})" for _, each in errors.items()))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bounds", description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="most designs get a part of them")
    parser.add_argument("--reps", type=int, default=99, help="resamples per draw")
    parser.add_argument("--only", default="", help="the designs whose name holds this, or 'bias'")
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ap.AtePctWarning)
        if trials := [trial for trial in TRIALS if options.only in trial.name]:
            lengths = ("median length", "the set's length")
            header("design", "draws", "covered", *lengths, "warned", "missed unwarned")
            for trial in trials:
                report_coverage(trial, max(2, options.draws // trial.cost), options.reps)
            print()
        if options.only in ("", "bias"):
            header("rows per arm and stratum", "draws", "bias of `lower`", "bias of `upper`")
            for per_arm in (5, 20, 100):
                report_bias(per_arm, max(2, options.draws // 10))


if __name__ == "__main__":
    main()
