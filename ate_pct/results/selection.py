"""Narrowing a result to some of its cells, and pooling its event times."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool, is_list_like

from ate_pct.arrays import BoolArray
from ate_pct.design.terms.layout import Grouping, among
from ate_pct.errors import AtePctError, did_you_mean, listing
from ate_pct.estimands.shares import Population
from ate_pct.formula.bins import EventBins
from ate_pct.results.cells import CellEffects


def matching_cells(effects: CellEffects, wanted: Mapping[str, Any]) -> tuple[BoolArray, str]:
    """The cells with these keys, and the choice in words."""
    if not wanted:
        raise AtePctError(f"select() needs keys, as in {effects.keys.columns[0]}=[...].")
    chosen, words = effects.in_target | effects.leads, []
    for given, values in wanted.items():
        name = given if given in effects.keys else given.removesuffix("_")
        if name not in effects.keys:
            raise AtePctError(
                f"The cells have no key {given!r}.{did_you_mean(given, effects.keys)} Use "
                f"{listing(effects.keys)}; to choose rows by another column, fit with subset=."
            )
        found = _matching_values(effects, name, values)
        chosen = chosen & effects.keys[name].isin(list(found)).to_numpy()
        words.append(f"{name} {listing(found.values(), 12)}")
    if not chosen.any():
        raise AtePctError(
            f"No cell has all of: {'; '.join(words)}. See .cells for those there are."
        )
    return chosen, "; ".join(words)


def _matching_values(effects: CellEffects, name: str, values: Any) -> dict[Any, str]:
    """Match keys by value, or else by how they are printed. A range may go beyond the cells."""
    if isinstance(values, slice):
        raise AtePctError(f"select() takes no slice. Give {name} as a list, or as a range().")
    given = list(values) if is_list_like(values) else [values]
    if any(map(is_bool, given)) and (len(given) > 2 or name == "event"):
        raise AtePctError(f"select() takes no mask. Give the values of {name} to keep.")
    known = {value: str(value) for value in effects.keys[name]}
    grouping = effects.groupings.get(name)
    passed_over, binned = set(), False
    if isinstance(grouping, Grouping):
        known |= dict(zip(grouping.values, grouping.labels, strict=True))
        passed_over, binned = {level for level, _ in grouping.reference}, bool(grouping.edges)
    by_text = {str(value): value for value in known} | {text: v for v, text in known.items()}
    found = {}
    for value in given:
        if name == "cohort" and re.fullmatch(r"\d{4}-\d\d-\d\d", text := str(value)):
            value = value if text in by_text else pd.Timestamp(text)
        if isinstance(value, pd.Timestamp) and isinstance(grouping, Grouping):
            value = grouping.written.get(value, value)
        if isinstance(value, pd.Timestamp) and isinstance(effects.keys[name].dtype, pd.PeriodDtype):
            value = value.to_period(effects.keys[name].dtype.freq)
        key = value if value in known else by_text.get(str(value), value)
        if key in known:
            found[key] = known[key]
        elif binned or not (isinstance(values, range) or value in passed_over):
            raise AtePctError(
                f"No cell has {name} {value!r}. Use any of {listing(known, 20)}"
                + (", which stand for the bins that the regression pooled." if binned else ".")
            )
    return found


def selected(effects: CellEffects, chosen: BoolArray, known_shares: bool) -> CellEffects:
    """Leads stay outside the target, unless nothing else is chosen."""
    target = chosen & effects.in_target if (chosen & effects.in_target).any() else chosen
    population = effects.population or _population(effects)
    counted = replace(population, moments=None, cross=None) if known_shares else population
    kept = chosen[population.cell] & (population.cell >= 0)
    return replace(
        effects,
        in_target=target,
        selected=chosen,
        target=counted.overall(effects.tau, effects.tau_cov, target),
        population=population,
        groupings={by: _within(each, kept) for by, each in effects.groupings.items()},
        rivals=tuple(selected(each, chosen, known_shares) for each in effects.rivals),
        small_sample=effects.small_sample and selected(effects.small_sample, chosen, known_shares),
    )


def lies_in_one_cohort(effects: CellEffects, chosen: BoolArray) -> bool:
    """There, as in ``aggregate("cohort")``, the shares do not vary with the units drawn."""
    cohorts = effects.groupings.get("cohort")
    timed = isinstance(cohorts, Grouping) and cohorts.known_shares
    return timed and len(effects.keys[chosen].drop(columns="event").drop_duplicates()) == 1


def _population(effects: CellEffects) -> Population:
    """The population behind supplied estimates, whose shares serve as their counts."""
    target = effects.target
    return Population(np.arange(len(target.tau)), target.shares, target.share_cov, target.cross_cov)


def _within(grouping: Grouping | str, kept: BoolArray) -> Grouping | str:
    if isinstance(grouping, str):
        return grouping
    inside = kept & (grouping.level >= 0)
    if not len(used := np.unique(grouping.level[inside])):
        return "the selection holds no treated cell"
    labels = tuple(grouping.labels[level] for level in used)
    level = among(inside, grouping.level).codes
    return replace(grouping, level=level, values=grouping.values[used], labels=labels)


def pooled_events(events: Grouping, starts: Any, are_events: bool) -> Grouping:
    if not are_events:
        raise AtePctError('bins= pools event times. Use it with aggregate("event").')
    starts = list(starts) if is_list_like(starts) else [starts]
    if not starts or not all(isinstance(start, Integral) for start in starts):
        raise AtePctError(f"bins={starts} is not a list of event times. Give each bin's first.")
    bins = EventBins(tuple(map(int, starts)))
    if events.edges and not set(starts) <= set(events.edges):
        raise AtePctError(
            f"bins={starts} would split a bin that the regression pooled. Choose among "
            f"{list(events.edges)}, or fit without bins=."
        )
    of_class = bins.level(events.values.to_numpy())[events.level]
    inside = events.level >= 0
    levels = np.unique(of_class[inside])
    references = [(int(bins.level((level,))[0]), label) for level, label in events.reference]
    # A reference period inside a bin with estimates is left out of its average, and unmarked.
    reference = tuple({at: bins.label(at) for at, _ in references if at not in levels}.items())
    labels = tuple(map(bins.label, levels.tolist()))
    level = among(inside, of_class).codes
    separate = (
        np.unique(bins.level(events.separate_leads)).tolist() if events.separate_leads else []
    )
    return Grouping(
        level,
        pd.Index(levels),
        labels,
        reference=reference,
        edges=bins.starts,
        separate_leads=tuple(separate),
    )
