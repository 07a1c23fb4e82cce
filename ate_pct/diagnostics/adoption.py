"""Two-way fixed effects on a treatment that starts or ends at several dates."""

from __future__ import annotations

from dataclasses import replace

from ate_pct.design.adoption import Adoption
from ate_pct.design.names import names_periods
from ate_pct.design.panel import onset_call, quoted, quoted_list
from ate_pct.errors import Notes, listing
from ate_pct.formula.spec import Dummies, Effect, Specification
from ate_pct.formula.text import take_arguments

NO_INSTRUMENT = (
    "staggered() takes no instrument. Fit each of the instrument's starting dates apart, with the "
    "units that never get it as the comparison."
)


def remark_on_adoption(adoption: Adoption, spec: Specification, notes: Notes) -> None:
    term = spec.treatment
    assert isinstance(term, Effect | Dummies)
    names = (term.treatment,) if isinstance(term, Effect) else term.targets
    subject = names[0] if len(names) == 1 else f"Treatment ({listing(names)})"
    advice = NO_INSTRUMENT if spec.instrument else _advice(adoption, spec, names)
    remark_on_two_way_effects(adoption, subject, advice, notes)


def remark_on_two_way_effects(adoption: Adoption, subject: str, advice: str, notes: Notes) -> None:
    if not adoption.pools_cohorts:
        differ = "differ by cohort" if adoption.event_study else "change over time"
        notes.add(
            f"{_finding(adoption, subject)}. These cells assume that effects do not {differ}. "
            f"{advice}"
        )
        return notes.assume(f"The effects within a cell are assumed not to {differ}")
    notes.warn(
        f"{_finding(adoption, subject)}, so this is plain two-way fixed effects on a staggered "
        f"design. Units that {'have already left it' if _ends(adoption) else 'are already treated'}"
        " serve as comparisons, and if effects change over time the estimate can be far off, even "
        f"in sign. {advice}"
    )


def _ends(adoption: Adoption) -> bool:
    return adoption.ending or adoption.one_start


def _finding(adoption: Adoption, subject: str) -> str:
    return (
        f"{subject} {'ends' if _ends(adoption) else 'starts'} at different values of "
        f"{adoption.time} across {'^'.join(adoption.unit)}"
    )


def preparation(adoption: Adoption) -> str:
    """What staggered() needs done to the data first, as a sentence to append."""
    if adoption.unmade:
        return f" First make {' and '.join(adoption.unmade)} from the dummies of that name."
    if adoption.unordered:
        return f" First number the values of {adoption.time} in the order of time."
    if adoption.ending:
        return " For the effect of its end, make a column ended that is 1 where it is off."
    unit = "^".join(adoption.unit)
    finer = (
        f" It also differs within one {unit} and {adoption.time}, so give unit= and the fixed "
        f"effects the finer units or periods that it follows, such as {unit} by eligible group."
    )
    back = " It switches off in some units: drop their rows from then on."
    return finer * adoption.partial + back * adoption.going_back


def _advice(adoption: Adoption, spec: Specification, names: tuple[str, ...]) -> str:
    term, options, first = spec.treatment, [], ""
    crossed = (each.columns for each in spec.fixed_effects if adoption.time in each.columns)
    parts = next((c for c in crossed if len(c) > 1 and all(map(names_periods, c))), ())
    if adoption.partial and parts and not adoption.ending:
        first = f" First run: data['period'] = data.groupby({list(parts)}).ngroup()."
        spec = replace(spec, text=spec.text.replace("^".join(parts), "period"))
        adoption = replace(adoption, time="period", partial=False, going_back=False)
    if isinstance(term, Effect) and adoption.pools_cohorts:
        by = [column for column in term.by if column != adoption.time]
        options += [f"by={quoted_list(by)}"] if by else []
    options += (
        [f"covariates=[{', '.join(map(quoted, spec.covariates))}]"] if spec.covariates else []
    )
    options += adoption.options
    if not adoption.ending and (len(names) > 1 or getattr(term, "ref", None) is not None):
        call = onset_call("d", adoption.time, adoption.unit, *options)
        return f"Make a 0/1 column d that marks the treated rows, and use {call}." + preparation(
            adoption
        )
    name = "ended" if adoption.ending else names[0]
    call = onset_call(name, adoption.time, adoption.unit, *options)
    formula = spec.text.replace(take_arguments(spec.text, ["effect", "dummies"])[1][0], call)
    held = {*spec.control_names.categorical, *["period"] * bool(first)}
    held.update(
        name for effect in spec.fixed_effects if effect.intercept for name in effect.columns
    )
    if absent := [quoted(name) for name in (*adoption.unit, adoption.time) if name not in held]:
        formula += f" {'+' if spec.fixed_effects else '|'} {' + '.join(absent)}"
    return f"{first}{preparation(adoption)} Use: {formula}".lstrip()
