"""``merge`` and ``append``."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ate_pct.arrays import Factor, IntArray
from ate_pct.stata.commands.rows import check_size
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.dta import read_dta
from ate_pct.stata.data.formats import ruled_table
from ate_pct.stata.data.values import MISSING, Values, blank, common_storage, is_missing, is_text
from ate_pct.stata.errors import StataError, invalid_syntax, unsupported
from ate_pct.stata.language.syntax import Line, choose, words
from ate_pct.stata.state import State

_RESULTS = ("Master only", "Using only", "Matched", "Missing updated", "Nonmissing conflict")
_RESULT_WORDS = {"MASters": 1, "USings": 2, "MATches": 3, "MATched": 3}
_RESULT_WORDS |= {"MATCH_UPdates": 4, "MATCH_CONflicts": 5, **{str(n): n for n in range(1, 6)}}


def _stacked(master: Dataset, using: Dataset, options: dict[str, str]) -> Dataset:
    """Append the rows. Variables keep the master's labels and formats, and the wider type."""
    both = master.copy()
    check_size(master.rows + using.rows, len({*master.variables, *using.variables}))
    both.lengthen(master.rows + using.rows)
    for name, column in using.variables.items():
        old = master.variables.get(name) or replace(
            column, values=blank(master.rows, is_text(column.values))
        )
        if is_text(old.values) == is_text(column.values):
            values = np.concatenate([old.values, column.values])
            storage = common_storage([old.storage, column.storage])
            both.variables[name] = replace(
                old, values=values, storage=storage, doubt=old.doubt or column.doubt
            )
        elif "force" not in options:
            raise StataError(
                106,
                f"variable {name} is {old.type_name} in the master but {column.type_name} in the "
                "using data. Convert one with `destring` or `tostring`.",
            )
    if "nolabel" not in options:
        both.value_labels = using.value_labels | master.value_labels
    both.characteristics = using.characteristics | master.characteristics
    both.changed = True
    return both


def _read(state: State, file: str, kept: str | None, keys: list[str]) -> Dataset:
    using = read_dta(state.folder.existing(file, ".dta"))
    using.abbreviate, using.warn = state.abbreviate, state.warn_once
    for key in keys:
        if key not in using.variables:
            raise StataError(111, f"variable {key} not found in {using.file}.")
    if kept:
        wanted = {*keys, *using.varlist(kept)}
        using.select([name for name in using.variables if name in wanted])
    return using


@command("APpend", "using", "GENerate() keep() NOLabel NONOTEs force")
def append(state: State, line: Line) -> None:
    line.expect_nothing()
    data, marker = state.data.copy(), line.options.get("generate")
    if marker:
        data.add(marker, np.zeros(data.rows), "byte")
    for number, file in enumerate(words(line.using) or [""], 1):
        using = _read(state, file, line.options.get("keep"), [])
        if marker:
            using.add(marker, np.full(using.rows, float(number)), "byte" if number < 101 else "int")
        data = _stacked(data, using, line.options)
    state.data = data


def _pairs(left: IntArray, right: IntArray, keys: int) -> tuple[IntArray, IntArray]:
    """The rows to join, from each side's keys; -1 for none.

    Within a key the rows pair off in order, and the shorter side repeats its last. The master's
    rows come first, sorted by key, and then those that the merge adds.
    """
    counts = [np.bincount(side, minlength=keys) for side in (left, right)]
    sizes = np.maximum(*counts)
    key = np.repeat(np.arange(keys), sizes)
    place = np.arange(len(key)) - (sizes.cumsum() - sizes)[key]
    order = np.argsort(place >= counts[0][key], kind="stable")
    key, place = key[order], place[order]

    def rows(side: IntArray, count: IntArray) -> IntArray:
        at = (count.cumsum() - count)[key] + np.minimum(place, count[key] - 1)
        return np.append(np.argsort(side, kind="stable"), -1)[np.where(count[key] > 0, at, -1)]

    return rows(left, counts[0]), rows(right, counts[1])


def _result_codes(text: str) -> list[int]:
    codes = {spec.lower(): code for spec, code in _RESULT_WORDS.items()}
    names = [choose(word, _RESULT_WORDS) for word in text.replace(",", " ").split()]
    if not names or None in names:
        raise unsupported(f"The merge result {text!r}", ["master", "using", "match", "1 to 5"])
    return [codes[name] for name in names if name]


