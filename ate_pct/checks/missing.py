"""Whether dropped rows take over half of an arm, a cohort or a subgroup."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ate_pct.arrays import BoolArray, FloatArray, crossed
from ate_pct.description import Labels
from ate_pct.design.losses import Losses, placed_patterns
from ate_pct.design.terms import read_term
from ate_pct.design.terms.keys import CellKey
from ate_pct.design.terms.layout import among, examples
from ate_pct.design.terms.staggered import StaggeredCells
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.formula.spec import Dummies, Effect, Treatment

_Groups = Iterator[tuple[str, BoolArray]]  # each with its patterns, the widest first
_CONSEQUENCE = "The rows that are left make another comparison, or stand for another population."


def check_missing_values(losses: Losses, term: Treatment, labels: Labels, notes: Notes) -> None:
    if findings := _lost_groups(losses, term, labels):
        notes.warn(
            f"Missing values remove {listing(findings, separator='; ')}. {_CONSEQUENCE} Fill "
            "those values in, or leave the column out of the model; if the loss is meant, state "
            "it in subset=."
        )


def check_singletons(losses: Losses, term: Treatment, labels: Labels, notes: Notes) -> None:
    """Say which groups the singletons come from, since dropping those changes the shares."""
    if findings := _lost_groups(losses, term, labels):
        found = listing(findings, separator="; ")
        notes.add(
            f"Singletons of the fixed effects are {found}. The averages are over the rows that "
            'are left; singletons="keep" counts them all in the shares.'
        )
        notes.assume(f"The averages leave out singletons, which are {found}")


def check_unused_rows(
    groups: Sequence[str], indicators: FloatArray, used: BoolArray, notes: Notes
) -> None:
    """After another program's fit. `indicators` has every row that it was given, and blanks."""
    members = dict(zip(groups, indicators.T == 1, strict=True))
    members["the untreated"] = (indicators == 0).all(axis=1)
    findings = [
        f"{lost:,} of the {rows.sum():,} rows of {name}"
        for name, rows in members.items()
        if (lost := (rows & ~used).sum()) > rows.sum() / 2
    ]
    if findings:
        notes.warn(
            f"The regression left out {listing(findings, separator='; ')}. {_CONSEQUENCE} Look "
            "for missing values; if the loss is meant, leave those rows out yourself."
        )


def _lost_groups(losses: Losses, term: Treatment, labels: Labels) -> list[str]:
    placed = losses.take(placed_patterns(losses.patterns, term))
    if not losses.lost.any() or (placed.lost == placed.rows).all():
        return []
    try:
        findings = _findings(placed, _groups(placed, term, labels))
    except AtePctError:  # the sample stage will name it, unless the rows at fault drop out
        return []
    # Rows with a blank treatment are in no arm, but they count against their subgroup.
    everyone = ("the data", np.ones(len(losses.rows), bool))
    subgroups = _subgroups(losses, getattr(term, "by", ()), labels)
    return findings or _findings(losses, [everyone, *subgroups])


def _findings(losses: Losses, groups: Iterable[tuple[str, BoolArray]]) -> list[str]:
    findings, named = [], np.zeros(len(losses.rows), bool)
    for name, group in groups:
        lost, rows = losses.lost[group].sum(), losses.rows[group].sum()
        if lost > rows / 2 and not named[group].all():
            blanks = {column: each[group].sum() for column, each in losses.by_column.items()}
            cause = f" (missing {max(blanks, key=blanks.__getitem__)})" if blanks else ""
            findings.append(f"{lost:,.0f} of the {rows:,.0f} rows of {name}{cause}")
            named |= group
    return findings


def _groups(losses: Losses, term: Treatment, labels: Labels) -> _Groups:
    cells = read_term(term, losses.patterns, labels)
    treated = cells.treated
    if isinstance(cells, StaggeredCells):
        cohort = cells.timing.cohort
        yield "the never treated", np.isinf(cohort)
        yield "the treated periods", treated
        starts = np.unique(cohort[np.isfinite(cohort) & (cohort > cells.timing.time.min())])
        for start, text in zip(starts, cells.timing.texts(starts), strict=True):
            yield f"cohort {text}", cohort == start
            yield f"cohort {text} after treatment", (cohort == start) & treated
    else:
        yield "the untreated", ~treated
        yield "the treated", treated
    if isinstance(term, Dummies):
        for name in term.targets:
            yield name, (losses.patterns[name] == 1).to_numpy()
        return
    arm = [term.treatment] if isinstance(term, Effect) and term.ref is not None else []
    for name, group in _subgroups(losses, [*arm, *term.by], labels):
        yield name, group
        yield f"the treated with {name}", group & treated
        yield f"the untreated with {name}", group & ~treated


def _subgroups(losses: Losses, names: Iterable[str], labels: Labels) -> _Groups:
    keys = [CellKey.of(losses.patterns[name], name, labels) for name in names]
    for key in keys:
        for code, text in enumerate(key.texts):
            yield f"{key.name}={text}", key.factor.codes == code
    if len(keys) > 1:
        known = losses.patterns[[key.name for key in keys]].notna().all(axis=1).to_numpy()
        both = among(known, crossed([key.factor for key in keys]).codes)
        for code, pattern in enumerate(examples(both)):
            yield ":".join(key.describe(pattern) for key in keys), both.codes == code
