"""Two-way fixed effects on a treatment that starts or ends at several dates."""

from __future__ import annotations

from ate_pct.design.adoption import Adoption
from ate_pct.design.names import period_parts
from ate_pct.design.panel import onset_call, period_column, quoted, quoted_list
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
    if parts := period_parts(adoption.time):
        column = period_column(adoption.time)
        if adoption.unordered:
            return f" First number the periods of {listing(parts)} in time's order, as {column}."
        return f" First run: data[{column!r}] = data.groupby({parts}).ngroup()."
    if adoption.unmade:
        return f" First make {' and '.join(adoption.unmade)} from the dummies."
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
    term, options = spec.treatment, []
    if isinstance(term, Effect) and adoption.pools_cohorts:
        by = [column for column in term.by if column != adoption.time]
        options += [f"by={quoted_list(by)}"] if by else []
    options += (
        [f"covariates=[{', '.join(map(quoted, spec.covariates))}]"] if spec.covariates else []
    )
    # Unit trends cannot be told from a full set of leads.
    products = (
        {factor.expr for factor in each.factors} for each in spec.controls if each.degree > 1
    )
    trends = [*(each.slopes for each in spec.fixed_effects), *products]
    options += ['control="notyet"'] if any(adoption.time in t for t in trends) else adoption.options
    if not adoption.ending and (len(names) > 1 or getattr(term, "ref", None) is not None):
        call = onset_call("d", adoption.time, adoption.unit, *options)
        return f"Make a 0/1 column d that marks the treated rows, and use {call}." + preparation(
            adoption
        )
    name = "ended" if adoption.ending else names[0]
    call = onset_call(name, adoption.time, adoption.unit, *options)
    formula = spec.text.replace(take_arguments(spec.text, ["effect", "dummies"])[1][0], call)
    held = {*spec.control_names.categorical}
    held.update(
        name for effect in spec.fixed_effects if effect.intercept for name in effect.columns
    )
    time = period_column(adoption.time)
    if absent := [quoted(name) for name in (*adoption.unit, time) if name not in held]:
        formula += f" {'+' if spec.fixed_effects else '|'} {' + '.join(absent)}"
    return f"{preparation(adoption)} Use: {formula}".lstrip()
