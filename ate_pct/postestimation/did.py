"""Percent effects from Callaway and Sant'Anna's group-time effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.description import FitFacts
from ate_pct.design.terms.layout import Grouping, among, examples
from ate_pct.design.terms.time_orders import read_any_codes
from ate_pct.diagnostics import Evidence, review
from ate_pct.diagnostics.cells import CellSizes
from ate_pct.diagnostics.cluster_weights import LevelWeights
from ate_pct.diagnostics.sides import Difference, Sides, warn_of_thin_comparisons
from ate_pct.errors import AtePctError, Notes, counted, listing
from ate_pct.estimands.delta import estimate
from ate_pct.estimands.shares import Population
from ate_pct.formula.outcome import read_outcome
from ate_pct.postestimation.libraries.did_fit import GroupTimeEffects, read_did
from ate_pct.postestimation.model import codes
from ate_pct.regression.matrices import Sparse, summing
from ate_pct.results.cells import CellEffects
from ate_pct.results.result import Result, make_result

_REMEDY = 'Use ap.fit() with staggered() and inference="small-sample".'
_REWEIGHTED = 5  # times fewer effective clusters, which noise alone does not give


def from_did(fitted: Any, cluster: Any = None) -> Result:
    """Average a Callaway-Sant'Anna fit of a log outcome in percent.

    taubar and its error are those of R's ``aggte(type="simple")``.

    Parameters
    ----------
    fitted
        What ``diff_diff.CallawaySantAnna().fit()`` or csdid's ``ATTgt().fit()`` returns. It is not
        changed.
    cluster
        By default the fit's own clusters, or else its units. Otherwise each unit's cluster, as a
        Series or dict by unit id, or the name of a column that the fit kept.

    Returns
    -------
    Result
        With a cell per cohort and event time, and `aggregate` by "event", "cohort" or "calendar".
    """
    notes = Notes()
    fit, event, references = _estimated(read_did(fitted), notes)
    _verify(fit)
    name, clusters = _clusters(fit, cluster, notes)
    post = fit.time >= fit.cohort
    population, cov = _moments(fit, clusters)
    members = fit.unit_cohort[:, None] == fit.cohort
    names = tuple(map(_cell_name, fit.cohort, event))
    keys = pd.DataFrame({"cohort": _plain(fit.cohort), "event": _plain(event)})
    compared = (fit.influence != 0) & ~members
    by_cluster = summing(clusters, fit.unit_weight)
    own, other = (Sparse((by_cluster @ side).T) for side in (members, compared))
    sizes = CellSizes(
        names,
        members.sum(axis=0).astype(float),
        np.diff(own.indptr),
        [f"cohort {cohort}" for cohort in keys.cohort],
    )
    assert sizes.clusters is not None
    outcome = None if fit.outcome is None else read_outcome(fit.outcome)
    review(Evidence(outcome, fit.spread, cells=sizes), notes)
    treated, others = (LevelWeights.of(side).share_products() for side in (own, other))
    # Covariates weigh the comparisons, and only their influence shows how.
    influence = Sparse((summing(clusters, None) @ (np.abs(fit.influence) * compared)).T)
    adjusted = LevelWeights.of(influence).share_products()
    by_weight = Sides.of([Difference(treated, others, clusters.levels)], 1, corrected=False)
    warn_of_thin_comparisons(by_weight, sizes, _REMEDY, notes)
    if (np.diag(adjusted) > _REWEIGHTED * np.diag(others)).any():
        others = adjusted
    sides = Sides.of([Difference(treated, others, clusters.levels)], 1, corrected=False)
    _remark(fit, notes)
    groupings = {
        "event": replace(_grouping(event, np.ones(len(post), bool)), reference=references),
        "cohort": replace(_grouping(fit.cohort, post), known_shares=True),
        "calendar": _grouping(fit.time, post),
    }
    target = population.overall(fit.tau, cov, post)
    effects = CellEffects(
        names,
        keys,
        sizes.rows,
        sizes.clusters.astype(float),
        fit.tau,
        cov,
        post,
        target,
        population,
        groupings,
        coverage=sides.coverage(_REMEDY),
    )
    facts = FitFacts(
        "clustered",
        outcome=fit.outcome,
        term="staggered",
        covariance=f"from the influence functions of {fit.library}",
        clusters={name: clusters.levels},
        nobs=fit.nobs,
        treated=int(sizes.rows[post].sum()),
        engine=f"{fit.library} (Callaway and Sant'Anna)",
    )
    return make_result(effects, facts, notes)


def _plain(values: FloatArray) -> np.ndarray:
    return values.astype(np.int64) if (values == np.round(values)).all() else values


def _cell_name(cohort: float, event: float) -> str:
    return f"cohort={cohort:.15g}:event={event:.15g}"


def _estimated(
    fit: GroupTimeEffects, notes: Notes
) -> tuple[GroupTimeEffects, FloatArray, tuple[tuple[int, str], ...]]:
    """The cells with an estimate, in order; their event times; and those that are only a base."""
    event = _event_times(fit, notes)
    lost = ~np.isfinite(fit.tau) | ~np.isfinite(fit.influence).all(axis=0)
    base = (
        fit.universal_base
        & (event < 0)
        & (fit.tau == 0)
        & ~np.nan_to_num(fit.influence).any(axis=0)
    )
    if not ((event >= 0) & ~lost).any():
        raise AtePctError(f"{fit.library} estimated no effect after treatment. See its warnings.")
    if (lost := lost & ~base).any():
        (notes.warn if (event[lost] >= 0).any() else notes.add)(
            f"{fit.library} has no estimate for {counted(lost.sum(), 'cell')}, which the averages "
            f"leave out: {listing(map(_cell_name, fit.cohort[lost], event[lost]))}."
        )
    at = np.array([c for c in np.lexsort((fit.time, fit.cohort)) if not lost[c] and not base[c]])
    references = tuple((e, str(e)) for e in _plain(np.setdiff1d(event[base], event[at])).tolist())
    cells = {name: getattr(fit, name)[..., at] for name in ("cohort", "time", "tau", "influence")}
    return replace(fit, **cells), event[at], references


def _event_times(fit: GroupTimeEffects, notes: Notes) -> FloatArray:
    if (reading := read_any_codes(fit.time, fit.cohort, "time")) is None:
        return fit.time - fit.cohort
    periods, what = reading
    if (((event := periods.time - periods.cohort) >= 0) != (fit.time >= fit.cohort)).any():
        raise AtePctError(
            f"The times are {what}, which {fit.library} took in the order of their numbers. "
            "Number the periods consecutively, and fit again."
        )
    notes.add(f"The times are read as {what}. Event time counts {periods.unit}.")
    return event.astype(float)


def _moments(fit: GroupTimeEffects, clusters: Factor) -> tuple[Population, FloatArray]:
    """A cell counts its cohort's units. Counts and influence are summed within clusters."""
    by_cluster = summing(clusters, None)
    counts = by_cluster @ (fit.unit_weight[:, None] * (fit.unit_cohort[:, None] == fit.cohort))
    influence = by_cluster @ fit.influence
    population = Population(
        np.arange(len(fit.tau)), counts.sum(axis=0), counts.T @ counts, counts.T @ influence
    )
    return population, influence.T @ influence


