"""The flags, and how their values are read. The help needs no more, so it loads no library."""

from __future__ import annotations

import re
from argparse import ArgumentTypeError
from typing import Any

from ate_pct.choices import (
    ADJUSTMENTS,
    CHOICES,
    ENVIRONMENTS,
    ESTIMANDS,
    LAYOUTS,
    STATS,
    TEXT_INCHES,
    target_name,
)

FORMATS = ("text", "json", "csv", "md", "tex", "html", "docx", "xlsx")


def valued(metavar: str | tuple[str, ...], text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **settings}


def _choice(option: str, text: str) -> dict[str, Any]:
    return {"choices": CHOICES[option], "help": f"{text} (default: {CHOICES[option][0]})"}


# Keyword arguments of fit(). One that is not given is not passed on.
FIT_OPTIONS = {
    "cluster": valued(
        "COLUMN",
        "cluster on this column; repeat for multiway (default: a panel's unit)",
        action="append",
    ),
    "vcov": valued(
        "NAME", "one of Stata's errors: iid, HC1, HC2 or HC3; with --cluster, CRV1 to CRV3"
    ),
    "inference": _choice("inference", "asymptotic gives Stata's errors"),
    "family": _choice("family", "poisson takes an outcome in levels, which may be 0"),
    "exposure": valued("COLUMN", "in levels, for --family poisson"),
    "offset": valued("COLUMN", "the log of an exposure"),
    "shares": _choice("shares", "sampling variance of the cells' shares; iid if asymptotic"),
    "target": _choice("target", "whose shares average the effects; also ATT, ATE or ATU")
    | {"type": target_name},
    "subset": valued(
        "CONDITION",
        "use only the rows where this holds, as 'year > 2000'; repeatable",
        action="append",
    ),
    "weights": valued("COLUMN", "weight the regression and the shares"),
    "weights_type": _choice("weights_type", "as in Stata"),
    "nonpositive": _choice("nonpositive", "an outcome <= 0 under log()"),
    "singletons": _choice("singletons", "rows alone in a fixed effect"),
    "engine": _choice("engine", "all give the same numbers"),
}


def _selection(text: str) -> tuple[str, Any]:
    key, equals, values = text.partition("=")
    if not equals or not values or re.fullmatch(r"event=-?\d+[:/]-?\d+", text):
        raise ArgumentTypeError(f"{text!r} is no selection. Write event=0..2 or cohort=2006,2007")
    if ends := re.fullmatch(r"(-?\d+)\.\.(-?\d+)", values):
        return key.strip(), range(int(ends[1]), int(ends[2]) + 1)
    return key.strip(), [value.strip() for value in values.split(",")]


def _bins(text: str) -> list[int]:
    if not re.fullmatch(r"\[?\s*-?\d+(\s*,\s*-?\d+)*\s*\]?", text):
        raise ArgumentTypeError(f"{text!r} is no list of event times. Write --bins=-3,0,2")
    return list(map(int, re.findall(r"-?\d+", text)))


def _contrast(text: str) -> tuple[str, str]:
    key, _, level = text.partition("=")
    if not level:
        raise ArgumentTypeError(f"{text!r} names no level to compare with. Write site=east")
    return key.strip(), level.strip()


