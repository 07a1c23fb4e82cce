"""Finding the treatment among another tool's terms, and writing it as a treatment term."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import combinations

from ate_pct.errors import AtePctError
from ate_pct.formula.habits.advice import Advice, bare
from ate_pct.formula.habits.expressions import COMPARISON, as_call, listed, python, vector
from ate_pct.formula.habits.terms import NAME, Operand, Product, read_operand, read_product, stored
from ate_pct.formula.text import split
from ate_pct.formula.treatment import TERMS

_TREATMENT = re.compile(r"d|did|.*(treat|trt|trained|program|policy|reform).*", re.I)
_AFTER = re.compile(r"(.*_)?(post|after)([_\d].*)?|[dy](\d\d){1,2}", re.I)
_TIME = re.compile(r"t|yr|.*(year|time|period|date|month|quarter|week|wave).*", re.I)
# fixest's users mark the never treated by a far-off event time, of either sign.
_NEVER = "[999, 1000, 9999, float('inf')]"
_TRAIT = re.compile(r"(fe)?male|wom[ae]n|sex|gender|black|white|hispanic|married|urban|rural", re.I)
_RELATIVE = re.compile(r"rel|event|since|_to_|until", re.I)
_FROM_DATE = re.compile(rf"I\(\s*({_TIME.pattern})\s*>.*\)", re.I)
# The options of staggered(), as did, etwfe and fixest name them.
_OURS = {
    **dict.fromkeys(["gvar", "gname"], "cohort"),
    **dict.fromkeys(["tvar", "tname"], "time"),
    **dict.fromkeys(["cgroup", "control_group"], "control"),
    "xvar": "by",
    "ref.p": "ref",
}
_MAY_BE_DID = (
    "If {} and {} make a difference in differences, store their product as a column and put that "
    "in effect() instead."
)
_COLUMN_OPTIONS = ("by", "covariates")


def with_treatment(products: list[Product], absorbed: list[str], advice: Advice) -> list[str]:
    """The right side's terms, with a treatment term where one can be told."""
    for product in products:
        for operand in product.operands:
            if (call := as_call(operand.text)) and call[0] in (*TERMS, "sunab"):
                term = _written(call, product, operand, absorbed, advice)
                return [term if other is product else other.control for other in products]
    products = [_unwrapped(product, advice) for product in products]
    named = [product for product in products if any(map(_is_treatment, product.operands))]
    for product in products:
        if event_study := _event_study(product, product in (named or products), absorbed, advice):
            return [event_study, *(other.control for other in products if other is not product)]
    if (treatment := _likeliest(products, advice)) is None:
        return [product.control for product in products]
    advice.say(
        "The formula needs exactly one treatment term and has 0; "
        f"{treatment.text} is taken to be the treatment."
    )
    return _around(treatment, products, advice)


def _times(absorbed: list[str]) -> list[str]:
    return [name for name in absorbed if NAME.fullmatch(name) and _TIME.fullmatch(bare(name))]


def _is_treatment(operand: Operand) -> bool:
    return bool(_TREATMENT.fullmatch(bare(operand.text)))


def _unwrapped(product: Product, advice: Advice) -> Product:
    """I(treat * post) as the product that it is."""
    call = as_call(product.control)
    factors = split(call[1][0], "*") if call and call[0] == "I" and call[1] else []
    if all(map(NAME.fullmatch, factors)) and any(map(_AFTER.fullmatch, factors)):
        return read_product(":".join(factors), advice)
    return product


def _call(function: str, arguments: list[str], options: dict[str, str]) -> str:
    return f"{function}({', '.join([*arguments, *map('='.join, options.items())])})"


