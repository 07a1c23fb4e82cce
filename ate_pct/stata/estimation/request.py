"""What an estimation command asks for."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Literal

from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.errors import StataError, UnsupportedError, invalid_syntax, unsupported
from ate_pct.stata.estimation.terms import Atom, Term, parse_terms
from ate_pct.stata.language.syntax import Line, choose, first_word, masked, split, words

Family = Literal["linear", "instrumented", "poisson", "binary", "random", "serial"]

TITLES = {
    "regress": "Linear regression",
    "areg": "Linear regression, absorbing indicators",
    "xtreg": "Fixed-effects (within) regression",
    "reghdfe": "HDFE Linear regression",
    "ivregress": "Instrumental-variables 2SLS regression",
    "ivreg": "Instrumental variables (2SLS) regression",
    "ivreg2": "IV (2SLS) estimation",
    "ivreghdfe": "IV (2SLS) estimation",
    "poisson": "Poisson regression",
    "xtpoisson": "Conditional fixed-effects Poisson regression",
    "ppmlhdfe": "HDFE PPML regression",
    "logit": "Logistic regression",
    "logistic": "Logistic regression",
    "probit": "Probit regression",
    "prais": "AR(1) regression",
    "newey": "Regression with Newey-West standard errors",
}
MULTIWAY = ("reghdfe", "ivreg2", "ivreghdfe", "ppmlhdfe")
_CLASSICAL = ("ols", "UNadjusted", "CONVENTIONAL", "oim")


@dataclass(frozen=True)
class AbsorbedTerm:
    """An absorbed effect: the variables that make its levels, and its slopes."""

    factors: Term
    intercept: bool = True
    slopes: Term = ()
    saved_as: str = ""


@dataclass(frozen=True)
class Estimator:
    """A command's model, and how its rules differ from the others'."""

    command: str
    family: Family
    outcome: Atom
    terms: tuple[Term, ...]
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    robust: bool = False
    leverage: int = 0  # 2 or 3 for HC2 or HC3
    clusters: tuple[Term, ...] = ()
    small: bool = True  # has small-sample factors
    effects: tuple[AbsorbedTerm, ...] = ()
    constant: bool = True
    drop_singletons: bool = False
    offset: Atom | None = None
    exposure: bool = False  # the offset is that variable's log
    panel: Term = ()  # what the `xt` commands group by
    required: Term = ()  # other variables that may not be missing


def _instrumented(text: str, data: Dataset) -> tuple[str, list[Term], list[Term]]:
    """Take ``(endogenous = instruments)`` out of a varlist."""
    spans = [match.span() for match in re.finditer(r"\(_*\)", masked(text))]
    found = [(start, end) for start, end in spans if "=" in text[start:end]]
    if not found:
        return text, [], []
    start, end = found[0]
    sides = split(text[start + 1 : end - 1], "=")
    if len(found) > 1 or len(sides) != 2:
        raise invalid_syntax(text, "one (endogenous regressors = instruments)")
    return f"{text[:start]} {text[end:]}", parse_terms(sides[0], data), parse_terms(sides[1], data)


def read_request(name: str, family: Family, line: Line, data: Dataset) -> Estimator:
    """The variables, and the options that the commands share."""
    options, parts = line.options, _instrumented(line.main, data)
    text, endogenous, instruments = parts
    if family != "instrumented" and text != line.main:
        raise unsupported(f"Instrumenting in `{name}`", ["ivregress 2sls", "ivreg2", "ivreghdfe"])
    first, *rest = words(re.sub(r"\s*-\s*", "-", text), brackets=True) or [""]
    leading = parse_terms(first, data)
    if not leading or len(leading[0]) > 1 or leading[0][0].is_factor:
        raise invalid_syntax(line.main, "the dependent variable, and then the regressors")
    terms = parse_terms(
        " ".join([*(term[0].label for term in leading[1:]), *rest]), data, not endogenous
    )
    if both := set(terms) & set(endogenous):
        raise StataError(498, f"{both.pop()[0].label} is listed as both endogenous and exogenous.")
    if "offset" in options and "exposure" in options:
        raise StataError(198, "only one of offset() or exposure() can be specified.")
    offset = options.get("offset", options.get("exposure"))
    request = Estimator(
        name,
        family,
        leading[0][0],
        tuple(terms),
        tuple(endogenous),
        tuple(instruments),
        constant="noconstant" not in options,
        offset=None if offset is None else Atom(data.varname(offset)),
        exposure="exposure" in options,
    )
    return _with_covariance(request, line, data)


def _with_covariance(request: Estimator, line: Line, data: Dataset) -> Estimator:
    name, options = request.command, line.options
    leverages = ["hc2", "hc3"] if name == "regress" else []
    word, clusters = first_word(options.get("vce", "").replace(",", " ,"))
    kind = choose(word, ["Robust", "CLuster", *leverages, *_CLASSICAL]) if word else ""
    if kind is None or (kind == "cluster") != bool(clusters) or "," in clusters:
        raise unsupported(f"vce({options['vce']})", ["robust", "cluster varname", *leverages])
    adjusted = [each for each in leverages if each == kind or each in options]
    classical = kind not in ("", "robust", "cluster", *leverages)
    robust = bool(adjusted) or "robust" in options or kind == "robust"
    robust |= line.weight_kind == "pweight" or name == "ppmlhdfe"
    if ("cluster" in options and (clusters or classical)) or (robust and classical):
        raise StataError(198, f"vce({word}) conflicts with cluster(), robust or pweights.")
    terms = tuple(parse_terms(options.get("cluster", clusters), data))
    if "cluster" in options and not terms:
        raise StataError(198, "cluster() names no variable.")
    if len(adjusted) + bool(terms) > 1:
        raise StataError(198, "only one of hc2, hc3 and cluster() can be specified.")
    if name not in MULTIWAY and sum(map(len, terms)) > 1:
        other = {"instrumented": "ivreghdfe", "poisson": "ppmlhdfe"}.get(request.family, "reghdfe")
        raise UnsupportedError(198, f"`{name}` takes one cluster variable here. Use `{other}`.")
    leverage = int(adjusted[0][-1]) if adjusted else 0
    return replace(request, robust=robust, leverage=leverage, clusters=terms)


def absorbed_terms(text: str, data: Dataset) -> tuple[AbsorbedTerm, ...]:
    """In ``id##c.t`` the intercepts and the slopes are one effect, and t alone is no term."""
    text, _, suboptions = text.partition(",")
    if suboptions.strip() and not choose(suboptions.strip(), ["SAVEfe"]):
        raise unsupported(f"absorb(, {suboptions.strip()})", ["savefe"])
    effects: list[AbsorbedTerm] = []
    for item in words(re.sub(r"\s*([#=])\s*", r"\1", text), brackets=True):
        saved_as, _, word = item.rpartition("=")
        slopes: dict[Term, list[Atom]] = {}
        for term in parse_terms(word.replace("##", "#"), data):
            factors = tuple(atom for atom in term if atom.kind != "c")
            if not factors or len(term) > len(factors) + 1 or any(atom.levels for atom in term):
                raise invalid_syntax(word, "an effect such as a, a#b, a#c.t or a##c.(t u)")
            slopes.setdefault(factors, []).extend(term[len(factors) :])
        for key, each in slopes.items():
            name = saved_as or (f"__hdfe{len(effects) + 1}__" if suboptions.strip() else "")
            effects.append(AbsorbedTerm(key, "##" in word or not each, tuple(each), name))
    return tuple(effects)