def _bounds(text: str) -> list[float]:
    try:
        return [float(bound) for bound in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is no list of numbers. Write 0.5,1,2") from None


ANALYSIS_OPTIONS = {
    "by": valued(
        "KEY",
        "also report by event, cohort, calendar or a by= column; repeatable",
        action="append",
        default=[],
    ),
    "bins": valued("STARTS", "pool --by event after estimation, as in --bins=-3,0,2", type=_bins),
    "select": valued(
        "KEY=VALUES",
        "average only these cells: event=0..2 or cohort=2006,2007; repeatable",
        action="append",
        default=[],
        type=_selection,
    ),
    "contrast": valued(
        "KEY=LEVEL",
        "each other level's effect less this one's, as in site=east; repeatable",
        action="append",
        default=[],
        type=_contrast,
    ),
    "test": {
        "choices": ("pretrend", "heterogeneity"),
        "action": "append",
        "default": [],
        "help": "add this test to text or JSON; repeatable",
    },
    "test_by": valued(
        "KEY",
        "test heterogeneity across this key's levels, and not across cells; repeatable",
        action="append",
        default=[],
    ),
    "test_method": {"choices": ("auto", "flip", "wald"), "help": "default: auto, flips if it can"},
    "leads": {"choices": ("average", "each"), "help": "what the pretrend test looks at"},
    "pretrend_relative": valued(
        "M,...", "intervals if trends stray by M times their largest earlier step", type=_bounds
    ),
    "pretrend_smooth": valued(
        "M,...", "intervals if the slope of trends changes by M log points a period", type=_bounds
    ),
    "pretrend_event": valued("K", "give those for one event time (default: overall)", type=int),
    "adjust": {
        "choices": ADJUSTMENTS,
        "action": "append",
        "default": [],
        "help": "add p-values that allow for the formula's several outcomes; repeatable",
    },
}


def _label(text: str) -> tuple[str, str]:
    # A bin's name, such as >=2, has an equals sign of its own.
    if not (pair := re.fullmatch(r"(.+?)(?<![<>])=(.*)", text, re.DOTALL)):
        raise ArgumentTypeError(f"{text!r} has no =. Write NAME=TEXT, or NAME:LEVEL=TEXT")
    return pair[1].strip(), pair[2]


def _inches(text: str) -> float:
    number = re.fullmatch(r"(\d+\.?\d*)(in|cm)?", text)
    inches = float(number[1]) / (2.54 if number[2] == "cm" else 1) if number else 0
    if not TEXT_INCHES[0] <= inches <= TEXT_INCHES[1]:
        raise ArgumentTypeError(f"{text!r} is not the width of a text. Give 6.5in or 16cm")
    return inches


PRESENTATION_OPTIONS = {
    "digits": valued("N", "decimals in a table (default: 1)", type=int, choices=range(11)),
    "stars": {"action": "store_true", "default": None, "help": "significance stars in a table"},
    "layout": {
        "choices": LAYOUTS,
        "help": "columns puts errors under estimates (default: rows, unless there is a foot)",
    },
    "label": valued(
        "NAME=TEXT",
        "rename an outcome, grouping or cluster, or a level as NAME:LEVEL=TEXT; repeatable",
        action="append",
        type=_label,
    ),
    "estimand": {
        "choices": (*ESTIMANDS, "rho_c"),
        "action": "append",
        "help": "show only these; repeatable",
    },
    "stat": {
        "choices": [name for name in STATS if name not in ADJUSTMENTS],
        "action": "append",
        "help": "add this row at a table's foot; repeatable",
    },
    "row": valued(
        ("LABEL", "TEXT"),
        "a row of your own at the foot, with a text per outcome; repeatable",
        action="append",
        nargs="+",
    ),
    "title": valued("TEXT", "a table's caption"),
    "note": valued("TEXT", "a note of your own under a table; repeatable", action="append"),
    "tex_label": valued("KEY", "for \\ref; needs --title"),
    "tex_environment": {"choices": ENVIRONMENTS, "help": "default: table"},
    "tex_width": valued("LENGTH", "of your text, as 6.5in or 16cm (default: 5in)", type=_inches),
}


def _sheet(text: str) -> str | int:
    # Sheets are often named after years, and no workbook has a thousand of them.
    return int(text) if re.fullmatch(r"[1-9]\d{0,2}", text) else text


def _level(text: str) -> float:
    try:
        level = float(text.removesuffix("%"))
    except ValueError:
        level = 0
    if 0.5 <= level < 1:
        level *= 100
    if not 10 <= level < 100:
        raise ArgumentTypeError(f"{text!r} is no confidence level. Give 90 for 90%")
    return level


# Keyword arguments of read().
READ_OPTIONS = {
    "encoding": valued("NAME", "such as cp1251 or gbk"),
    "sep": valued("CHAR", "the field separator: a character, tab or space"),
    "decimal": valued("CHAR", "the decimal mark"),
    "thousands": valued("CHAR", "the mark between thousands"),
    "header": valued("ROW", "the row of column names, counted from 1", type=int),
    "first_row": valued("ROW", "the first row of data", type=int),
    "footer": valued("ROWS", "how many rows to leave out at the end", type=int),
    "sheet": valued("SHEET", "a sheet's name, or its number from 1", type=_sheet),
    "date_order": {"choices": ("dmy", "mdy", "ymd"), "help": "for dates such as 01/02/2024"},
    "na_values": valued("TEXT", "also missing: -99, or cohort=never; repeatable", action="append"),
    "text": valued("COLUMN", "keep this column as text; repeatable", action="append"),
    "numeric": valued("COLUMN", "read this column as numbers; repeatable", action="append"),
}
OUTPUT_OPTIONS = {
    "level": valued("PERCENT", "of the intervals (default: 95)", type=_level),
    "joint": {"action": "store_true", "help": "intervals that cover all levels of --by at once"},
    "format": {"choices": FORMATS, "help": "default: by the ending of --output, else text"},
    "output": valued("FILE", "write the results here, not to stdout"),
    "plot": valued(
        "FILE",
        "draw the first result by level, or else the cells, as .png, .pdf or .svg",
    ),
    "plot_kind": {"choices": ("cells", "sensitivity", "pretrends"), "help": "draw this instead"},
    "plot_footnote": {"action": "store_true", "help": "explain the intervals under the figure"},
}
DASK_OPTIONS = {
    "dask": {"action": "store_true", "help": "fit a Parquet file or folder in parts, with Dask"},
    "scheduler": valued("ADDRESS", "use this running Dask cluster; implies --dask"),
}