def _written(
    call: tuple[str, list[str], dict[str, str]],
    product: Product,
    own: Operand,
    absorbed: list[str],
    advice: Advice,
) -> str:
    function, arguments, options = call
    if function == "sunab":
        advice.foreign.append(own.text)
        function, arguments, options = "staggered", *_from_sunab(arguments, options, advice)
        times = _times(absorbed)
        if (
            len(times) == 1
            and arguments[1:]
            and arguments[1] not in absorbed
            and _RELATIVE.search(arguments[1])
        ):
            advice.say(f"It takes calendar time, and {arguments[1]} is taken for event time.")
            arguments[1] = times[0]
    elif function == "staggered":
        arguments, options = _from_did(arguments, options, absorbed, advice)
    others = [operand for operand in product.operands if operand is not own]
    if others:
        advice.say("The treatment term cannot be part of an interaction.")
    mains = []
    if function == "effect" and arguments:
        inner = _columns(arguments[0], advice)
        if "*" in product.operators:
            inner += [each.text for each in others if _AFTER.fullmatch(bare(each.text))]
        others = [each for each in others if each.text not in inner]
        if len(inner) > 1 and any(_AFTER.fullmatch(bare(name)) for name in inner):
            lower = (combinations(inner, size) for size in range(1, len(inner)))
            mains = [":".join(factors) for each in lower for factors in each]
            inner = [_stored_product(inner, advice)]
        pair = [*inner, *(each.text for each in others)]
        if (
            len(pair) == 2
            and {advice.columns.kind(bare(n)) for n in pair} <= {"binary", None}
            and not mains
            and not arguments[0].startswith("[")
        ):
            advice.say(_MAY_BE_DID.format(*pair))
        arguments, others = [inner[0], *arguments[1:]], [*map(Operand, inner[1:]), *others]
    arguments = [read_operand(argument, advice).text for argument in arguments]
    options = {name: _option(name, value, advice) for name, value in options.items()}
    modifiers = _modifiers([others], advice)
    for key, names in modifiers.items():
        options[key] = listed(_columns(options[key], advice) + names if key in options else names)
    return " + ".join([_call(function, arguments, options), *_varying(mains, modifiers)])


def _columns(text: str, advice: Advice) -> list[str]:
    if text.startswith("["):
        pieces = split(text[1:-1], ",")
    else:
        pieces = [p for item in vector(text) for cut in split(item, "+") for p in split(cut, "|")]
    quiet = replace(advice, foreign=[])
    names = [
        name
        for piece in pieces
        for cut in split(piece, "^")
        for name in read_product(cut, quiet).names
    ]
    if not all(re.fullmatch(rf"{NAME.pattern}|'.*'|\".*\"", name) for name in names):
        return [text]
    if listed(names).replace(" ", "") != text.replace(" ", "") and f"[{names[0]}]" != text:
        advice.foreign.append(text)
    return names


def _option(name: str, value: str, advice: Advice) -> str:
    if name in _COLUMN_OPTIONS:
        return listed(_columns(value, advice))
    if not value.startswith("[") and (items := vector(value)) != [value]:
        advice.foreign.append(value)
        return f"[{', '.join(items)}]"
    return python(value, advice)


def _from_did(
    arguments: list[str], given: dict[str, str], absorbed: list[str], advice: Advice
) -> tuple[list[str], dict[str, str]]:
    options, units = {}, []
    for name, value in given.items():
        ours = _OURS.get(name, name), value
        if name in ("never", "notyet") and value.lower() == "true":
            ours = "control", f'"{name}"'
        elif ours[0] == "control" and (group := re.search(r"never|notyet", value)):
            ours = "control", value if value.strip("'\"") == group[0] != value else f'"{group[0]}"'
        if "notyettreated" in value:
            advice.say("Its not-yet-treated comparison is etwfe's; for did's, see ap.from_did.")
        if ours != (name, value) or name in ("ivar", "idname"):
            advice.foreign.append(f"{name}={value}")
        if name in ("ivar", "idname"):
            units.append(value)
        else:
            options[ours[0]] = ours[1]
    arguments = arguments + [options.pop(key) for key in ("cohort", "time") if key in options]
    for name in (*units, *arguments[1:2] * bool(units)):
        absorbed += [name.strip("'\"")] * (name.strip("'\"") not in absorbed)
    return arguments, options


def _from_sunab(
    arguments: list[str], given: dict[str, str], advice: Advice
) -> tuple[list[str], dict[str, str]]:
    given = dict(zip(("cohort", "period", "ref.c", "ref.p"), arguments, strict=False)) | given
    columns = [given.pop(name) for name in ("cohort", "period") if name in given]
    options = {}
    for theirs, ours in (("ref.p", "ref"), ("ref.c", "never")):
        items = vector(given.get(theirs, ""))
        if all(re.fullmatch(r"-?\d+", item) for item in items):
            options[ours] = listed(items)
            del given[theirs]
    if given:
        advice.say(
            f"{', '.join(given)} is not carried over: the result has the average and aggregate(), "
            "and staggered() takes ref= and bins=."
        )
    return columns, options


