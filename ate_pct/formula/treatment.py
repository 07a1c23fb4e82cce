"""The three treatment terms and their options."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
from pandas.api.types import is_list_like

from ate_pct.errors import AtePctError, check_choice, did_you_mean
from ate_pct.formula.bins import EventBins
from ate_pct.formula.spec import Dummies, Effect, Onset, Staggered, Treatment
from ate_pct.formula.text import evaluate

_METHODS = ("dr", "reg", "ipw")
_NON_FINITE = {"inf": np.inf, "nan": np.nan}


class _Call:
    """A term's arguments, matched to its parameters."""

    def __init__(self, call: ast.Call, context: Mapping[str, Any]) -> None:
        self.name = ast.unparse(call.func)
        self.positional = call.args
        self.given = {str(keyword.arg): keyword.value for keyword in call.keywords}
        self._context = context
        if len(self.given) < len(call.keywords):
            raise AtePctError(
                f"{self.name}() has an option twice. Give it once, with several values in a list."
            )

    def bind(self, required: tuple[str, ...], optional: tuple[str, ...], usage: str) -> None:
        parameters = (*required, *optional)
        for name in self.given:
            if name not in parameters:
                raise AtePctError(
                    f"{self.name}() has no option {name!r}.{did_you_mean(name, parameters)} "
                    f"Write it as {usage}."
                )
        named = dict(zip(parameters, self.positional, strict=False))
        repeated = named.keys() & self.given.keys()
        self.given.update(named)
        if repeated or len(named) < len(self.positional) or set(required) - self.given.keys():
            raise AtePctError(f"{self.name}() has the wrong arguments. Write it as {usage}.")

    def column(self, parameter: str) -> str:
        columns = self.columns(parameter)
        if len(columns) != 1:
            raise AtePctError(f"{self.name}() takes one column as its {parameter}. Name just one.")
        return columns[0]

    def columns(self, parameter: str) -> tuple[str, ...]:
        return self.names(self.given.get(parameter, ast.Constant(None)))

    def names(self, node: ast.expr) -> tuple[str, ...]:
        match node:
            case ast.Constant(None):
                return ()
            case ast.Name(name) | ast.Constant(str(name)) if name.strip():
                return (name,)
            case ast.List(items) | ast.Tuple(items):
                return tuple(dict.fromkeys(name for item in items for name in self.names(item)))
        raise AtePctError(
            f"{self.name}() takes column names, not {ast.unparse(node)}. Store that as a column "
            "first. Several columns go in a list, and a name with dots or spaces in backticks."
        )

    def value(self, parameter: str) -> Any:
        if parameter not in self.given:
            return None
        try:
            return evaluate(self.given[parameter], {**_NON_FINITE, **self._context})
        except Exception as error:
            raise AtePctError(
                f"Cannot evaluate {parameter}={ast.unparse(self.given[parameter])} in "
                f"{self.name}(): {error}. Give a number, a list, or text in quotes."
            ) from None

    def switch(self, parameter: str) -> bool:
        value = self.value(parameter)
        if value is not None and not isinstance(value, bool):
            raise AtePctError(f"{parameter}= in {self.name}() takes True or False, not {value!r}.")
        return bool(value)

    def choice(self, parameter: str, choices: tuple[str, ...]) -> str | None:
        if (value := self.value(parameter)) is not None:
            check_choice(parameter, value, choices)
        return value

    def values(self, parameter: str) -> tuple[Any, ...] | None:
        value = self.value(parameter)
        return None if value is None else tuple(value) if is_list_like(value) else (value,)

    def event_times(self, parameter: str) -> tuple[int, ...] | None:
        values = self.values(parameter)
        if values is None:
            return None
        if not values or not all(map(_is_whole, values)):
            raise AtePctError(
                f"{parameter}={ast.unparse(self.given[parameter])} in {self.name}() is not a list "
                "of event times. Give whole numbers."
            )
        return tuple(map(int, values))


