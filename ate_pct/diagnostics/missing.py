"""Whether missing values take most of an arm, a cohort or a subgroup."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, crossed
from ate_pct.description import Labels
from ate_pct.design.losses import Losses, is_most, placed_patterns
from ate_pct.design.panel import quoted
from ate_pct.design.sample import Design
from ate_pct.design.table import DataTable
from ate_pct.design.terms import read_term
from ate_pct.design.terms.keys import CellKey
from ate_pct.design.terms.layout import among, examples
from ate_pct.design.terms.staggered import StaggeredCells
from ate_pct.diagnostics.blank_treatment import blanks_like_untreated, note_blank_treatment
from ate_pct.diagnostics.lost_units import lost_from_panel, placed_rows
from ate_pct.errors import AtePctError, Notes, counted, listing
from ate_pct.formula.spec import Dummies, Effect, Treatment

_MANY_BLANKS = 0.05  # of the sample's rows
_LIKE_A_GROUP = 0.5  # of the mean size of the others


def warn_of_uneven_losses(
    findings: Sequence[str], notes: Notes, if_meant: str = "state it in subset="
) -> None:
    if findings:
        notes.warn(
            f"Missing values remove {listing(findings, separator='; ')}. The rows that are left "
            "make another comparison, or stand for another population. Fill those values in, or "
            f"leave the column out of the model; if the loss is meant, {if_meant}."
        )


def remark_on_singletons(losses: Losses, term: Treatment, labels: Labels, notes: Notes) -> None:
    """They tell nothing of the effects, but would count in the shares."""
    if findings := lost_rows(losses, term, labels):
        found = listing(findings, separator="; ")
        notes.add(
            f"Singletons of the fixed effects are {found}. The averages are over the rows that "
            'are left; singletons="keep" counts them all in the shares.'
        )
        notes.assume(f"The averages leave out singletons, which are {found}")


def remark_on_blank_subgroups(design: Design, notes: Notes) -> None:
    """No row shows whether they are a whole subgroup or arm, or a few from each."""
    term, rows, keys = design.request.spec.treatment, design.sums.nobs.sum(), design.layout.keys
    arms = [term.treatment] if isinstance(term, Effect) and term.ref is not None else []
    for name in (*arms, *getattr(term, "by", ())):
        if (blank := design.dropped.get(f"missing {name}", 0)) <= _MANY_BLANKS * rows:
            continue
        usual = rows / (keys[name].nunique() + (name in arms))
        whole = bool(blank >= max(_LIKE_A_GROUP * usual, 2 * _MANY_BLANKS * rows))
        what = "an arm" if name in arms else "a subgroup"
        if whole or name not in arms:
            (notes.warn if whole else notes.add)(
                f"{name} is blank in {counted(blank, 'row')}, which the averages leave out. If a "
                f'blank is {what}, as "NA" may be, or mostly hides one, give it a value'
                + f'; if the loss is meant, write subset="{quoted(name)}.notna()"' * whole
                + "."
            )
        if name not in arms:
            notes.assume(f"Rows with a blank {name} are in no subgroup, and are not averaged")


def remark_on_other_losses(
    frame: pd.DataFrame,
    groups: Sequence[str],
    intercepts: Sequence[str],
    notes: Notes,
    if_meant: str,
    factors: tuple[Sequence[str], Sequence[str]] | None = None,
) -> None:
    """Those of another program. `frame` has the model's variables, in the rows it was given.

    Groups that are not the user's own columns have `factors`: treatments, and subgroups.
    """
    table, (treatments, subgroups) = DataTable.of(frame), factors or (groups, ())
    losses, labels = Losses.of(table, groups, list(frame)), Labels()
    found = []
    if subgroups:
        by_subgroup = Losses.of(table, subgroups, list(frame))
        found = _findings(by_subgroup, _subgroups(by_subgroup, subgroups, labels))
    found = found or lost_rows(losses, Dummies(tuple(groups)), labels)
    if not found and len(intercepts) > 1:
        treated = np.any([table.columns[name] == 1 for name in groups], axis=0)
        panel = [(name,) for name in intercepts]
        placed = table.complete(groups) & placed_rows(table, intercepts, treated)
        found = blanks_like_untreated(table, panel, treated, treatments)
        table = table.take(placed)
        missing = {name: rows for name in table.columns if (rows := table.missing(name)).any()}
        if missing and not found:
            found = lost_from_panel(table, panel, treated[placed], missing)
    warn_of_uneven_losses(found, notes, if_meant)
    note_blank_treatment(losses, treatments, notes)


def _finding(losses: Losses, group: BoolArray, what: str) -> str:
    lost, rows = losses.lost[group].sum(), losses.rows[group].sum()
    column = max(losses.by_column, key=lambda n: losses.by_column[n][group].sum(), default=None)
    return f"{lost:,.0f} of the {rows:,.0f} {what}" + (f" (missing {column})" if column else "")


def lost_rows(losses: Losses, term: Treatment, labels: Labels) -> list[str]:
    if isinstance(term, Dummies):
        # A row that is in one group is in no other, whatever their columns say.
        numbers = losses.patterns.select_dtypes(float)
        filled = numbers.mask(numbers.isna() & (losses.patterns == 1).to_numpy().any(1)[:, None], 0)
        losses = replace(losses, patterns=losses.patterns.assign(**filled))
    known = placed_patterns(losses.patterns, term)
    placed = losses.take(known)
    if (placed.lost == placed.rows).all():
        return []
    try:
        findings = _findings(placed, _groups(placed, term, labels)) if placed.lost.any() else []
        return findings or ([] if known.all() else _unplaced(losses, known, term, labels))
    except AtePctError:  # the sample stage will name it, unless the rows at fault drop out
        return []


def _unplaced(losses: Losses, known: BoolArray, term: Treatment, labels: Labels) -> list[str]:
    """Rows that do not say whether they are treated have a subgroup, but no known arm."""
    if findings := _findings(losses, _subgroups(losses, getattr(term, "by", ()), labels)):
        return findings
    blank, rows = losses.rows[~known].sum(), losses.rows.sum()
    column = losses.patterns.columns[losses.patterns[~known].isna().sum().argmax()]
    finding = f"{blank:,.0f} of the {rows:,.0f} rows (missing {column})"
    if blank > rows / 2:
        return [f"{finding}, and so most of some arm"]
    placed = losses.take(known)
    untreated = placed.rows[~read_term(term, placed.patterns, labels).treated].sum()
    # Those who were not in the study lack its outcome too.
    others = (
        lost[~known].sum() for n, lost in losses.by_column.items() if n not in losses.patterns
    )
    if blank - max(others, default=0) > max(2 * untreated, rows / 10):
        return [f"{finding}, while only {untreated:,.0f} are marked as untreated"]
    return []


def _findings(losses: Losses, groups: Iterable[tuple[str, BoolArray]]) -> list[str]:
    findings, named = [], np.zeros(len(losses.rows), bool)
    for name, group in groups:
        if group.any() and not group.all() and not named[group].all() and _uneven(losses, group):
            findings.append(_finding(losses, group, f"rows of {name}"))
            named |= group
    return findings


def _uneven(losses: Losses, group: BoolArray) -> bool:
    share, others = (losses.lost[g].sum() / losses.rows[g].sum() for g in (group, ~group))
    return is_most(share, others, losses.rows[group].sum(), losses.rows[~group].sum())


def _groups(losses: Losses, term: Treatment, labels: Labels) -> Iterator[tuple[str, BoolArray]]:
    """The widest first."""
    patterns = losses.patterns
    cells = read_term(term, patterns, labels)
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
        names = term.targets
    else:
        arm = (term.treatment,) if isinstance(term, Effect) and term.ref is not None else ()
        names = (*arm, *term.by)
    for name, group in _subgroups(losses, names, labels, not isinstance(term, Dummies)):
        if not isinstance(term, Dummies) or treated[group].all():
            yield name, group
            yield f"the treated with {name}", group & treated
            yield f"the untreated with {name}", group & ~treated
        if isinstance(cells, StaggeredCells):  # these are often few units, so only whole losses
            whole = np.setdiff1d(cohort[group], cohort[group & (losses.lost < losses.rows)])
            for start in np.intersect1d(whole, starts):
                (text,) = cells.timing.texts([start])
                yield f"cohort {text} with {name}", group & (cohort == start)


def _subgroups(
    losses: Losses, names: Iterable[str], labels: Labels, crossing: bool = True
) -> Iterator[tuple[str, BoolArray]]:
    keys = [CellKey.of(losses.patterns[name], name, labels) for name in names]
    for key in keys:
        for code, text in enumerate(key.texts):
            yield f"{key.name}={text}", key.factor.codes == code
    if crossing and len(keys) > 1:
        known = losses.patterns[[key.name for key in keys]].notna().all(axis=1).to_numpy()
        both = among(known, crossed([key.factor for key in keys]).codes)
        for code, pattern in enumerate(examples(both)):
            yield ":".join(key.describe(pattern) for key in keys), both.codes == code
