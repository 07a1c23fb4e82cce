"""The printed table of a regression, and ``r(table)``."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.stata.data.formats import formatted, general
from ate_pct.stata.data.values import MISSING, from_nan, to_nan
from ate_pct.stata.estimation.design import Coefficient
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.matrix import Matrix, Stored, plain_name
from ate_pct.stata.models.wald import joint_test, single_tests

_DESCRIPTIONS = {
    "absvar": "Absorbed variable",
    "absvars": "Absorbing",
    "ivar": "Group variable",
    "instd": "Instrumented",
    "exexog": "Excluded instruments",
    "offset": "Offset",
}
_FIGURES = {
    "r2": "R-squared",
    "r2_a": "Adj R-squared",
    "r2_p": "Pseudo R2",
    "r2_within": "Within R-sq.",
    "r2_w": "Within R-sq.",
    "r2_b": "Between R-sq.",
    "r2_o": "Overall R-sq.",
    "corr": "corr(u_i, Xb)",
    "dw_0": "DW, original",
    "dw": "DW, transformed",
}
EXPONENTIATING = {"eform", "irr", "or"}


def inference_table(
    names: Sequence[str], coef: FloatArray, errors: FloatArray, df: float, level: float
) -> Matrix:
    """Laid out as ``r(table)``. An infinite `df` gives z statistics."""
    errors, finite = np.where(errors > 0, errors, np.nan), df < np.inf
    *tests, critical = single_tests(coef, errors, df, level)
    values = np.array([coef, errors, *tests, np.full(len(coef), df), critical, 0 * critical])
    labels = ("b", "se", "t" if finite else "z", "pvalue", "ll", "ul", "df", "crit", "eform")
    return Matrix(from_nan(values), labels, tuple(names))


def exponentiated(table: Matrix) -> Matrix:
    """Exponentiate the table as ``eform`` does. The tests stay those of the coefficients."""
    values = to_nan(table.values).copy()
    values[[0, 4, 5]] = np.exp(values[[0, 4, 5]])
    values[1] *= values[0]
    values[8] = 1
    return replace(table, values=from_nan(values))


def coefficient_table(estimates: StoredEstimates, level: float, eform: bool = False) -> Matrix:
    table = inference_table(estimates.names, estimates.coef, estimates.errors, estimates.df, level)
    return exponentiated(table) if eform else table


def model_chance(estimates: StoredEstimates) -> float:
    """The p-value of the header's test that every slope is zero."""
    results = estimates.results
    statistic = float(to_nan(np.array(results.get("chi2", results.get("F", MISSING)))))
    df, count = float(np.array(results.get("Fdf2", estimates.df))), estimates.slopes
    return float(from_nan(joint_test(statistic * (1 if df == np.inf else count), count, df)[1]))


def _header(estimates: StoredEstimates) -> list[str]:
    results = estimates.results
    numbers = {name: value for name, value in results.items() if isinstance(value, float)}
    slopes = estimates.slopes
    right = {"Number of obs": f"{numbers['N']:,.0f}"}
    if "N_g" in numbers:
        right["Number of groups"] = f"{numbers['N_g']:,.0f}"
    if "chi2" in numbers:
        kind = "LR" if "ll_0" in numbers and "vcetype" not in results else "Wald"
        name, label = "chi2", f"{kind} chi2({slopes})"
    elif "F" in numbers:
        first = numbers.get("df_m", slopes) if numbers["F"] >= MISSING else slopes
        name, label = "F", f"F({first:.0f}, {numbers.get('Fdf2', estimates.df):.0f})"
    if {"chi2", "F"} & set(numbers):
        right[label] = formatted(numbers[name], "%9.2f")
        right[f"Prob > {name}"] = formatted(model_chance(estimates), "%9.4f")
    labels = _FIGURES | ({"r2": "Within R-sq."} if "r2_w" in numbers else {})
    right |= {labels[key]: formatted(numbers[key], "%9.4f") for key in labels if key in numbers}
    if "rmse" in numbers:
        right["Root MSE"] = general(numbers["rmse"], 7 if numbers["rmse"] < 1e5 else 9)
    left = [str(results["title"])]
    left += [f"{label}: {results[key]}" for key, label in _DESCRIPTIONS.items() if key in results]
    if "N_hdfe" in numbers:
        left.append(f"Absorbed degrees of freedom: {numbers['df_a']:,.0f}")
    if estimates.request.family in ("poisson", "binary"):
        likelihood = "pseudolikelihood" if "vcetype" in results else "likelihood"
        left.append(f"Log {likelihood} = {general(numbers['ll'], 10)}")
    figures = [f"{label:17}={value:>11}" for label, value in right.items()]
    left = [part for text in left for part in textwrap.wrap(text, 48, subsequent_indent="  ")]
    return [f"{a:48} {b}".rstrip() for a, b in zip_longest(left, figures, fillvalue="")]


