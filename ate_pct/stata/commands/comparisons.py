"""``correlate``, ``ttest`` and ``bitest``."""

from __future__ import annotations

import re

import numpy as np
from scipy import special

from ate_pct.stata.commands.settings import level_of
from ate_pct.stata.commands.summaries import summarized
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import factor_of
from ate_pct.stata.data.formats import formatted, general, ruled_table
from ate_pct.stata.data.values import MISSING, Values, from_nan, is_text, read_number
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax
from ate_pct.stata.estimation.report import inference_table
from ate_pct.stata.expressions.evaluate import number, selected_rows, weighted_rows
from ate_pct.stata.language.syntax import Line
from ate_pct.stata.matrix import Matrix
from ate_pct.stata.state import PartialResults, State


@command("CORrelate", "if in weight", "Covariance Means NOFormat Wrap", by="repeat")
def correlate(state: State, line: Line) -> None:
    columns = {name: x for name, x in summarized(state, line.main) if not is_text(x)}
    if line.weight_kind == "pweight" or not columns:
        raise StataError(101, "`correlate` takes numeric variables, and aweights or fweights.")
    table, rows = np.column_stack(list(columns.values())), selected_rows(line, state)
    rows, weights = weighted_rows(line, state, rows[(table[rows] < MISSING).all(axis=1)])
    if not len(rows):
        raise StataError(2000, "no observations.")
    size = weights.sum() if line.weight_kind == "fweight" else np.float64(len(rows))
    names, table, plain = tuple(columns), table[rows], "covariance" in line.options
    with np.errstate(all="ignore"):
        moments = np.atleast_2d(np.cov(table.T, aweights=weights, ddof=0)) * size / (size - 1)
        sd = np.sqrt(np.diag(moments))
        found = from_nan(moments if plain else moments / np.outer(sd, sd))
    state.say(f"(obs={size:,.0f})\n")
    if "means" in line.options:
        parts = np.average(table, 0, weights), from_nan(sd), table.min(axis=0), table.max(axis=0)
        body = [[name, *map(general, row)] for name, *row in zip(names, *parts, strict=True)]
        state.say(ruled_table([["Variable", "Mean", "Std. dev.", "Min", "Max"]], body) + "\n")
    form = "%8.0g" if plain else "%8.4f"
    body = [
        [name, *(formatted(x, form) for x in found[i, : i + 1])] for i, name in enumerate(names)
    ]
    state.say(ruled_table([["", *names]], body, width=8))
    state.r = {"N": float(size), "C": Matrix(found, names, names)}
    second = min(1, len(names) - 1)
    state.r["cov_12" if plain else "rho"] = found[0, second]
    state.r |= {"Var_1": found[0, 0], "Var_2": found[second, second]} if plain else {}


def _samples(state: State, line: Line) -> tuple[list[tuple[str, Values]], float | None]:
    """The one or two samples, and the mean that one alone is compared with."""
    data, rows = state.data, selected_rows(line, state)
    first, *other = re.split(r"==?", line.main)
    if len(other) + ("by" in line.options) != 1:
        raise invalid_syntax(line.main, "var == #, var == var, or var, by(group)")
    value = read_number(other[0]) if other else None
    names = [data.varname(first)]
    if other and value is None:
        names.append(data.varname(other[0]))
    if "by" in line.options:
        key = data.varname(line.options["by"])
        rows = rows[data.complete([*names, key])[rows]]
        groups, levels = factor_of(data[key][rows])
        if groups.levels != 2:
            raise StataError(420, f"{key} has {groups.levels} groups, and 2 are required.")
        values = data.numeric(names[0])[rows]
        return [(data.shown(key, x), values[groups.codes == i]) for i, x in enumerate(levels)], None
    together = not {"unpaired", "unequal", "welch"} & set(line.options)
    return [
        (name, data.numeric(name)[rows[data.complete(names if together else [name])[rows]]])
        for name in names
    ], value


