"""The outcome, terms and fixed effects of a Stata command, or of a formula of another shape."""

from __future__ import annotations

import re

from ate_pct.errors import AtePctError
from ate_pct.formula.habits.advice import Advice, bare
from ate_pct.formula.habits.expressions import as_call, listed
from ate_pct.formula.habits.terms import NAME, stored
from ate_pct.formula.text import outermost, split
from ate_pct.formula.treatment import TERMS

_COMMAND = re.compile(
    r"(?:(?:xi|eststo(?: \w+)?)\s*:\s*|qui(?:etly)?\b[\s:]*)*(reg|regr|regress|areg|xtreg|reghdfe"
    r"|ivreg(?:2|hdfe|ress 2sls)?|poisson|ppmlhdfe|csdid|jwdid)\s+(?![~=+])"
)
_OUTCOME = re.compile(r"(\S+?)(?:\s*=\s*|\s*[+,-]\s*|\s+)(?=\S)")
_WEIGHTS = re.compile(r"\[\s*([afp]?)w\w*\s*=\s*(\w+)\s*\]")
_INSTRUMENTED = re.compile(r"(?<=[\s|+])(?:\(|\[(?=[^]]*~))\s*(\w+)\s*[~=]\s*(\w+)\s*[])]")
_PANEL = ("gvar", "tvar", "time", "ivar", "never", "notyet", "cgroup", "xvar")
_MARKS = "~ '\""
_INSTRUMENT = "The instrument goes inside the treatment term."


def read_shape(text: str, advice: Advice) -> tuple[str, str, list[str]] | None:
    """None if `text` has no outcome and right side, or says more than can be carried over."""
    command, text, panel = _without_call(text, advice)
    if stata := _COMMAND.match(text):
        command, text = stata[1], text[stata.end() :]
        advice.foreign.append(command)
    if command in ("poisson", "ppmlhdfe", "fepois"):
        advice.say('Pass family="poisson".')
    treatments = []
    if iv := _INSTRUMENTED.search(text):
        advice.say(_INSTRUMENT)
        treatments.append(f"effect({iv[1]}, instrument={iv[2]})")
        before = text[: iv.start()].rstrip("+ ")
        text = before + "0" * before.endswith("|") + text[iv.end() :]
    sides = split(text, "~")
    if stata and len(sides) == 1:
        text = re.sub(r"^(\S+?)\s*(?=,|$)", r"\1 1", text)  # a command needs no regressor
    if len(sides) == 1:
        start = _OUTCOME.match(outermost(text))
        if start is None or (as_call(text[: start.end(1)]) or [""])[0] in TERMS:
            return None
        if not stata:
            advice.say("The formula has no ~ after its outcome.")
        sides = [text[: start.end(1)], text[start.end() :]]
    if len(sides) == 3 and len(parts := split(sides[1], "|")) > 1:
        advice.say(_INSTRUMENT)
        controls = [] if parts[0] == "1" else parts[:1]
        right = " + ".join([f"effect({parts[-1]}, instrument={sides[2]})", *controls])
        return (sides[0], right, parts[1:-1]) if len(split(parts[-1], "+")) == 1 else None
    if len(sides) != 2:
        return None
    right, *options = split(sides[1], ",")
    has_options = stata or re.search(r"\(|robust|^r$|^fe\b", "".join(options))
    if len(options) > 1 or (options and not has_options):
        advice.say("Terms are joined by +.")
        right, options = " + ".join([right, *options]), []
    terms, *parts = split(_without_qualifiers(right, advice), "|")
    if len(parts) > 3 or parts[1:2] not in ([], ["0"]):
        return None
    if len(parts) > 1:
        advice.say("Only the fixed effects follow a |.")
    if parts[2:] not in ([], ["0"]):
        _cluster(split(parts[2], "+"), advice)
    absorbed = parts[:1] + _options("".join(options), panel, advice)
    if command == "xtreg":
        raise _no_such_option("re, which xtreg assumes")
    if panel:
        return sides[0], *_staggered(command, terms, panel, advice)
    return sides[0], " + ".join([*treatments, *[terms] * (terms != "1" or not iv)]), absorbed


