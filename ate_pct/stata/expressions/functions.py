"""Stata's functions of numbers and strings, on arrays."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from scipy import special

from ate_pct.errors import did_you_mean
from ate_pct.stata.data.dates import read_date
from ate_pct.stata.data.formats import as_string
from ate_pct.stata.data.values import (
    MISSING,
    Values,
    from_nan,
    is_missing,
    is_text,
    read_numbers,
    stored_as,
    to_nan,
)
from ate_pct.stata.errors import StataError, UnsupportedError, type_mismatch, unsupported
from ate_pct.stata.expressions import patterns

_RANDOM = ("runiform", "runiformint", "uniform", "rnormal", "rbinomial", "rpoisson", "rchi2")
_AS_IN_NUMPY = "abs exp expm1 log10 sqrt sign sin cos tan sinh cosh tanh"
_EPOCH = np.datetime64("1960-01-01")


@dataclass(frozen=True)
class Function:
    """`signature` is a pattern over the arguments' kinds: n for a number, s for a string."""

    signature: str
    compute: Callable[..., Any]


def _math(compute: Callable[..., Any], signature: str = "n") -> Function:
    """Wrap a NumPy function so that a missing argument or an infinite result gives missing."""
    return Function(signature, lambda *args: from_nan(compute(*map(to_nan, args))))


def _calendar(compute: Callable[..., Any], signature: str = "n") -> Function:
    """Wrap a date function. Stata's manual defines these for whole numbers only."""

    def checked(*args: Values) -> Any:
        if any((argument % 1 > 0).any() for argument in args):
            raise UnsupportedError(198, "a date is made of a fraction. Apply floor() to it first.")
        return compute(*args)

    return _math(checked, signature)


def _rounding(compute: Callable[..., Any], signature: str = "n") -> Function:
    """Wrap a rounding function. These return .a to .z unchanged."""
    plain = _math(compute, signature).compute
    return Function(signature, lambda x, *rest: np.where(x >= MISSING, x, plain(x, *rest)))


def _each(signature: str, compute: Callable[..., Any], result: type = object) -> Function:
    """Apply a function of single values to each row. Values repeat, so results are cached."""
    return Function(signature, lambda *args: np.vectorize(cache(compute), otypes=[result])(*args))


def _round(x: Values, unit: Any = 1.0) -> Values:
    """Halves go up, so round(-4.5) is -4."""
    return np.where(unit == 0, x, np.floor(x / unit + 0.5) * unit)


def _cond(test: Values, yes: Values, no: Values, unknown: Values | None = None) -> Values:
    chosen = np.where(test != 0, yes, no)
    return chosen if unknown is None else np.where(test >= MISSING, unknown, chosen)


def _inrange(z: Values, low: Values, high: Values) -> Values:
    """A missing bound is no bound, and a missing value is in no range."""
    if is_text(z):
        return (low <= z) & (z <= high)
    return (z < MISSING) & ((low >= MISSING) | (low <= z)) & (z <= high)


def _substr(text: str, start: float, length: float) -> str:
    content = text.encode()
    if not 0 < abs(start) <= len(content) or length < 0:
        return ""
    tail = content[int(start) - (start > 0) :]
    return (tail if length >= MISSING else tail[: int(length)]).decode(errors="replace")


def _subinstr(text: str, old: str, new: str, count: float) -> str:
    return text.replace(old, new, -1 if count >= MISSING else int(count)) if old else text


def _word(text: str, number: float) -> str:
    found = [word.decode() for word in text.encode().split()]
    return found[int(number) - (number > 0)] if 0 < abs(number) <= len(found) else ""


def _ascii_case(change: Callable[[bytes], bytes]) -> Function:
    return _each("s", lambda text: change(text.encode()).decode())


def _month_of(days: Values) -> Values:
    """Months since January 1960, for the years 100 to 9999."""
    valid = (days >= -679_350) & (days < 2_936_550)
    dates = _EPOCH + np.floor(np.where(valid, days, 0)).astype("timedelta64[D]")
    return np.where(valid, dates.astype("datetime64[M]").astype(float) + 120, np.nan)


