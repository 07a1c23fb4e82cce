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


def switches(unit: Factor, time: Factor, treated: BoolArray) -> tuple[IntArray, IntArray]:
    """Each unit's last untreated period, or -1, and its first treated one, or `time.levels`."""
    ends = np.tile(np.array([1, time.levels], np.int32), unit.levels)
    signed = np.where(treated, time.codes, -time.codes).astype(np.int32, copy=False)
    np.minimum.at(ends, 2 * unit.codes.astype(np.intp) + treated, signed)
    return -ends[::2], ends[1::2]


def with_cohorts(table: DataTable, term: Staggered, notes: Notes) -> tuple[DataTable, Staggered]:
    """From all rows of the data, so that no other rule of the sample moves a unit's start."""
    assert term.onset is not None
    name, units = term.onset.treatment, term.onset.unit
    complete = table.complete([name, term.time, *units])
    if not complete.any():
        return table.assign(term.cohort, table.columns[term.time]), term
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

    if (off := last_off >= first_on).any():
        visit = crossed([unit, time])
        if (mixed := visit.varies(on)[visit.codes]).any():
            place = known.describe([*units, term.time], int(mixed.argmax()))
            finer = ", ".join([*units, "eligible"])
            raise AtePctError(
                f"The treatment {name!r} differs within one unit in the same period, as at "
                f"{place}. Give unit= the columns that together determine it: in a triple "
                f"difference with an eligible group, unit=[{finer}]."
            )
        on_at, off_at = (dates.iloc[date_of[ends[np.argmax(off)]]] for ends in (first_on, last_off))
        raise AtePctError(
            f"The treatment {name!r} switches off in {counted(off.sum(), 'unit')}: {example(off)} "
            f"has 1 at {term.time}={on_at} and 0 at {term.time}={off_at}. staggered() needs one "
            f"that stays on. For the effect of ever having been treated, set {name!r} to 1 from a "
            "unit's first 1 on. Or remove those units, or their rows from the switch on, from the "
            f"data itself, since subset= moves no unit's start. effect({name}) allows switching, "
            "but assumes an effect that neither grows nor lasts."
        )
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
    return table.assign(term.cohort, pd.Series(cohort, copy=False)), term
