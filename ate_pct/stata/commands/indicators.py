"""``xi``, and the ``char`` that tells it which level to omit."""

from __future__ import annotations

import re
from itertools import product

import numpy as np

from ate_pct.stata.commands.rows import check_size
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.formats import macro_text
from ate_pct.stata.data.values import Values, from_nan, is_missing, is_text, read_number, to_nan
from ate_pct.stata.errors import UnsupportedError, invalid_syntax
from ate_pct.stata.language.syntax import masked, unquoted
from ate_pct.stata.state import State

_RECORD = ("__xi__Vars__To__Drop__", "__xi__Vars__Prefix__")  # what `xi` made, by prefix
_TERM = re.compile(r"(?<![\w.#])[iI]\.(\w+)(?:([*|])([iI]\.)?(\w+))?(?![\w#.*|-])")


@command("char", raw=True)
def char(state: State, text: str) -> None:
    match = re.fullmatch(r"(?:define\s+)?(\w+)\s*\[(\w+)\](.*)", text)
    if not match or (re.fullmatch(r"iis|tis|_.*", match[2]) and match[2] not in _RECORD):
        raise invalid_syntax(text, "char varname[omit] value")
    if match[2] not in ("omit", *_RECORD):
        state.pass_over("char")
    elif match[1] == "_dta":
        state.data.characteristics[match[2]] = unquoted(match[3])
    else:
        state.data.update(state.data.varname(match[1]), omit=unquoted(match[3]))


def _indicators(data: Dataset, name: str, omit: bool) -> dict[str, tuple[Values, str]]:
    """The indicators and their labels, by each name's number. NaN where a value is missing."""
    values, absent = data[name], is_missing(data[name])
    levels, counts = np.unique(values[~absent], return_counts=True)
    check_size(data.rows, len(levels))
    natural = not is_text(values) and bool(((levels % 1 == 0) & (levels >= 0)).all())
    base = int(counts.argmax()) if data.characteristics.get("omit") and len(levels) else 0
    if wanted := data.variables[name].omit:
        found = np.flatnonzero(levels == (wanted if is_text(values) else read_number(wanted)))
        if not len(found):
            raise UnsupportedError(198, f"{name}[omit] is {wanted}, which {name} never equals.")
        base = found[0]
    return {
        str(int(level) if natural else i + 1): (
            np.where(absent, np.nan, values == level),
            f"{name}=={macro_text(level)}",
        )
        for i, level in enumerate(levels)
        if i != base or not omit
    }


def expand_indicators(state: State, text: str, options: dict[str, str]) -> str:
    """Create the variables of each ``i.`` term, and put their names in its place."""
    data, prefix, omit = state.data, options.get("prefix", "_I"), "noomit" not in options
    listed = zip(*(data.characteristics.get(key, "").split() for key in _RECORD), strict=False)
    owned = dict(listed)
    for name in [name for name in owned if owned[name] == prefix]:
        del owned[name]
        data.variables.pop(name, None)
    stubs: dict[tuple[str, ...], str] = {}

    def made(
        key: tuple[str, ...], stem: str, columns: dict[str, tuple[Values, str]], storage: str
    ) -> list[str]:
        if key not in stubs:
            free = (prefix + stem + end for end in "_abcdefghijklmnopqrstuvwxyz")
            stubs[key] = next(stub for stub in free if stub not in stubs.values())
            for level, (values, label) in columns.items():
                if (name := stubs[key] + level) in data.variables:
                    raise UnsupportedError(110, f"{name} exists, and is not xi's to drop. Drop it.")
                data.add(name, from_nan(values), storage, label)
                owned[name] = prefix
        return [stubs[key] + level for level in columns]

    def names(term: re.Match[str]) -> list[str]:
        first = data.varname(term[1])
        left = _indicators(data, first, omit)
        found = made((first,), first[: 11 - len(prefix)], left, "byte") if term[2] != "|" else []
        if not term[2]:
            return found
        second = data.varname(term[4])
        if not term[3]:
            slope = to_nan(data.numeric(second))
            slopes = {key: (x * slope, f"({label})*{second}") for key, (x, label) in left.items()}
            stem = f"{first[:3]}X{second[: max(3, 6 - max(map(len, left), default=0))]}"
            if all(key[1:] != (second,) for key in stubs):  # unless an earlier term added it
                found += [second]
            return found + made((first, second), stem, slopes, data.variables[second].storage)
        if term[2] == "|":
            raise invalid_syntax(term[0], "a continuous variable after |")
        right = _indicators(data, second, omit)
        check_size(data.rows, len(left) * len(right))
        cells = {
            f"{a}_{b}": (left[a][0] * right[b][0], f"{left[a][1]} & {right[b][1]}")
            for a, b in product(left, right)
        }
        found += made((second,), second[: 11 - len(prefix)], right, "byte")
        return found + made((first, "i", second), f"{first[:3]}X{second[:3]}", cells, "byte")

    terms = list(_TERM.finditer(masked(text, brackets=False)))
    for term, found in reversed([(term, names(term)) for term in terms]):
        text = text[: term.start()] + " ".join(found) + text[term.end() :]
    data.characteristics.update(zip(_RECORD, map(" ".join, (owned, owned.values())), strict=True))
    return text