def _first_day(months: Values) -> Values:
    dates = (np.nan_to_num(months) - 120).astype(np.int64).astype("datetime64[M]")
    return np.where((months >= -22_320) & (months < 96_480), (dates - _EPOCH).astype(float), np.nan)


def _period(year: Values, part: Values, parts: int) -> Values:
    valid = (part >= 1) & (part <= parts) & (year >= 100) & (year <= 9999)
    return np.where(valid, (year - 1960) * parts + part - 1, np.nan)


def _mdy(month: Values, day: Values, year: Values) -> Values:
    months = _period(year, month, 12)
    date = _first_day(months) + day - 1
    return np.where(_month_of(date) == months, date, np.nan)


def _day_of_year(days: Values) -> Values:
    return np.floor(days) - _first_day(_month_of(days) // 12 * 12) + 1


def _week(days: Values) -> Values:
    """The last week of a year takes its odd days."""
    return np.minimum((_day_of_year(days) - 1) // 7 + 1, 52)


def _normal_density(x: Values, *rest: Values) -> Values:
    """The last of two or three arguments is the standard deviation."""
    mean, sd = rest if len(rest) == 2 else (0, rest[0] if rest else np.ones(1))
    return np.exp(-(((x - mean) / sd) ** 2) / 2) / np.sqrt(2 * np.pi) / np.where(sd > 0, sd, np.nan)


_FUNCTIONS = {
    **{name: _math(getattr(np, name)) for name in _AS_IN_NUMPY.split()},
    "ln log": _math(np.log),
    "ln1p log1p": _math(np.log1p),
    "atan": _math(np.arctan),
    "asinh": _math(np.arcsinh),
    "logit": _math(special.logit),
    "invlogit logistic": _math(special.expit),
    "floor": _rounding(np.floor),
    "ceil": _rounding(np.ceil),
    "int trunc": _rounding(np.trunc),
    "round": _rounding(_round, "nn?"),
    "float": Function("n", lambda x: stored_as(x, "float")),
    "mod": _math(lambda x, y: np.where(y > 0, x - y * np.floor(x / y), np.nan), "nn"),
    "reldif": _math(lambda x, y: np.abs(x - y) / (np.abs(y) + 1), "nn"),
    "min": _math(lambda *args: reduce(np.fmin, args), "n+"),
    "max": _math(lambda *args: reduce(np.fmax, args), "n+"),
    "cond": Function("n(nnn?|sss?)", _cond),
    "inlist": Function("nn+|ss+", lambda z, *rest: reduce(np.logical_or, (z == x for x in rest))),
    "inrange": Function("nnn|sss", _inrange),
    "missing mi": Function("[ns]+", lambda *args: reduce(np.logical_or, map(is_missing, args))),
    "normal normprob": _math(special.ndtr),
    "normalden": _math(_normal_density, "nn?n?"),
    "t": _math(special.stdtr, "nn"),
    "invt": _math(special.stdtrit, "nn"),
    "chi2": _math(lambda df, x: special.chdtr(df, np.maximum(x, 0)), "nn"),
    "invchi2": _math(lambda df, p: special.chdtri(df, 1 - p), "nn"),
    "invchi2tail": _math(special.chdtri, "nn"),
    "F": _math(lambda a, b, f: special.fdtr(a, b, np.maximum(f, 0)), "nnn"),
    "invF": _math(special.fdtri, "nnn"),
    "invFtail": _math(lambda a, b, p: special.fdtri(a, b, 1 - p), "nnn"),
    "lngamma": _math(special.gammaln),
    "invnormal invnorm": _math(special.ndtri),
    "ttail": _math(lambda df, t: special.stdtr(df, -t), "nn"),
    "invttail": _math(lambda df, p: -special.stdtrit(df, p), "nn"),
    "chi2tail": _math(lambda df, x: special.chdtrc(df, np.maximum(x, 0)), "nn"),
    "Ftail": _math(lambda a, b, f: special.fdtrc(a, b, np.maximum(f, 0)), "nnn"),
    "mdy": _calendar(_mdy, "nnn"),
    "ym": _calendar(lambda year, month: _period(year, month, 12), "nn"),
    "yq": _calendar(lambda year, quarter: _period(year, quarter, 4), "nn"),
    "year yofd": _math(lambda days: _month_of(days) // 12 + 1960),
    "quarter": _math(lambda days: _month_of(days) % 12 // 3 + 1),
    "month": _math(lambda days: _month_of(days) % 12 + 1),
    "day": _math(lambda days: np.floor(days) - _first_day(_month_of(days)) + 1),
    "mofd": _math(_month_of),
    "qofd": _math(lambda days: _month_of(days) // 3),
    "dofm": _calendar(_first_day),
    "dofq": _calendar(lambda quarters: _first_day(3 * quarters)),
    "yh": _calendar(lambda year, half: _period(year, half, 2), "nn"),
    "yw": _calendar(lambda year, week: _period(year, week, 52), "nn"),
    "halfyear": _math(lambda days: _month_of(days) % 12 // 6 + 1),
    "dow": _math(lambda days: np.where(np.isnan(_month_of(days)), np.nan, (days + 5) // 1 % 7)),
    "doy": _math(_day_of_year),
    "week": _math(_week),
    "wofd": _math(lambda days: _month_of(days) // 12 * 52 + _week(days) - 1),
    "dofw": _calendar(lambda weeks: _first_day(weeks // 52 * 12) + weeks % 52 * 7),
    "dofy": _calendar(lambda year: _first_day((year - 1960) * 12)),
    "dofc": _math(lambda milliseconds: milliseconds // 86_400_000),
    "date daily": _each("ssn?", read_date, float),
    "monthly": _each("ssn?", partial(read_date, unit="M"), float),
    "quarterly": _each("ssn?", partial(read_date, unit="Q"), float),
    "weekly": _each("ssn?", partial(read_date, unit="W"), float),
    **{name: Function(kinds, patterns.call) for name, kinds in patterns.SIGNATURES.items()},
    "strmatch": _each("ss", lambda text, form: fnmatchcase(text, form.replace("[", "[[]")), float),
    "strltrim ltrim": _each("s", lambda text: text.lstrip(" ")),
    "strrtrim rtrim": _each("s", lambda text: text.rstrip(" ")),
    "stritrim itrim": _each("s", lambda text: re.sub(r"(?<=\S) +(?=\S)", " ", text)),
    "strproper proper": _ascii_case(bytes.title),
    "real": Function("s", lambda cells: read_numbers(cells)[0]),
    "string strofreal": _each("ns?", as_string),
    "strlen length": _each("s", lambda text: len(text.encode()), float),
    "strpos index": _each("ss", lambda text, part: text.encode().find(part.encode()) + 1, float),
    "substr": _each("snn", _substr),
    "subinstr": _each("sssn", _subinstr),
    "strlower lower": _ascii_case(bytes.lower),
    "strupper upper": _ascii_case(bytes.upper),
    "strtrim trim": _each("s", lambda text: text.strip(" ")),
    "word": _each("sn", _word),
    "wordcount": _each("s", lambda text: len(text.encode().split()), float),
}
FUNCTIONS = {name: function for names, function in _FUNCTIONS.items() for name in names.split()}


def lookup(name: str) -> Function:
    if name in _RANDOM:
        raise UnsupportedError(
            133,
            f"{name}() is not supported, since its draws would differ from Stata's. "
            "Save the draws in a data file.",
        )
    if name not in FUNCTIONS:
        error = unsupported(f"The function {name}()", sorted([*FUNCTIONS, "sum"]), 133)
        error.message += did_you_mean(name, FUNCTIONS)
        raise error
    return FUNCTIONS[name]


def check_arguments(name: str, arguments: list[Values]) -> None:
    function = lookup(name)
    kinds = "".join("s" if is_text(argument) else "n" for argument in arguments)
    if not re.fullmatch(function.signature, kinds):
        error: StataError = UnsupportedError(198, f"{name}() does not take {len(kinds)} arguments.")
        if re.fullmatch(re.sub("[ns]", "n", function.signature), "n" * len(kinds)):
            error = type_mismatch(f"{name}() is given a string for a number, or the reverse")
        raise error
