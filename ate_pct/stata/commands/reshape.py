"""``reshape``."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ate_pct.errors import listing
from ate_pct.stata.commands.rows import check_size
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import OLDER_ORDER, Dataset, Variable, factor_of, first_rows
from ate_pct.stata.data.formats import macro_text
from ate_pct.stata.data.values import Values, blank, common_storage, is_text, promoted, texts
from ate_pct.stata.errors import StataError, type_mismatch
from ate_pct.stata.language.numlist import numlist
from ate_pct.stata.language.syntax import first_word, parse_line, subcommand, unquoted, words
from ate_pct.stata.state import State

_LAST = "ate_pct_reshape"  # the characteristic that holds the last arguments


def _name(stub: str, level: float | str = "") -> str:
    return stub.replace("@", macro_text(level))


def _levels_in_names(data: Dataset, stubs: list[str], units: list[str], string: bool) -> Values:
    patterns = [re.escape(stub).replace("@", "(.+)" if string else r"(\d+)") for stub in stubs]
    found = {
        match[1] if string else float(match[1])
        for name in set(data.variables) - set(units)
        for pattern in patterns
        if (match := re.fullmatch(pattern, name))
    }
    return np.array(sorted(found), object if string else float)


def _long(state: State, stubs: list[str], units: list[str], j: str, levels: Values) -> Dataset:
    data, new = state.data, state.data.copy()
    wide = {_name(stub, level) for stub in stubs for level in levels}
    if not wide & set(data.variables):
        raise StataError(111, f"no variables named like {listing(stubs)} were found.")
    unit = data.factor(units)
    if unit.levels < data.rows:
        raise StataError(9, f"i({' '.join(units)}) does not uniquely identify the observations.")
    constant = [name for name in data.variables if name not in wide and name not in units]
    check_size(data.rows * len(levels), len(units) + len(stubs) + len(constant) + 1)
    order = np.argsort(unit.codes)
    new.select(units + constant)
    new.take(np.repeat(order, len(levels)))
    new.add(j, np.tile(levels, data.rows), "str" if is_text(levels) else promoted("byte", levels))
    for stub in stubs:
        names = [_name(stub, level) for level in levels]
        found = [data.variables[name] for name in names if name in data.variables]
        found = found or [Variable(blank(0), "byte")]
        if len({is_text(column.values) for column in found}) > 1:
            raise type_mismatch(f"{listing(names)} mix strings and numbers")
        if absent := [name for name in names if name not in data.variables]:
            state.say(f"(not found, so missing: {listing(absent)})")
        empty = blank(data.rows, is_text(found[0].values))
        columns = [empty if name in absent else data[name][order] for name in names]
        storage = common_storage([column.storage for column in found])
        new.add(_name(stub), np.column_stack(columns).ravel(), storage)
        new.update(_name(stub), format=found[-1].format, value_label=found[-1].value_label)
    new.select([*units, j, *map(_name, stubs), *constant])
    # Stata 16 and earlier put each stub where its last level was.
    last = {_name(stub, levels[-1]): _name(stub) for stub in stubs}
    older = (last.get(name, name) for name in data.older_order() if name not in units)
    new.characteristics[OLDER_ORDER] = " ".join([*units, j, *older])
    return new


def _wide(data: Dataset, stubs: list[str], units: list[str], j: str, levels: Values) -> Dataset:
    if not data.complete([j]).all():
        raise StataError(498, f"variable {j} contains missing values.")
    if data.factor([*units, j]).levels < data.rows:
        raise StataError(9, f"values of {j} are not unique within {' '.join(units)}.")
    unit, new = data.factor(units), data.copy()
    spread = {*units, j, *map(_name, stubs)}
    constant = [name for name in data.variables if name not in spread]
    if varying := [key for key in constant if unit.varies(data[key]).any()]:
        raise StataError(
            9, f"{listing(varying)} not constant within {' '.join(units)}. Reshape or drop them."
        )
    check_size(unit.levels, len(units) + len(stubs) * len(levels) + len(constant))
    new.select(units + constant)
    new.samples = {}
    new.characteristics.pop(OLDER_ORDER, None)
    new.take(first_rows(unit))
    for level in levels:
        rows = np.flatnonzero(data[j] == level)
        for stub in stubs:
            column = data.variables[_name(stub)]
            values = blank(new.rows, is_text(column.values))
            values[unit.codes[rows]] = column.values[rows]
            new.check_new(_name(stub, level))
            label = f"{macro_text(level)} {_name(stub)}"
            new.variables[_name(stub, level)] = replace(column, values=values, label=label)
    new.select([*(name for name in new.variables if name not in constant), *constant])
    return new


@command("reshape", raw=True)
def reshape(state: State, text: str) -> None:
    data = state.data
    shape, arguments = subcommand(text, "reshape", "long wide")
    line = parse_line(arguments or data.characteristics.get(_LAST, ""), "", "i() j() String")
    inner = parse_line(line.options.get("j", "_j"), "", "String")
    j, listed = first_word(inner.main)
    units, string = (
        data.varlist(line.options.get("i", "")),
        "string" in line.options | inner.options,
    )
    if not units or not line.main:
        raise StataError(198, f"write `reshape {shape} stubs, i(varlist) j(name)`.")
    stubs = line.main.split()
    if shape == "wide":
        stubs = [name for stub in stubs for name in ([stub] if "@" in stub else data.varlist(stub))]
    stubs = [stub if "@" in stub else f"{stub}@" for stub in dict.fromkeys(stubs)]
    if shape == "wide":
        j = data.varname(j)
        if absent := [_name(stub) for stub in stubs if _name(stub) not in data.variables]:
            raise data.not_found(absent[0])
        if is_text(data[j]) != string:
            raise type_mismatch(
                f"the option string goes with a string in j({j}), and only with one"
            )
    if listed and string:
        levels = texts(sorted(map(unquoted, words(listed))))
    elif listed:
        levels = np.unique(numlist(re.sub(r"(?<=\d)-", "/", listed)))
    elif shape == "long":
        levels = _levels_in_names(data, stubs, units, string)
    else:
        levels = factor_of(data[j])[1]
    if shape == "long":
        new = _long(state, stubs, units, j, levels)
    else:
        new = _wide(data, stubs, units, j, levels)
    new.sorted_by, new.ties = (*units, j) if shape == "long" else tuple(units), None
    string_option = " string" if string else ""
    new.characteristics[_LAST] = (
        f"{' '.join(stubs)}, i({' '.join(units)}) j({j} {listed}){string_option}"
    )
    state.data = new
    state.say(f"({j} = {' '.join(map(macro_text, levels))})")
    state.say(f"Observations: {data.rows:,} -> {new.rows:,}")
    state.say(f"   Variables: {len(data.variables):,} -> {len(new.variables):,}")