def _event_study(product: Product, treats: bool, absorbed: list[str], advice: Advice) -> str | None:
    """i(time_to_treatment, ref=-1), i(year, treated, ref=2005) and ib2005.year##treated."""
    first, *treated = sorted(product.operands, key=lambda each: not _TIME.fullmatch(each.text))
    if first.ref is None or any(_kind(each, advice) not in ("binary", None) for each in treated):
        return None
    refs, column = [ref.strip("'\"") for ref in vector(first.ref)], f"data[{bare(first.text)!r}]"
    numbers = [int(float(ref)) for ref in refs if re.fullmatch(r"-?\d+(\.0)?", ref)]
    in_calendar = treats and len(treated) == 1 and _TIME.fullmatch(bare(first.text))
    if not numbers or (min(numbers) >= 0 and not in_calendar):
        return None
    conditions = [f"(data[{bare(operand.text)!r}] == 1)" for operand in treated]
    if min(numbers) >= 0:
        if "*" in product.operators:
            absorbed += [treated[0].text] * (not absorbed)
            absorbed += [first.text] * (first.text not in absorbed)
        advice.say(f"Treatment is taken to start in the first period after {max(numbers)}.")
        later = f"{column}[{column} > {max(numbers)}].min()"
        time, options, cohort = first.text, {}, f"{conditions[0]}.map({{True: {later}}})"
    else:
        times = _times(absorbed)
        if len(times) != 1:
            raise AtePctError(
                f"An event study in {first.text} is written with the calendar: store each unit's "
                "first treated period as a column, missing for the never treated, and use "
                "staggered(cohort, time) with unit and period effects after the |."
            )
        near = [str(number) for number in numbers if -99 < number < 0] or ["-1"]
        conditions.append(f"~{column}.abs().isin({_NEVER})")
        if units := [name for name in absorbed if NAME.fullmatch(name) and name not in times]:
            # Others keep them at -1, 0 or 99 throughout.
            moves = f"{column}.groupby(data[{bare(units[0])!r}]).transform('nunique') > 1"
            conditions.append(f"(({moves}) | {column}.between(1, 98))")
        time, options = times[0], {} if near == ["-1"] else {"ref": listed(near)}
        cohort = f"(data[{bare(time)!r}] - {column}).where({' & '.join(conditions)})"
    if "isin" in product.kept:
        advice.say("Every event time is estimated; to keep some, call select() on the result.")
    advice.say(
        "An event study needs each unit's first treated period, missing for the never treated. "
        f"First run: data['first_treated'] = {cohort}."
    )
    return _call("staggered", ["first_treated", time], options)


def _kind(operand: Operand, advice: Advice) -> str | None:
    return advice.columns.kind(bare(operand.text))


def _likeliest(products: list[Product], advice: Advice) -> Operand | None:
    def rank(found: tuple[Product, Operand]) -> tuple[bool, ...]:
        product, operand = found
        return (
            _is_treatment(operand),
            product.fixest and operand is product.operands[-1] and not operand.category,
            bool(_AFTER.fullmatch(bare(operand.text)))
            and all(_kind(each, advice) != "number" for each in product.operands),
        )

    def can_treat(operand: Operand) -> bool:
        if not NAME.fullmatch(operand.text) or operand.level not in (None, "1"):
            return False
        kind = _kind(operand, advice)
        return kind in ("binary", None) or (kind == "levels" and operand.ref is not None)

    found = [(product, operand) for product in products for operand in product.operands]
    best = max((each for each in found if can_treat(each[1])), key=rank, default=None)
    if best is None or any(rank(best)):
        return best and best[1]
    # Better no guess than a control, where the treatment is a dose or has several arms.
    is_control = _TRAIT.fullmatch(bare(best[1].text)) and best[0] is not products[0]
    return None if is_control or any(_is_treatment(each) for _, each in found) else best[1]


def _stored_product(factors: list[str], advice: Advice) -> str:
    name = "_".join(map(bare, factors))
    advice.say(
        "In a difference in differences it is the product that treats. First run: "
        f"data[{name!r}] = {' * '.join(f'data[{bare(each)!r}]' for each in factors)}."
    )
    return name if name.isidentifier() else f"`{name}`"


