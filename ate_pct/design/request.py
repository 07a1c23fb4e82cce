"""Matching the names in a specification to the columns of the data."""

from __future__ import annotations

import builtins
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ate_pct.design.options import Options
from ate_pct.errors import AtePctError, did_you_mean, listing
from ate_pct.formula.foreign import hint_for_absent
from ate_pct.formula.outcome import not_a_log
from ate_pct.formula.spec import Dummies, Effect, Names, Specification, Staggered
from ate_pct.formula.text import FUNCTIONS

_LOGGED = re.compile(r"ln|log")


@dataclass(frozen=True)
class Request:
    """A specification in which every name is settled."""

    spec: Specification
    options: Options
    outcome_columns: tuple[str, ...]
    treatment_columns: tuple[str, ...]
    control_columns: tuple[str, ...]
    clusters: tuple[tuple[str, ...], ...]
    required: tuple[str, ...]  # a row that lacks one of these is dropped

    @property
    def columns(self) -> list[str]:
        """The columns to read from the data."""
        term, subset = self.spec.treatment, self.options.subset
        derived = term.cohort if isinstance(term, Staggered) and term.onset else None
        names = (*self.required, *self.treatment_columns, *self.spec.kept_blank)
        names += subset.columns if subset else ()
        return [name for name in dict.fromkeys(names) if name != derived]


def resolve(spec: Specification, options: Options, available: Sequence[str]) -> Request:
    term = spec.treatment
    treatment: tuple[str, ...]
    if isinstance(term, Dummies):
        targets = expand_varlist(term.targets, available)
        pre = expand_varlist(term.pre, available)
        term = replace(term, targets=targets, pre=pre, interacted=_interacted(targets, spec))
        required = treatment = (*term.targets, *term.pre)
    elif isinstance(term, Effect):
        term = replace(term, interacted=_interacted([term.treatment], spec))
        required = treatment = (term.treatment, *term.by)
    else:
        onset = (term.onset.treatment, *term.onset.unit) if term.onset else ()
        treatment, required = (term.cohort, term.time, *term.by), (*onset, term.time, *term.by)
    if options.subset is not None:
        options = replace(options, subset=options.subset.resolved(available))
    if options.target != "treated" and not isinstance(term, Effect):
        raise AtePctError(
            f"target={options.target!r} needs to know which cell an untreated row would be in. "
            "Use effect(d) or effect(d, by=g), or keep the default target, the treated (ATT)."
        )
    outcome = _columns(spec.outcome_names, spec, available)
    controls = _columns(spec.control_names, spec, available)
    clusters = tuple(
        dict.fromkeys(c for text in options.clusters for c in _clusters(text, available))
    )
    # A missing cohort is the never treated, and so a group like any other.
    blank = {*spec.kept_blank, *([term.cohort] if isinstance(term, Staggered) else [])}
    groupings = (*(effect.columns for effect in spec.fixed_effects), *clusters)
    grouped = (name for grouping in groupings for name in grouping)
    required = (
        *outcome,
        *(name for name in (*required, *controls, *grouped) if name not in blank),
        *(name for effect in spec.fixed_effects for name in effect.slopes),
        *spec.covariates,
        *filter(None, [spec.instrument, options.offset, options.exposure]),
        *([options.weights] if options.weights is not None else []),
    )
    context = {
        name: value for name, value in spec.context.items() if name not in outcome + controls
    }
    spec = replace(spec, treatment=term, context=context)
    if constants := set(spec.outcome.addends) & context.keys():
        raise not_a_log(spec.outcome.text, constants)
    request = Request(
        spec, options, outcome, treatment, controls, clusters, tuple(dict.fromkeys(required))
    )
    check_columns(request.columns, available)
    if not outcome:
        raise AtePctError(f"The outcome {spec.outcome.text} uses no column of the data. Name one.")
    for name in set(spec.outcome_names.columns) & {*spec.control_names.columns, *spec.covariates}:
        raise AtePctError(f"{name!r} is both the outcome and a control. Remove the control.")
    return request