def _updated(ours: Values, theirs: Values, result: Values, options: dict[str, str]) -> Values:
    """Merge a variable that both data sets have. With ``update``, also set _merge (`result`)."""
    taken = result == 2
    if "update" in options:
        differs = (result >= 3) & (ours != theirs)
        filled = differs & is_missing(ours)
        conflict = differs & ~is_missing(ours) & ~is_missing(theirs)
        result[:] = np.maximum(result, 4 * filled + 5 * conflict)
        taken |= filled | (conflict & ("replace" in options))
    return np.where(taken, theirs, ours)


def _modern(line: Line) -> tuple[str, str, dict[str, str]]:
    """The kind of merge, its keys and its options, also from the syntax before Stata 11."""
    options = dict(line.options)
    if match := re.fullmatch(r"([1mn]\s*:\s*[1mn])\s+(.+)", line.main):
        return match[1].replace(" ", "").replace("n", "m"), match[2], options
    if ":" in line.main:
        raise invalid_syntax(line.main, "1:1, m:1, 1:m or m:m, and the key variables")
    if "keep" in options:
        options["keepusing"] = options.pop("keep")
    if "nokeep" in options:
        options["keep"] = "1 3 4 5"
    sides = {"uniqmaster", "uniqusing"}
    unique = sides & set(options) or (sides if {"unique", "sort"} & set(options) else set())
    kind = ":".join("1" if side in unique else "m" for side in sorted(sides))
    return kind, line.main or "_n", options


@command(
    "MERge",
    "using",
    "KEEPUSing() GENerate() NOGENerate keep() assert() update replace force NOLabel NONOTEs "
    "NOREPort sorted _merge() NOKeep UNIQue UNIQMaster UNIQUSing sort",
)
def merge(state: State, line: Line) -> None:
    master, (kind, names, options) = state.data.copy(), _modern(line)
    if "replace" in options and "update" not in options:
        raise StataError(198, "the option replace needs the option update.")
    kept, asserted = (_result_codes(options.get(key, "1 2 3 4 5")) for key in ("keep", "assert"))
    keys = [] if names == "_n" else master.varlist(names)
    using = _read(state, line.using, options.get("keepusing"), keys)
    if any(is_text(master[key]) != is_text(using[key]) for key in keys):
        raise StataError(106, f"a key ({names}) is a string on one side and a number on the other.")
    master.sort(keys)
    using.sort(keys)
    data = _stacked(master, using, options)
    sides = np.arange(master.rows), np.arange(using.rows)
    codes = data.factor(keys).codes if keys else np.concatenate(sides)
    left, right = codes[: master.rows], codes[master.rows :]
    for mark, side, role in zip(kind[::2], (left, right), ("master", "using"), strict=True):
        if mark == "1" and np.bincount(side).max(initial=0) > 1:
            raise StataError(
                459, f"{names} does not uniquely identify the rows of the {role} data."
            )
    ours, theirs = _pairs(left, right, codes.max(initial=-1) + 1)
    paired = (ours >= 0) & (theirs >= 0) & (kind == "m:m" or not keys)
    for ties, own, other in (master.ties, ours, theirs), (using.ties, theirs, ours):
        if ties is not None and Factor.of(ties[own[paired]]).varies(other[paired]).any():
            state.warn_once(f"`merge {line.main}` pairs rows whose order Stata leaves to chance.")
    check_size(len(ours), 2 * len(data.variables))
    result = 1.0 * (ours >= 0) + 2 * (theirs >= 0)
    added = data.copy()
    added.select(list(using.variables))
    added.take(np.where(theirs < 0, -1, theirs + master.rows))
    data.take(ours)
    for name, column in added.variables.items():
        values = column.values
        if name in master.variables:
            own = data.variables[name].values
            values = _updated(own, values, result, options)
            if not is_text(own) and ((own > MISSING) & (values == MISSING)).any():
                state.warn(f"`update` puts . over .a to .z in {name}. Stata may keep those.")
        data.update(name, values=values)
    if "nogenerate" not in options:
        marker = options.get("generate", options.get("_merge", "_merge"))
        data.add(marker, result, "byte", "Matching result from merge")
        data.update(marker, value_label="_merge")
        labels = {float(code): f"{text} ({code})" for code, text in enumerate(_RESULTS, 1)}
        data.value_labels.setdefault("_merge", labels)
    state.data = data
    if not np.isin(result, asserted).all():
        raise StataError(9, f"after the merge, not all rows are {options['assert']}.")
    data.take(np.flatnonzero(np.isin(result, kept)))
    if "noreport" not in options:
        body = [
            [f"{text} ({code})", f"{(result == code).sum() if code in kept else 0:,}"]
            for code, text in enumerate(_RESULTS[: 5 if "update" in options else 3], 1)
        ]
        state.say("\n" + ruled_table([["Result", "Number of obs"]], body))