def _own_clusters(fit: GroupTimeEffects) -> Factor:
    return fit.cluster or Factor.of(np.arange(len(fit.unit_cohort)))


def _verify(fit: GroupTimeEffects) -> None:
    """Shares and influence functions are read rightly if they give the library's own average."""
    population, cov = _moments(fit, _own_clusters(fit))
    averaged = fit.time - fit.cohort >= fit.first_event
    values, variances = estimate(population.overall(fit.tau, cov, averaged))
    average, error = values[0], np.sqrt(variances[0, 0])
    if not np.isclose(average, fit.average, rtol=1e-6, atol=1e-6 * error):
        found = f"its average effect is {fit.average:.6g}, and by cohort size {average:.6g}"
    elif fit.errors and not np.isclose(error, fit.errors, rtol=1e-6, atol=0).any():
        found = f"its average's error is {fit.errors[0]:.6g}, and by its influences {error:.6g}"
    else:
        return
    raise AtePctError(
        f"This fit of {fit.library} does not weight its cells as Callaway and Sant'Anna do: "
        f"{found}. Balance the panel, fit with allow_unbalanced_panel=True, or use ap.fit() with "
        "staggered()."
    )


def _clusters(fit: GroupTimeEffects, given: Any, notes: Notes) -> tuple[str, Factor]:
    if given is None or (isinstance(given, str) and given == fit.cluster_name):
        return fit.cluster_name, _own_clusters(fit)
    remedy = (
        "Cluster when you fit, or pass each unit's cluster by its id, as in "
        'cluster=data.groupby("id")["state"].first().'
    )
    if isinstance(given, str):
        if fit.units is None or given not in fit.units.reset_index():
            raise AtePctError(f"The fit kept no column {given!r} with a value per unit. {remedy}")
        given = fit.units.reset_index()[given].set_axis(fit.units.index)
    units = len(fit.unit_cohort)
    if isinstance(given, Mapping):
        given = pd.Series(given).rename_axis("unit")
    elif isinstance(given, list | np.ndarray) and np.shape(given) == (units,):
        notes.add("cluster= has no labels, and is taken to be in the order of the sorted unit ids.")
        ids = np.arange(units) if fit.units is None else fit.units.index.sort_values()
        given = pd.Series(given, pd.Index(ids, name="unit"))
    # An index with no name holds the numbers of rows, which could pass for ids.
    if not (isinstance(given, pd.Series) and given.index.is_unique and given.index.name):
        raise AtePctError(f"cluster= is not indexed by unit, once each. {remedy}")
    if fit.units is not None and fit.units.index.isin(given.index).all():
        values = given.reindex(fit.units.index)
    elif fit.sorted_units and len(given) == units:
        values = given.sort_index()
        if not isinstance(given.index, pd.CategoricalIndex):
            notes.add(
                f"{fit.library} keeps no ids, so cluster= is matched to its units in sorted order. "
                "If the id was a categorical in another order, that is wrong: cluster when you fit."
            )
    else:
        raise AtePctError(
            f"cluster= has {counted(len(given), 'label')}, which cannot be matched to the fit's "
            f"{counted(units, 'unit')}. {remedy}"
        )
    if values.isna().any() or values.nunique() < 2:
        raise AtePctError("cluster= needs a value for every unit, and at least two clusters.")
    return str(values.name or "cluster"), codes(values)


def _grouping(values: FloatArray, cells: BoolArray) -> Grouping:
    level = among(cells, np.unique(values, return_inverse=True)[1])
    shown = pd.Index(_plain(values[examples(level)]))
    return Grouping(level.codes, shown, tuple(map(str, shown)))


def _remark(fit: GroupTimeEffects, notes: Notes) -> None:
    if fit.bootstrapped:
        notes.add(f"The errors are analytical, not those of the bootstrap that {fit.library} ran.")
    if fit.first_event:
        notes.add(
            f"The average starts at event time 0. That of {fit.library} also holds the "
            "anticipation periods, which are leads here."
        )
    if not fit.universal_base and (fit.time < fit.cohort).any():
        notes.add(
            "Each lead is a change from the period before it. For leads measured from one base, "
            'as in an event study, fit with base_period="universal".'
        )