def _modifiers(groups: list[list[Operand]], advice: Advice) -> dict[str, list[str]]:
    """by= and covariates=, from what each term multiplies the treatment by."""
    found: dict[str, list[str]] = {}
    for group in groups:
        for operand, times in Counter(group).items():
            for member in operand.members:
                name = re.sub(r"^(?:C\(|I\(1 ?- ?)(.*)\)$", r"\1", member)
                category = name != member or operand.category
                if not NAME.fullmatch(name):
                    category, name = category or bool(COMPARISON.search(name)), stored(name, advice)
                elif category is None:
                    category = advice.columns.kind(bare(name)) != "number"
                powers = [stored(f"{name}**{k}", advice) for k in range(2, times + 1)]
                found.setdefault("by" if category else "covariates", []).extend([name, *powers])
    found = {key: list(dict.fromkeys(names)) for key, names in found.items()}
    if len(by := found.get("by", [])) > max(map(len, groups), default=0):
        advice.say(f"by= adds the products of {' and '.join(by)}, which your terms do not have.")
    if "covariates" in found:
        advice.say(f"If {found['covariates'][0]} codes categories, put it in by= instead.")
    return found


def _varying(mains: list[str], modifiers: dict[str, list[str]]) -> list[str]:
    """The lower terms of a difference in differences vary with whatever its effect does."""
    within = "".join(f":C({name})" for name in modifiers.get("by", []))
    slopes = ["", *(f":{name}" for name in modifiers.get("covariates", []))]
    return [main + within + slope for main in mains for slope in slopes]


def _around(treatment: Operand, products: list[Product], advice: Advice) -> list[str]:
    """Every term that holds the treatment goes into one effect()."""
    sides = [name := treatment.text]
    others = [o for p in products if name in p.names for o in p.operands if o.text != name]
    if not _AFTER.fullmatch(bare(name)):
        sides += [o.text for o in others if _AFTER.fullmatch(bare(o.text))][:1]
        sides += [o.text for o in others if _FROM_DATE.fullmatch(o.text) and len(sides) == 1][:1]
    elif others:
        second = max(others, key=lambda o: (_is_treatment(o), _kind(o, advice) == "binary"))
        if _kind(second, advice) not in ("binary", None):
            raise AtePctError(
                f"{second.text} is not 0/1, and effects in percent need treated and untreated "
                f"rows. Store a 0/1 column d, as for a high {second.text} where {name} is 1, and "
                "write effect(d) or effect(d, by=g)."
            )
        sides.append(second.text)
    holding = [product for product in products if set(sides) <= set(product.names)]
    rest = [product for product in products if product not in holding]
    groups = [[o for o in product.operands if o.text not in sides] for product in holding]
    options = _modifiers(groups, advice)
    by = options.get("by", [])
    full = any("*" in product.operators for product in holding)
    alone = {product.names[0] for product in products if len(product.names) == 1}
    for product in holding:
        if product.kept and len(sides) == 1 and name not in alone:
            advice.say(f"No level of {product.names[0]} is left out; for that, use subset=.")
    mains = []
    by_time = sorted(sides, key=lambda side: not _AFTER.fullmatch(bare(side)))
    later, group = by_time[0], by_time[-1]
    if later != group and advice.columns.lies_within(bare(later), bare(group)):
        advice.say(f"{later} is 1 only where {group} is, so it is itself the product.")
        name, mains = later, _varying([group] * (full or group in alone), options)
    elif len(sides) > 1:
        mains = _varying([side for side in sides if full or side in alone], options)
        later = sides[1] if NAME.fullmatch(sides[1]) else stored(sides[1], advice)
        name = _stored_product([name, later], advice)
    else:
        options |= {"ref": vector(treatment.ref)} if treatment.ref else {}
        if by and _TIME.fullmatch(bare(by[0])):
            advice.say(
                f"If {name} marks units in every {by[0]}, this is an event study: store their "
                f"first treated period as g, and use staggered(g, {by[0]}) instead."
            )
        elif not full and len(holding) == len(by) == 1:
            advice.say(f"by= also gives each {by[0]} its own intercept, unless main=False.")
        elif len(by) == 1 and advice.columns.kind(bare(by[0])) in ("binary", None):
            advice.say(_MAY_BE_DID.format(name, by[0]))
    spanned = [*sides, *(o.text for group in groups for o in group)]
    controls = [p.control for p in rest if len(p.names) > 1 or p.names[0] not in spanned]
    written = {key: listed(items) for key, items in options.items()}
    return [_call("effect", [name], written), *mains, *controls]
