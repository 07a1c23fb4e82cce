"""What one coefficient assumes of a treatment that goes off again, and what the data say of it."""

from __future__ import annotations

from ate_pct.design.panel import onset_call, quoted
from ate_pct.design.spells import Switching
from ate_pct.errors import Notes


def remark_on_switching(switching: Switching, notes: Notes, imputing: bool = False) -> None:
    """The sizes are those of the regression's biases, which are not imputation's."""
    time, lasting, weighting = switching.time, switching.lasting, switching.weighting
    if switching.stays_on:
        call = onset_call("d", time, switching.unit, *switching.options or ())
        if switching.unidentified and not imputing:
            notes.warn(
                "Some treated rows have no untreated ones to be compared with, in their period or "
                "their unit. Other treated rows stand in, so the estimate can be far off if "
                f"effects differ within the cells. {call} leaves those rows out."
            )
        elif weighting and weighting.evident and not imputing:
            notes.warn(
                f"Effects differ within the cells, by {time} or by cohort, which moves taubar by "
                f"about {weighting.value:+.3f}. Give each cohort and period a cell, as {call} does."
            )
        return None
    finding = f"The treatment goes off again within {'^'.join(switching.unit)}"
    end = "the lags in the model" if switching.lagged else "the treatment"
    assumption = f"The effect is assumed to end with {end}"
    if lasting and lasting.evident:
        size = "" if imputing else f" That moves taubar by about {lasting.value:+.3f}."
        notes.warn(
            f"{finding}, but its effect seems to last, and the rows that follow it serve as "
            f"comparisons.{size} To allow for that, {_remedy(switching)}."
        )
        return notes.assume(f"{assumption}, which these data contradict")
    if weighting and weighting.evident and not imputing:
        notes.warn(
            f"{finding}, and its effect differs by {time}. Two-way fixed effects weight the "
            f"periods unevenly, which moves taubar by about {weighting.value:+.3f} from the "
            f"average over the treated rows. Give each period a cell, as effect(d, "
            f"by={quoted(time)}, main=False) does."
        )
    if not switching.over_time:
        return None
    unchecked = lasting is None or lasting.vague
    check = "These data cannot check that" if unchecked else "These data do not show otherwise"
    if lasting and not imputing:
        low, high = lasting.value - lasting.margin, lasting.value + lasting.margin
        check += f": the 95% interval for taubar's bias from it is {low:+.3f} to {high:+.3f}"
    notes.add(
        f"{finding}, and its effect is taken to end with {end if switching.lagged else 'it'}. "
        f"{check}. If it may last, {_remedy(switching)}."
    )
    return notes.assume(assumption + ", which these data cannot check" * unchecked)


def _remedy(switching: Switching) -> str:
    if switching.instrumented:
        return "leave out each unit's rows after the instrument's first spell"
    if switching.options is None:
        return "leave out each unit's rows after its first spell"
    call = onset_call("ever", switching.time, switching.unit, *switching.options)
    return (
        "make a column ever that is 1 from a unit's first treated period on, and use "
        f'{call}; aggregate("event") then shows how long it lasts'
    )