@command("ttest", "if in", "by() UNPaired UNEqual Welch Level() REVerse", by="repeat")
def ttest(state: State, line: Line) -> None:
    options, (samples, value) = set(line.options), _samples(state, line)
    level = level_of(state, line.options)
    samples = samples[::-1] if "reverse" in options else samples
    if min(len(x) for _, x in samples) < 2:
        raise UnsupportedError(2001, "insufficient observations: each sample needs two.")
    n, mean, variance = np.array([(len(x), x.mean(), x.var(ddof=1)) for _, x in samples]).T
    found, parts = {"level": level}, variance / n
    apart = {"by", "unpaired", "unequal", "welch"} & options
    if value is not None:
        gap, se, df = mean[0] - value, np.sqrt(parts[0]), n[0] - 1
    elif not apart:
        differences = samples[0][1] - samples[1][1]
        gap, se, df = differences.mean(), differences.std(ddof=1) / np.sqrt(n[0]), n[0] - 1
    elif {"unequal", "welch"} & options:
        gap, se = mean[0] - mean[1], np.sqrt(parts.sum())
        extra = 2 if "welch" in options else 0
        df = parts.sum() ** 2 / (parts**2 / (n - 1 + extra)).sum() - extra
    else:
        gap, df = mean[0] - mean[1], n.sum() - 2
        se = np.sqrt(((n - 1) * variance).sum() / df * (1 / n).sum())
    if value is None and apart:
        found["sd"] = (both := np.concatenate([x for _, x in samples])).std(ddof=1)
        samples.append(("Combined", both))

    def row(title: str, size: str, estimate: float, error: float, sd: str, df: float) -> list[str]:
        table = inference_table([title], np.array([estimate]), np.array([error]), df, level)
        low, high = map(general, table.values[4:6, 0])
        return [title, size, general(estimate), general(error), sd, low, high]

    heading = ["", "Obs", "Mean", "Std. err.", "Std. dev.", f"[{level:g}% conf.", "interval]"]
    body = []
    for name, x in samples:
        size, sd = len(x), x.std(ddof=1)
        body.append(row(name, f"{size:,}", x.mean(), sd / size**0.5, general(sd), size - 1))
    last = [] if value is not None else [[row("diff", "", gap, se, "", df)]]
    state.say("\n" + ruled_table([heading], body, *last))
    t = gap / se if se else np.nan
    low, high = special.stdtr(df, t), special.stdtr(df, -t)
    found |= {"t": t, "df_t": df, "se": se, "p_l": low, "p_u": high, "p": 2 * min(low, high)}
    for i in range(len(n)):
        found |= {f"N_{i + 1}": n[i], f"mu_{i + 1}": mean[i], f"sd_{i + 1}": np.sqrt(variance[i])}
    state.r = PartialResults("ttest", {key: float(from_nan(x)) for key, x in found.items()})
    null = "diff = 0" if value is None else f"mean = {general(value)}"
    shown = {key: formatted(from_nan(x).item(), "%6.4f").strip() for key, x in found.items()}
    state.say(f"H0: {null}    t = {shown['t']}    Degrees of freedom = {general(df, 8)}")
    state.say("Pr(T < t) = {p_l}    Pr(|T| > |t|) = {p}    Pr(T > t) = {p_u}".format(**shown))


@command("bitest", "if in", "Detail", by="repeat")
def bitest(state: State, line: Line) -> None:
    from scipy.stats import binomtest  # slow to import

    name, *given = re.split(r"==?", line.main)
    if len(given) != 1 or not 0 <= (share := number(given[0], state)) <= 1:
        raise invalid_syntax(line.main, "var == a probability")
    values = state.data.numeric(state.data.varname(name))[selected_rows(line, state)]
    if {*(values := values[values < MISSING])} not in ({0}, {1}, {0, 1}):
        raise StataError(450, f"{name.strip()} is not a 0/1 variable with observations.")
    k, n = int(values.sum()), len(values)
    sides = {"p_u": "greater", "p_l": "less", "p": "two-sided"}
    found = {key: binomtest(k, n, share, side).pvalue for key, side in sides.items()}
    state.r = PartialResults("bitest", {"N": float(n), "k": float(k), "P_p": share, **found})
    state.say(f"\nN = {n:,}    Observed k = {k:,}    Assumed p = {general(share)}")
    state.say("    ".join(f"p, {side} = {found[key]:.6f}" for key, side in sides.items()))