def _interacted(treatments: Iterable[str], spec: Specification) -> tuple[str, ...]:
    products = {f.expr for term in spec.controls if term.degree > 1 for f in term.factors}
    products.update(
        name for effect in spec.fixed_effects if effect.slopes for name in effect.columns
    )
    return tuple(name for name in treatments if name in {*products, *spec.control_names.values})


def check_columns(names: Iterable[str], available: Sequence[str]) -> None:
    occurrences = Counter(available)
    for name in names:
        if not occurrences[name]:
            hint = hint_for_absent(name) or _misspelt(name, available)
            hint = hint or f" It has {listing(available, 12)}."
            raise AtePctError(f"The data has no column {name!r}.{hint}")
        if occurrences[name] > 1:
            raise AtePctError(f"The data has several columns named {name!r}. Rename all but one.")


def _misspelt(name: str, available: Sequence[str]) -> str:
    """Never suggests the variable that `name` seems derived from, as wage for lnwage or L.wage."""

    def another_variable(column: str) -> bool:
        ours, theirs = (re.sub(r"[\W_]", "", text.casefold()) for text in (name, column))
        if ours == theirs:
            return False
        operator = re.match(r"\w{1,3}\.|.*#", name) and not re.search(r"[.#]", column)
        return bool(
            operator
            or re.findall(r"\d+", ours) != re.findall(r"\d+", theirs)
            or bool(_LOGGED.match(ours)) != bool(_LOGGED.match(theirs))
            or ours.endswith(theirs)
            or theirs.endswith(ours)
            or (ours.startswith(theirs) and len(ours) > len(theirs) + 1)
            or (theirs.startswith(ours) and theirs.endswith(("sq", "squared", "lag")))
        )

    hint = did_you_mean(name, available)
    others = [column for column in available if another_variable(column)]
    return "" if hint == did_you_mean(name, others) else hint


def _columns(names: Names, spec: Specification, available: Sequence[str]) -> tuple[str, ...]:
    def is_column(name: str) -> bool:
        if name in available:
            return True
        if name in spec.context:
            # It would be matched to the sample by index label, or not at all.
            if isinstance(spec.context[name], pd.Series | pd.DataFrame):
                raise AtePctError(
                    f"The formula uses {name!r}, a pandas object of yours and not a column of the "
                    "data. Store the values as a column, and write that column's name alone."
                )
            return name in names.categorical
        return name not in FUNCTIONS and not isinstance(getattr(builtins, name, None), type)

    return (*names.columns, *filter(is_column, names.values))


def _clusters(text: str, available: Sequence[str]) -> list[tuple[str, ...]]:
    """A column, or pyfixest's ``a + b^c``."""
    pieces = [text] if text in available else [piece.strip() for piece in text.split("+")]
    return [
        (piece,) if piece in available else tuple(name.strip(" `") for name in piece.split("^"))
        for piece in pieces
    ]


def expand_varlist(patterns: Iterable[str], available: Sequence[str]) -> tuple[str, ...]:
    """Stata's varlist: names, wildcards (``*``, ``?``) and ranges (``a-c``) in data order."""
    found: list[str] = []
    for pattern in patterns:
        for word in [pattern] if pattern in available else pattern.split():
            found += _matches(word, available)
    return tuple(dict.fromkeys(found))


def _matches(word: str, available: Sequence[str]) -> Sequence[str]:
    if word in available:
        return [word]
    first, _, last = word.partition("-")
    if first in available and last in available and available.index(first) <= available.index(last):
        return available[available.index(first) : available.index(last) + 1]
    wildcard = re.compile(re.escape(word).replace(r"\*", ".*").replace(r"\?", "."), re.DOTALL)
    if matches := [name for name in available if wildcard.fullmatch(name)]:
        return matches
    hint = _misspelt(word, available) or f" The names are {listing(available, 12)}."
    raise AtePctError(f"No column matches {word!r}.{hint}")