def _effect(call: _Call) -> Effect:
    usage = 'effect(d, by=[g, h], ref="control", main=True, covariates=[x], instrument=z)'
    options = ("by", "ref", "main", "covariates", "instrument", "pooled", "at_zero", "method")
    call.bind(("treatment",), options, usage)
    treatment, by = call.column("treatment"), call.columns("by")
    main, ref = call.value("main"), call.value("ref")
    if treatment in by:
        raise AtePctError(
            f"effect() has {treatment!r} as both treatment and subgroup. For one effect per arm, "
            f'write effect({treatment}, ref="control").'
        )
    if main is not None and (not isinstance(main, bool) or not (by or main)):
        raise AtePctError("main= takes True or False, and goes with by=. Correct or remove it.")
    if is_list_like(ref):
        raise AtePctError("ref= takes one value. Give the control arms the same value first.")
    covariates, categorical = _covariates(call, treatment, *by)
    instrument = call.column("instrument") if call.columns("instrument") else None
    if instrument in (treatment, *by):
        raise AtePctError(f"{instrument!r} is the instrument and more. Give it that one role.")
    if instrument and (ref is not None or main is False or covariates):
        raise AtePctError(
            "instrument= is not built for ref=, main=False or covariates=. It takes a 0/1 "
            "treatment, by= and plain controls."
        )
    pooled, at_zero = call.switch("pooled"), call.switch("at_zero")
    method = call.choice("method", _METHODS)
    if method and (instrument or main is False or pooled or at_zero):
        raise AtePctError(
            "method= is not built for instrument=, main=False, pooled= or at_zero=. It takes by=, "
            "ref= and covariates=."
        )
    return Effect(
        treatment,
        by,
        ref,
        main is not False,
        (),
        covariates,
        instrument,
        pooled,
        at_zero,
        categorical,
        method,
    )