def table_lines(
    table: Matrix,
    outcome: str,
    level: float,
    options: dict[str, str],
    estimates: StoredEstimates | None = None,
) -> list[str]:
    """The ruled table. `estimates` are given where its columns are their coefficients."""
    results = estimates.results if estimates else {}
    columns = estimates.columns if estimates else [Coefficient((("c", n),)) for n in table.columns]
    hidden = {"base": not {"baselevels", "allbaselevels"} & set(options)}
    hidden |= {"omitted": "noomitted" in options, "empty": "noemptycells" in options}
    shown = [
        (plain_name(column.name), column.status, values)
        for column, values in zip(columns, table.values.T, strict=True)
        if not (hidden.get(column.status) or column.is_auxiliary)
    ]
    width = max([12, len(outcome), *(len(name) for name, *_ in shown)])
    rule, cross = "-" * (width + 66), "-" * (width + 1) + "+" + "-" * 64
    beta = results.get("beta") if "beta" in options else None

    def cell(value: float, width: int, option: str = "cformat", default: str = "") -> str:
        """Cells never touch. A t statistic too long for its column gets an exponent."""
        form = options.get(option, default)
        text = formatted(value, form).strip() if form else general(value)
        if option == "sformat" and len(text) >= width and abs(value) >= 1e4:
            text = f"{value:.1e}"
        return f" {text}".rjust(width)

    lines, letter = [rule], table.rows[2]
    if "vcetype" in results:
        lines.append(f"{'':{width}} |{results['vcetype']!s:>21}")
    first = "Coefficient" if not table.values[8].any() else "IRR" if "irr" in options else "exp(b)"
    last = "Beta" if beta else f"[{level:g}% conf. interval]"
    heads = f"{first:>12}  Std. err.      {letter}    P>|{letter}|{last:>25}"
    lines += [f"{outcome:>{width}} |{heads}", cross]
    for name, status, (coef, error, t, chance, low, high, *_) in shown:
        cells = f"  ({status})"
        if status == "estimated":
            cells = cell(error, 11) + cell(t, 9, "sformat", "%9.2f")
            cells += cell(chance, 8, "pformat", "%8.3f")
            if isinstance(beta, Matrix):
                at = beta.position(1, name)
                cells += cell(beta.values[0, at - 1] if at else MISSING, 25)
            else:
                cells += cell(low, 13) + cell(high, 12)
        lines.append(f"{name:>{width}} |{cell(coef, 11)}{cells}")
    if {"sigma_e", "rho"} & set(results):
        lines.append(cross)
    for name in ("sigma_u", "sigma_e", "rho"):
        if isinstance(value := results.get(name), float):
            lines.append(f"{name:>{width}} |{general(value, 10):>11}")
    return [*lines, rule]


def _instrument_tests(results: dict[str, Stored]) -> list[str]:
    if "idstat" not in results:
        return []
    robust, lines = "sargan" not in results, []
    rank = "Kleibergen-Paap rk" if robust else "Anderson"
    for name, chance, label in (
        ("idstat", "id", f"Underidentification: {rank} LM"),
        ("cdf", "", "Weak identification: Cragg-Donald Wald F"),
        ("widstat" if robust else "", "", "Weak identification: Kleibergen-Paap rk Wald F"),
        ("j", "j", f"Overidentification: {'Hansen J' if robust else 'Sargan'}"),
    ):
        if isinstance(value := results.get(name), float):
            lines.append(f"{label:50}{formatted(value, '%9.3f')}")
        if chance and isinstance(p := results.get(f"{chance}p"), float) and p < MISSING:
            lines[-1] += f"  chi2({results[f'{chance}df']:.0f}) p = {formatted(p, '%6.4f')}"
    return lines


def report(estimates: StoredEstimates, table: Matrix, level: float, options: dict[str, str]) -> str:
    results = estimates.results
    lines = [] if "noheader" in options else ["", *_header(estimates)]
    if "notable" in options:
        return "\n".join(lines)
    body = table_lines(
        table, options.get("depname", str(results["depvar"])), level, options, estimates
    )
    lines.append("")
    for i, name in enumerate(str(results.get("clustvar", "")).split(), 1):
        count = results.get(f"N_clust{i}", results["N_clust"])
        lines.append(
            f"(Std. err. adjusted for {count:,.0f} clusters in {name})".rjust(len(body[0]))
        )
    return "\n".join(lines + body + _instrument_tests(results))
