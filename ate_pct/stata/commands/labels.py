"""Labels and formats. They are kept, and saved with the data, but change no number."""

from __future__ import annotations

import re

from ate_pct.stata.commands.table import command
from ate_pct.stata.data.values import read_number
from ate_pct.stata.errors import StataError, invalid_syntax
from ate_pct.stata.language.syntax import first_word, masked, parse_line, subcommand, unquoted
from ate_pct.stata.state import PartialResults, State


def _define(state: State, text: str) -> None:
    line = parse_line(text, "", "Add modify replace nofix")
    name, rest = first_word(line.main)
    # A quote ends a code as a blank does, so that 1"a" is a pair.
    found = re.finditer(r"""`"_*"'|"_*"|[^\s"`]+""", masked(rest, brackets=False))
    items, known = [rest[slice(*match.span())] for match in found], state.data.value_labels
    if name in known and not set(line.options) - {"nofix"}:
        raise StataError(110, f"label {name} already defined. Add `, replace` or `, modify`.")
    labels = {} if "replace" in line.options else dict(known.get(name, {}))
    for code, label in zip(items[::2], [*items[1::2], None], strict=False):
        number = read_number(code)
        if number is None or label is None:
            raise invalid_syntax(rest, 'pairs of # "label"')
        if number in labels and set(line.options) - {"nofix"} == {"add"}:
            raise StataError(180, f"label {name} already has {code}. Use `, modify`.")
        labels[number] = unquoted(label)
        if not labels[number] and "modify" in line.options:
            del labels[number]
    known[name] = labels


@command("LAbel", raw=True)
def label(state: State, text: str) -> None:
    data = state.data
    action, rest = subcommand(text, "label", "VARiable DEfine VALues DAta drop List dir")
    if action == "define":
        _define(state, rest)
    elif action == "variable":
        name, wording = first_word(rest)
        data.update(data.varname(name), label=unquoted(wording))
    elif action == "values":
        *names, last = parse_line(rest, "", "nofix").main.split() or [""]
        for name in data.varlist(" ".join(names) or last):
            data.update(name, value_label=last.strip(".") if names else "")
    elif action == "data":
        data.label = unquoted(rest)
    elif action == "drop":
        for name in list(data.value_labels) if rest == "_all" else rest.split():
            if data.value_labels.pop(name, None) is None:
                raise StataError(111, f"value label {name} not found.")
    else:
        state.r = PartialResults(f"label {action}")
        for name in rest.split() or data.value_labels:
            state.say(f"{name}:")
            for code, wording in sorted(data.value_labels.get(name, {}).items()):
                state.say(f"{code:12g} {wording}")


@command("FORMat", raw=True)
def format_(state: State, text: str) -> None:
    forms = [word for word in text.split() if word.startswith("%")]
    names = state.data.varlist(" ".join(word for word in text.split() if word not in forms))
    for name in names if forms else ():
        state.data.update(name, format=forms[0])