def _covariates(call: _Call, *taken: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The covariates' columns, and those among them that are written as C(name)."""
    given = call.given.get("covariates", ast.List([]))
    names: list[str] = []
    categorical: list[str] = []
    for item in given.elts if isinstance(given, ast.List | ast.Tuple) else [given]:
        match item:
            case ast.Call(ast.Name("C"), [column], []):
                categorical += call.names(column)
                names += call.names(column)
            case _:
                names += call.names(item)
    for name in set(names) & set(taken):
        raise AtePctError(f"The cells already differ by {name!r}. Remove it from covariates=.")
    return tuple(dict.fromkeys(names)), tuple(categorical)


def _dummies(call: _Call) -> Dummies:
    targets = call.names(ast.List(call.positional))
    call.positional = []
    usage = 'dummies(gr1, gr2) or dummies("g*post*", pre="g*pre*")'
    call.bind((), ("pre", "pooled", "at_zero"), usage)
    if not targets:
        raise AtePctError(f"dummies() names no column. Write it as {usage}.")
    return Dummies(targets, call.columns("pre"), (), call.switch("pooled"), call.switch("at_zero"))


def _staggered(call: _Call) -> Staggered:
    usage = (
        'staggered(cohort, time, ref=-1, bins=None, never=None, control="never", by=g, '
        "anticipation=0, covariates=[x]), or staggered(d, time, unit=id) for a 0/1 column d"
    )
    options = ("ref", "bins", "never", "control", "by", "anticipation", "unit", "covariates")
    call.bind(("cohort", "time"), (*options, "reversal", "leads", "method"), usage)
    cohort, time = call.column("cohort"), call.column("time")
    by, unit, never = call.columns("by"), call.columns("unit"), call.values("never")
    control = call.value("control") if "control" in call.given else "never"
    check_choice("control", control, ("never", "notyet", "last"))
    if isinstance(call.value("never"), bool):
        raise AtePctError("never= takes the cohort's code for the never treated, such as never=0.")
    if cohort == time or {cohort, time} & set(unit):
        raise AtePctError(f"staggered() needs two different columns. Write it as {usage}.")
    for name in by:
        if name in (cohort, time):
            raise AtePctError(
                f"The cells of staggered() already differ by {name!r}. Remove it from by=, and "
                'call aggregate("cohort") or aggregate("calendar") on the result.'
            )
        if name in ("cohort", "event", "calendar"):
            raise AtePctError(f"by={name} has the name of a key of staggered(). Rename the column.")
    anticipation = _anticipation(call)
    method, bins = call.choice("method", _METHODS), call.event_times("bins")
    ref = _reference(call, control == "notyet" and not method, anticipation)
    if method and (bins or call.value("leads") or (ref != "last" and len(ref) > 1)):
        raise AtePctError(
            "method= estimates every event time, leads too, from one reference period. Remove "
            'bins=, leads= and further ref= values; aggregate("event", bins=...) pools afterwards.'
        )
    EventBins(bins)
    if bins is not None and -anticipation not in bins:
        raise AtePctError(
            f"With anticipation={anticipation}, a bin would mix periods before and during the "
            f"anticipation. Write bins={sorted([*bins, -anticipation])}."
        )
    covariates, categorical = _covariates(call, cohort, time, *by)
    reversal = call.choice("reversal", ("drop", "keep"))
    if reversal and not unit:
        raise AtePctError(
            "reversal= goes with a 0/1 treatment, as in staggered(d, time, unit=id). A column of "
            "cohorts does not say when the treatment ends."
        )
    onset = Onset(cohort, unit, reversal) if unit else None
    if onset is not None:
        if never is not None:
            raise AtePctError(
                f"With unit=, the never treated are the units whose {cohort!r} is always 0. Remove "
                f"never=; or remove unit=, if {cohort!r} holds the first treated period."
            )
        cohort = f"first {time} with {cohort} = 1"
    return Staggered(
        cohort,
        time,
        ref,
        bins,
        never,
        control,
        by,
        anticipation,
        onset,
        covariates,
        categorical,
        _leads(call, control),
        method,
    )


def _leads(call: _Call, control: str) -> int:
    count = call.value("leads")
    if count is None:
        return 0
    if isinstance(count, bool) or not _is_whole(count) or count < 0:
        raise AtePctError(f"leads={count!r} is not a number of periods. Give one, such as leads=3.")
    if count and control != "notyet":
        raise AtePctError(
            f'leads= goes with control="notyet". With control="{control}" every lead is estimated '
            "already: remove leads=, and choose among them with select(event=...)."
        )
    return int(count)


def _anticipation(call: _Call) -> int:
    periods = call.value("anticipation")
    if periods is None:
        return 0
    if isinstance(periods, bool) or not _is_whole(periods) or periods < 0:
        raise AtePctError(
            f"anticipation={periods!r} is not a number of periods. Give 0 or more, such as "
            "anticipation=1 if units react one period early."
        )
    return int(periods)


def _reference(call: _Call, pooled: bool, anticipation: int) -> tuple[int, ...] | Literal["last"]:
    latest = -1 - anticipation
    ref: tuple[int, ...] | Literal["last"]
    if isinstance(word := call.value("ref"), str):
        if word != "last":
            raise AtePctError(f'ref={word!r} is not known. Give event times, or ref="last".')
        ref = "last"
    else:
        ref = call.event_times("ref") or (latest,)
        if max(ref) >= 0:
            raise AtePctError(
                f"ref={max(ref)} is a treated period. The reference must be an event time before 0."
            )
        if max(ref) > latest:
            raise AtePctError(
                f"ref={max(ref)} lies within anticipation={anticipation}. Remove ref=, which makes "
                f"it {latest}, or give an earlier one."
            )
    if pooled and ref != (latest,):
        early = 0 if ref == "last" else -1 - max(ref)
        raise AtePctError(
            'With control="notyet" every untreated row is the reference. Remove ref='
            + (f", and write anticipation={early} if units react early." if early else ".")
        )
    return ref


def _is_whole(value: Any) -> bool:
    return isinstance(value, Real) and abs(float(value)) < 2**53 and float(value).is_integer()


TERMS: dict[str, Callable[[_Call], Treatment]] = {
    "effect": _effect,
    "dummies": _dummies,
    "staggered": _staggered,
}


def parse_treatment(call: ast.Call, context: Mapping[str, Any]) -> Treatment:
    arguments = _Call(call, context)
    return TERMS[arguments.name](arguments)
