"""Coverage and length of the default intervals: ``python -m benchmarks.coverage``.

With ``--tests`` it measures the size and power of the joint tests instead.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ate_pct as ap
from benchmarks.sampled_designs import SAMPLED_DESIGNS, SampledDesign
from benchmarks.thin_designs import ARM_EFFECTS, DESIGNS, ThinDesign

TREND = 0.04  # per period, in treated units before treatment
POWER_EVERY = 5  # draws
_INTERVALS = ("overall", "event", "one-cluster cohort", "band")
_TESTS = ("pre-trend", "heterogeneity")


def truths(design: ThinDesign, data: pd.DataFrame, by: pd.Series | None = None) -> Any:
    """rho_b overall, or at each level of `by`."""
    if design.redraw:
        return np.expm1(ARM_EFFECTS[1:]).mean()
    weight = data.get("w", 1.0) * data.treated
    if by is None:
        return weight @ np.expm1(data.effect) / weight.sum()
    return ((weight * np.expm1(data.effect)).groupby(by).sum() / weight.groupby(by).sum()).dropna()


def rho_b(result: Any, truth: Any, levels: Any = None, **options: Any) -> np.ndarray:
    """A row per level: the estimate and the interval's ends, less the truth."""
    table = result.confint(**options).assign(estimate=result.coef())
    if levels is None:
        return table.to_numpy()[2:] - truth
    return table.xs("rho_b", level="estimand").loc[levels].to_numpy() - np.array(truth)[:, None]


def intervals(design: ThinDesign, data: pd.DataFrame, result: ap.Result) -> dict[str, np.ndarray]:
    found = {"overall": rho_b(result, truths(design, data))}
    if not design.staggered:
        return found
    events = result.aggregate("event")
    levels = events.labels.index.to_numpy()
    # Each row's level, where event times are binned.
    event = levels[np.searchsorted(levels, (data.t - data.cohort).fillna(0), "right") - 1]
    truth = truths(design, data, pd.Series(event)).reindex(levels, fill_value=0.0)
    found["event"] = rho_b(events, truth[levels >= 0], levels[levels >= 0])
    found["band"] = rho_b(events, truth, levels, joint=True)
    sizes = data.groupby("cohort").id.nunique()
    if len(alone := sizes.index[sizes == 1]):
        truth = truths(design, data, data.cohort)[alone]
        found["one-cluster cohort"] = rho_b(result.aggregate("cohort"), truth, alone.astype(int))
    return found


def thin_intervals(design: ThinDesign, data: pd.DataFrame) -> dict[str, np.ndarray]:
    result = ap.fit(design.formula, data.assign(y=data.effect + data.noise), **design.options)
    return intervals(design, data, result)


def sampled_interval(design: SampledDesign, data: Any) -> dict[str, np.ndarray]:
    if design.on_dask:
        import dask.dataframe as dd

        data = dd.from_pandas(data, npartitions=1)
    try:
        result = ap.fit(design.formula, data, **design.options)
    except ap.AtePctError:  # a weak first stage may have the wrong sign
        return {}
    return {"overall": rho_b(result, design.truth)}


def pvalues(design: ThinDesign, data: pd.DataFrame, with_power: bool) -> dict[str, Any]:
    def fit(mean: Any) -> ap.Result:
        return ap.fit(design.formula, data.assign(y=mean + data.noise), **design.options)

    uneven = fit(data.effect)
    found = {"heterogeneity": fit(0.1 * data.treated).heterogeneity_test()["pvalue"]}
    if with_power:
        found["power heterogeneity"] = uneven.heterogeneity_test()["pvalue"]
    if design.staggered:
        found["pre-trend"] = uneven.pretrend_test()["pvalue"]
    if design.staggered and with_power:
        trending = fit(TREND * np.fmin(data.t - data.cohort + 1, 0))
        found["power pre-trend"] = trending.pretrend_test()["pvalue"]
    return found


def one_draw(name: str, seed: int, folder: Path, tests: bool) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    if name in SAMPLED_DESIGNS:
        return sampled_interval(SAMPLED_DESIGNS[name], SAMPLED_DESIGNS[name].draw(random))
    design = DESIGNS[name]
    data = design.draw(random, folder)
    return pvalues(design, data, seed % POWER_EVERY == 0) if tests else thin_intervals(design, data)


def some_draws(name: str, seeds: Iterable[int], folder: Path, tests: bool) -> list[dict[str, Any]]:
    # A default fit of a sound design warns of nothing. A test may warn of having no power.
    warnings.simplefilter("ignore" if tests else "error", ap.AtePctWarning)
    return [one_draw(name, seed, folder, tests) for seed in seeds]


def entry(column: str, draws: list[dict[str, Any]]) -> str:
    def stacked(key: str) -> np.ndarray:
        return np.array([draw[key] for draw in draws if key in draw])

    if not len(found := stacked(column)):
        return "-"
    if column in _TESTS:
        power = np.mean(stacked(f"power {column}") <= 0.05)
        return f"{100 * np.mean(found <= 0.05):.1f} [{100 * power:.0f}]"
    inside = (found[..., 0] <= 0) & (found[..., 1] >= 0)
    if column == "band":
        return f"{100 * inside.all(axis=1).mean():.1f}"
    # The oracle knows the distribution of the estimate's error.
    oracle = np.diff(np.quantile(found[..., 2], [0.025, 0.975], axis=0), axis=0)[0]
    length = np.mean(np.median(found[..., 1] - found[..., 0], axis=0) / oracle)
    text = f"{100 * inside.mean():.1f} ({length:.2f})"
    refused = len(draws) - len(found)
    return f"{text}, {refused} refused" if refused else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help="rows of the table (default: all)")
    parser.add_argument("--tests", action="store_true")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one per core)")
    parser.add_argument(
        "--data", type=Path, default=Path("../shared/data"), help="for real residuals"
    )
    arguments = parser.parse_args()
    known = [*DESIGNS] if arguments.tests else [*DESIGNS, *SAMPLED_DESIGNS]
    if unknown := set(arguments.designs) - set(known):
        parser.error(f"no design named {'; '.join(sorted(unknown))}. Use: {'; '.join(known)}")
    columns = _TESTS if arguments.tests else _INTERVALS
    print(f"| design | {' | '.join(columns)} |\n{'| --- ' * (len(columns) + 1)}|")
    for name in arguments.designs or known:
        real = DESIGNS[name].real if name in DESIGNS else None
        if real and not (arguments.data / real[0]).exists():
            print(f"| {name} | needs {real[0]} in --data |", flush=True)
            continue
        batches = np.array_split(np.arange(arguments.draws), 10)
        work = delayed(some_draws)
        tasks = (work(name, seeds, arguments.data, arguments.tests) for seeds in batches)
        draws = [draw for batch in Parallel(arguments.jobs)(tasks) for draw in batch]
        print(f"| {name} | {' | '.join(entry(column, draws) for column in columns)} |", flush=True)


if __name__ == "__main__":
    main()
