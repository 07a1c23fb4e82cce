"""staggered(d, time, unit=id): the cohorts, from a treatment that switches on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, IntArray, crossed
from ate_pct.design.table import DataTable
from ate_pct.design.terms.binary import as_binary
from ate_pct.design.time.periods import read_timing
from ate_pct.errors import AtePctError, Notes, counted
from ate_pct.formula.spec import Staggered

SWITCHED_OFF = "after the treatment switched off"
_REVERSALS = {
    "drop": "A unit's rows are left out once its treatment switches off",
    "keep": "Effects are those of having started the treatment, even where it has switched off",
}


def switches(unit: Factor, time: Factor, treated: BoolArray) -> tuple[IntArray, IntArray]:
    """Each unit's last untreated period, or -1, and its first treated one, or `time.levels`."""
    # Products are several times quicker than a choice by row.
    last_off = unit.largest((time.codes + 1) * ~treated, 0) - 1
    return last_off, time.levels - unit.largest((time.levels - time.codes) * treated, 0)


def with_cohorts(
    table: DataTable, term: Staggered, notes: Notes
) -> tuple[DataTable, Staggered, BoolArray]:
    """The table with a column of cohorts, and the rows that reversal="drop" leaves out.

    Both come from all rows of the data, so that no other rule of the sample moves a unit's start.
    """
    assert term.onset is not None
    name, units, reversal = term.onset.treatment, term.onset.unit, term.onset.reversal
    complete = table.complete([name, term.time, *units])
    if not complete.any():
        return table.assign(term.cohort, table.columns[term.time]), term, complete
    everyone = table.factor(units)
    known = table.take(complete)
    remedy = "Recode it; or remove unit=, if it holds each unit's first treated period."
    treated = as_binary(known.distinct([name])[name], name, remedy, notes)
    dates = known.distinct([term.time])[term.time]
    if pd.api.types.is_number(dates.iloc[0]):
        term = replace(term, never=(np.inf,))  # 0 is a period like any other
    order = Factor.of(read_timing(term, pd.DataFrame({term.cohort: dates, term.time: dates})).time)
    unit, time = known.factor(units), order.take(known.factor([term.time]).codes)
    on = treated[known.factor([name]).codes]
    last_off, first_on = switches(unit, time, on)
    date_of = np.append(order.per_level(np.arange(len(dates))), -1)

    def example(marked: BoolArray) -> str:
        return known.describe(units, int(np.argmax(unit.codes == np.argmax(marked))))

    ended = np.zeros(table.rows, bool)
    if (off := last_off >= first_on).any():
        _check_one_state_per_period(known, term, crossed([unit, time]), on)
        on_at, off_at = (dates.iloc[date_of[at[np.argmax(off)]]] for at in (first_on, last_off))
        started = time.codes >= first_on[unit.codes]
        last_off, _ = switches(unit, time, started)
        _, first_off = switches(unit, time, started & ~on)
        finding = f"The treatment {name!r} switches off in {counted(off.sum(), 'unit')}"
        if reversal is None:
            raise AtePctError(
                f"{finding}: {example(off)} has 1 at {term.time}={on_at} and 0 at "
                f"{term.time}={off_at}. Say in staggered() what becomes of a unit's rows from "
                'then on: reversal="drop" leaves them out, for the effect while treatment lasts; '
                'reversal="keep" leaves them in its cohort, for the effect of having started.'
            )
        notes.add(f"{finding}, such as {example(off)}.")
        notes.assume(_REVERSALS[reversal])
        if reversal == "drop":
            ended[complete] = time.codes >= first_off[unit.codes]
    elif reversal:
        notes.add(f"reversal= has no effect: {name} never switches off.")
    if (unseen := (first_on > last_off + 1) & (first_on < time.levels)).any():
        notes.warn(
            f"The start of treatment is not observed in {counted(unseen.sum(), 'unit')}, such as "
            f"{example(unseen)}: the period before the first {name} = 1 is missing. That first "
            "period is taken as the cohort, which may be too late. If you know the true dates, "
            "give them as staggered(cohort, time)."
        )
    # Rows with a blank treatment get their unit's cohort too, so that their loss counts against it.
    starts = np.full(everyone.levels, -1)
    starts[unit.per_level(everyone.codes[complete])] = date_of[first_on]
    position = starts[everyone.codes]
    cohort = pd.api.extensions.take(
        dates.to_numpy() if dates.dtype.kind in "biuf" else dates.array, position, allow_fill=True
    )
    return table.assign(term.cohort, pd.Series(cohort, copy=False)), term, ended


def _check_one_state_per_period(
    table: DataTable, term: Staggered, visit: Factor, on: BoolArray
) -> None:
    """A `visit` is a unit in one period."""
    assert term.onset is not None
    if (mixed := visit.varies(on)[visit.codes]).any():
        place = table.describe([*term.onset.unit, term.time], int(mixed.argmax()))
        finer = ", ".join([*term.onset.unit, "eligible"])
        raise AtePctError(
            f"The treatment {term.onset.treatment!r} differs within one unit in the same period, "
            f"as at {place}. Give unit= the columns that together determine it: in a triple "
            f"difference with an eligible group, unit=[{finer}]."
        )
