"""Blanks that mark the never treated, and so are no missing values."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ate_pct.arrays import BoolArray
from ate_pct.design.losses import treated_rows
from ate_pct.design.onset import switches
from ate_pct.design.request import Request
from ate_pct.design.table import DataTable
from ate_pct.design.time.periods import read_timing
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.formula.spec import Effect, Specification, Staggered

# Gives rows that show every combination of some columns, and which combinations repeat. On Dask
# it gives None if there are too many.
RowsOf = Callable[[list[str]], DataTable | None]


def with_blanks_kept(
    request: Request, blank: Collection[str], rows_of: RowsOf, notes: Notes
) -> Specification:
    """`blank` are the required columns that have blanks."""
    spec, groupings = request.spec, _groupings(request)
    if request.options.target != "treated":
        return spec
    try:
        kept = [n for n in groupings if n in blank and _marks_untreated(request, n, rows_of)]
    except AtePctError:  # the sample stage will name it, unless the rows at fault drop out
        return spec
    if kept:
        notes.add(f"A blank in {listing(kept)} marks rows that are never treated: they are kept.")
    return replace(spec, kept_blank=tuple(kept))


def _groupings(request: Request) -> list[str]:
    """The columns that only group rows."""
    spec = request.spec
    by, categorical = getattr(spec.treatment, "by", ()), spec.control_names.categorical
    absorbed = [name for effect in spec.fixed_effects for name in effect.columns]
    numbers = {name for effect in spec.fixed_effects for name in effect.slopes}
    numbers |= {*request.outcome_columns, *(set(request.control_columns) - categorical)}
    others = {*numbers, request.options.weights, *(set(request.treatment_columns) - set(by))}
    names = dict.fromkeys([*by, *absorbed, *sorted(categorical)])
    return [name for name in names if name in request.columns and name not in others]


def _marks_untreated(request: Request, name: str, rows_of: RowsOf) -> bool:
    spec, term = request.spec, request.spec.treatment

    def rows_with(*columns: str) -> DataTable | None:
        return rows_of(list(dict.fromkeys([*request.treatment_columns, name, *columns])))

    if isinstance(term, Staggered):
        table = rows_with(term.onset.treatment) if term.onset else rows_with()
        return table is not None and _marks_never_treated(table, name, term)
    if (table := rows_with()) is None:
        return False
    treated, blank = treated_rows(table, request), table.missing(name)
    if treated[blank].any():
        return False
    if isinstance(term, Effect) and not term.main and name in term.by and (blank | treated).all():
        return True
    absorbed = [column for effect in spec.fixed_effects for column in effect.columns]
    times = {*getattr(term, "by", ()), *absorbed, *spec.control_names.categorical} - {name}
    return any(
        _is_cohort(table, name, time, treated_rows(table, request), name in absorbed)
        for time in sorted(times & set(request.columns))
        if (table := rows_with(time)) is not None
    )


def _marks_never_treated(table: DataTable, name: str, term: Staggered) -> bool:
    blank = table.missing(name)
    # A row without its unit has no cohort, whatever its treatment.
    if term.onset and (table.columns[term.onset.treatment][blank] != 0).any():
        return False
    is_id = name not in term.by and _is_unit(table.take(~blank), name, term.time)
    return not is_id and bool((blank == _never_treated(table, term)).all())


def _never_treated(table: DataTable, term: Staggered) -> BoolArray:
    columns = [term.cohort, term.time]
    patterns = table.distinct(columns)
    dated = patterns[term.time].notna().to_numpy()
    never = patterns[term.cohort].isna().to_numpy(copy=True)
    if dated.any():
        never[dated] = np.isinf(read_timing(term, patterns[dated].reset_index(drop=True)).cohort)
    return never[table.factor(columns).codes]


def _is_cohort(table: DataTable, name: str, time: str, treated: BoolArray, absorbed: bool) -> bool:
    """Whether each value of `name` stands for a period of `time` from which rows are treated."""
    known = ~table.missing(name) & ~table.missing(time)
    rows, treated = table.take(known), treated[known]
    if not treated.any() or treated.all():
        return False
    cohorts, times = rows.columns[name], rows.columns[time]
    try:
        # It holds the first treated period, or the last untreated one.
        if ((cohorts <= times) == treated).all() or ((cohorts < times) == treated).all():
            return True
    except TypeError:  # labels, such as "early" and "late"
        pass
    last_off, first_on = switches(rows.factor([name]), rows.factor([time]), treated)
    starts = (last_off < first_on) & (first_on < rows.factor([time]).levels)
    # The ids of a panel in which every unit is treated pass that test too.
    return bool(starts.all() and not (absorbed and _is_unit(rows, name, time)))


def _is_unit(rows: DataTable, name: str, time: str) -> bool:
    return rows.factor([name, time]).levels == rows.rows
