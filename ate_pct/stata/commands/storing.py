"""``estimates``, ``eststo`` and ``estadd``."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase

import numpy as np

from ate_pct.stata.commands.esttab import table_of_models
from ate_pct.stata.commands.regressions import show
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.dataset import is_name
from ate_pct.stata.data.statistics import GroupedValues
from ate_pct.stata.errors import StataError, invalid_syntax, unsupported
from ate_pct.stata.estimation.catalog import ModelCatalog
from ate_pct.stata.estimation.design import values_of
from ate_pct.stata.expressions.evaluate import matrix, scalar, weighted_rows
from ate_pct.stata.language.syntax import first_word, parse_line, split, subcommand, unquoted, words
from ate_pct.stata.matrix import Stored
from ate_pct.stata.state import PartialResults, State, setting


@command("ESTimates", raw=True)
def estimates_(state: State, text: str) -> None:
    actions = "STOre REStore clear drop dir Replay TABle title save STATs DEScribe"
    action, rest = subcommand(text, "estimates", actions)
    catalog = ModelCatalog.of(state)
    if action in ("dir", "stats", "describe"):
        state.r = PartialResults(f"estimates {action}")
    if action == "table":
        table_of_models("estimates table", state, rest)
    elif action == "title":
        state.last_estimates().title = unquoted(rest.removeprefix(":"))
    elif action in ("save", "stats", "describe"):
        file = state.folder.resolve(split(rest, ",")[0], ".ster") if action == "save" else ""
        state.pass_over(f"estimates {action}", str(file))
    elif action == "store":
        line = parse_line(rest, "", "Title() nocopy")
        catalog.store(state, line.main, unquoted(line.options.get("title", "")))
    elif action in ("clear", "drop"):
        catalog.drop(state, catalog.names(state, rest if action == "drop" else "*"))
    elif action == "dir":
        state.say("\n".join(catalog.names(state, rest or "*")))
    else:
        for name in catalog.names(state, rest or "."):
            if action == "restore":
                state.estimates = catalog.model(state, name)
                catalog.held.append(name)
            else:
                with setting(state, estimates=catalog.model(state, name)):
                    show(state, {})


@command("eststo _eststo", by="repeat", raw=True)
def eststo(state: State, text: str) -> None:
    head, *commands = split(text, ":")
    line, catalog = (
        parse_line(head, "", "Title() ADDscalars() NOEsample Prefix()"),
        ModelCatalog.of(state),
    )
    word, rest = first_word(line.main)
    listed = catalog.by_eststo(state)
    if word == "dir":
        state.say("\n".join(listed))
    elif word in ("clear", "drop") and not commands:
        patterns = [f"est{each}" if each.isdigit() else each for each in rest.split()] or ["*"]
        catalog.drop(
            state, [name for name in listed if any(fnmatchcase(name, p) for p in patterns)]
        )
    elif not state.by or state.data.complete(state.by.names)[state.within].all():  # no missing
        if commands:
            with setting(state, by=None):  # eststo itself repeats, and picks the group's rows
                state.execute(":".join(commands))
        if not listed:
            catalog.count = 0
        if line.main not in listed:
            catalog.count += 1
        name = line.main or f"{line.options.get('prefix', 'est')}{catalog.count}"
        catalog.store(state, name, unquoted(line.options.get("title", "")))
        catalog.listed = list(dict.fromkeys([*listed, name]))
        pairs = words(split(line.options.get("addscalars", ""), ",")[0], brackets=True)
        for key, expression in zip(pairs[::2], pairs[1::2], strict=False):
            state.last_estimates().results[key] = scalar(expression, state)
        if not line.main:
            state.say(f"({name} stored)")


def _outcome_summary(state: State) -> dict[str, Stored]:
    estimates = state.last_estimates()
    sample = np.flatnonzero(state.data.samples.get(estimates, []))
    rows, weights = weighted_rows(estimates.line, state, sample)
    if not len(rows):
        raise StataError(498, "e(sample) information not available.")
    kind = estimates.line.weight_kind.replace("pweight", "aweight")
    y = GroupedValues.of(values_of(estimates.request.outcome, state.data)[rows], weights, kind)
    return {f"y{name}": float(y.statistic(name)[0]) for name in ("mean", "sd", "min", "max")}


def _added(kind: str, text: str, state: State) -> dict[str, Stored]:
    if kind == "ysumm":
        if text.strip():
            raise unsupported(f"`estadd ysumm{text}`", ["mean", "sd", "min", "max", "replace"])
        return _outcome_summary(state)
    name, value = first_word(text)
    if result := re.fullmatch(r"\s*r\((\w+)\)\s*", text):
        name, value = result[1], text
    if not is_name(name) or name in ("b", "V", "sample"):
        raise invalid_syntax(text, "a name other than b, V or sample, and its value")
    if kind == "local" and not value.startswith("="):
        return {name: unquoted(value)}
    evaluate = matrix if kind == "matrix" else scalar
    return {name: evaluate(value.strip().removeprefix("="), state)}


@command("estadd", raw=True)
def estadd(state: State, text: str) -> None:
    text, *models = split(text, ":")
    text, *options = split(text, r",(?=\s*(?:(?:r|re|rep\w*|q|qui\w*|mean|sd|min|max)\s*)+$)")
    if not re.match(r"r\(", text):
        kind, text = subcommand(text, "estadd", "SCAlar LOCal MATrix ysumm")
    else:
        kind = "scalar"
    catalog, replacing = (
        ModelCatalog.of(state),
        any(word[0] == "r" for word in "".join(options).split()),
    )
    for name in catalog.names(state, " ".join(models) or "."):
        if not catalog.is_withheld(state, name):
            with setting(state, estimates=(model := catalog.model(state, name))):
                added = _added(kind, text, state)
            if not replacing and (taken := set(added) & set(model.results)):
                raise StataError(110, f"e({taken.pop()}) already defined. Add `, replace`.")
            model.results.update(added)