def _without_call(text: str, advice: Advice) -> tuple[str, str, dict[str, str]]:
    """R's function, the formula in it, and its arguments that describe a panel."""
    function, arguments, options = as_call(text) or as_call(f"f({text})") or ("", [], {})
    formula = options.pop("fml", "") or options.pop("formula", "") or "".join(arguments[:1])
    if "~" not in outermost(formula) or (function == "f" and not options):
        return "", text, {}
    advice.say("The formula stands alone, and the data is the next argument.")
    for name, value in options.items():
        if name == "cluster" or (name == "vcov" and value.startswith("~")):
            _cluster(re.findall(r"[\w.^]+(?![\w.^(])", value), advice)
        elif name in ("weights", "offset"):
            column = re.sub(r"\w+\$", "", value.strip(_MARKS))
            column = bare(column) if NAME.fullmatch(column) else stored(column, advice)
            advice.say(f"Pass {name}={column!r}.")
        elif name != "data" and name not in _PANEL:
            advice.say(f"{name} = {value} is not carried over.")
    return function, formula, {k: v.strip(_MARKS) for k, v in options.items() if k in _PANEL}


def _staggered(
    command: str, terms: str, panel: dict[str, str], advice: Advice
) -> tuple[str, list[str]]:
    """etwfe and jwdid compare with the not yet treated, and csdid with the never treated."""
    cohort, time = panel.get("gvar"), panel.get("tvar") or panel.get("time")
    covariates = [name for name in re.split(r"[\s+]+", terms) if name not in ("0", "1")]
    if command not in ("etwfe", "jwdid", "csdid") or not (cohort and time):
        raise _no_such_option(next(iter(panel)))
    if command == "csdid":
        if covariates or "notyet" in panel:
            raise AtePctError(
                "With covariates or notyet, csdid is no regression. Fit it with Python's csdid or "
                "diff-diff, and pass that to ap.from_did."
            )
        advice.say("That is csdid's estimate if the panel is balanced.")
    never = command == "csdid" or "never" in (*panel, panel.get("cgroup"))
    options = [cohort, time, *['control="notyet"'] * (not never)]
    options += [f"by={panel['xvar']}"] if "xvar" in panel else []
    options += [f"covariates={listed(covariates)}"] if covariates else []
    if "ivar" in panel and command != "etwfe":
        advice.say(f"Its errors are clustered, by default as with cluster={panel['ivar']!r}.")
    return f"staggered({', '.join(options)})", [panel.get("ivar", cohort), time]


def _without_qualifiers(text: str, advice: Advice) -> str:
    if weights := _WEIGHTS.search(text):
        kind = weights[1] or "a"
        advice.say(f'Pass weights="{weights[2]}", weights_type="{kind}weights".')
        text = text.replace(weights[0], "")
    if condition := re.search(r"\sif\s", outermost(text)):
        advice.say(f"Choose the rows where {text[condition.end() :].strip()} with subset=.")
        text = text[: condition.start()]
    return text.strip()


def _options(text: str, panel: dict[str, str], advice: Advice) -> list[str]:
    """What Stata's options absorb. Those that describe a panel go into `panel`."""
    absorbed = []
    for span in re.finditer(r"\S+", outermost(text)):
        option = text[slice(*span.span())]
        name, _, inside = option.removesuffix(")").partition("(")
        kind, *words = inside.split() or [""]
        if "absorb".startswith(name):
            advice.foreign.append(option)
            absorbed.append(re.sub(r"\w+=|,.*", "", inside))  # without what it saves
        elif "cluster".startswith(name):
            _cluster([kind, *words], advice)
        elif name == "vce" and words and "cluster".startswith(kind):
            _cluster(words, advice)
        elif "robust".startswith(kind if name == "vce" else name):
            advice.say("Errors are robust by default.")
        elif name == "vce" and kind in ("hc2", "hc3"):
            advice.say(f'Pass vcov="{kind.upper()}".')
        elif name.startswith("keepsin"):
            advice.say('Pass singletons="keep".')
        elif name in _PANEL:
            panel[name] = inside
        elif name != "noabsorb":
            raise _no_such_option(option)
    return absorbed


def _no_such_option(option: str) -> AtePctError:
    return AtePctError(
        f"A formula takes no options such as {option}. The form is 'outcome ~ treatment term + "
        "controls | fixed effects', with a panel's unit among the fixed effects. To run Stata's "
        "own commands, see ate-pct do."
    )


def _cluster(names: list[str], advice: Advice) -> None:
    advice.say(f'Pass cluster="{" + ".join(names).replace("#", "^")}".')
