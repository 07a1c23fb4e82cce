"""Percent effects from Callaway and Sant'Anna's group-time effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray
from ate_pct.checks.effect_size import check_effect_size
from ate_pct.checks.outcome import OutcomeFacts, check_outcome
from ate_pct.description import FitFacts
from ate_pct.design.terms.layout import Grouping, among, examples
from ate_pct.design.time.orders import read_any_codes
from ate_pct.errors import AtePctError, Notes, check_choice, counted, listing
from ate_pct.estimands.delta import estimate
from ate_pct.estimands.shares import Population
from ate_pct.estimators.influence import held_against
from ate_pct.formula.outcome import read_outcome
from ate_pct.postestimation.did_leverage import CountedErrors
from ate_pct.postestimation.libraries.did_fit import GroupTimeEffects, read_did
from ate_pct.postestimation.model import codes
from ate_pct.regression.matrices import summing
from ate_pct.results.cells import CellEffects
from ate_pct.results.result import Result, make_result


def from_did(fitted: Any, cluster: Any = None, *, inference: str = "small-sample") -> Result:
    """Average a Callaway-Sant'Anna fit of a log outcome in percent.

    taubar is that of R's ``aggte(type="simple")``. The errors count the sampling of the shares.

    Parameters
    ----------
    fitted
        What ``diff_diff.CallawaySantAnna().fit()`` or csdid's ``ATTgt().fit()`` returns. It is not
        changed.
    cluster
        By default the fit's own clusters, or else its units. Otherwise each unit's cluster, as a
        Series or dict by unit id, or the name of a column that the fit kept.
    inference
        "small-sample" adjusts each cluster's influence for its share of its cohort, and uses
        Satterthwaite's degrees of freedom. If a cohort lies in one cluster, it gives the estimates
        without intervals. "asymptotic" gives the analytical errors of R's did.

    Returns
    -------
    Result
        With a cell per cohort and event time, and `aggregate` by "event", "cohort" or "calendar".
    """
    check_choice("inference", inference, ("small-sample", "asymptotic"))
    notes = Notes()
    fit, event, references = _estimated(read_did(fitted), notes)
    _verify(fit)
    name, clusters = _clusters(fit, cluster, notes)
    if fit.outcome is None:
        check_effect_size(fit.tau, notes)
    else:
        check_outcome(OutcomeFacts(read_outcome(fit.outcome), fit.spread), notes)
    _remark(fit, notes)

    post, treated = fit.time >= fit.cohort, fit.members & fit.in_period
    events = _grouping(event, np.ones(len(post), bool))
    one_base = fit.universal_base and not np.ptp(_event_times(replace(fit, time=fit.base), Notes()))
    groupings = {
        "event": replace(events, reference=references, one_base=one_base),
        "cohort": replace(_grouping(fit.cohort, post), known_shares=True),
        "calendar": _grouping(fit.time, post),
    }

    def effects_with(influence: FloatArray) -> CellEffects:
        population, cov = _moments(fit, clusters, influence)
        return CellEffects(
            tuple(map(_cell_name, fit.cohort, event)),
            pd.DataFrame({"cohort": _plain(fit.cohort), "event": _plain(event)}),
            treated.sum(axis=0).astype(float),
            (summing(clusters, None) @ treated > 0).sum(axis=0).astype(float),
            fit.tau,
            cov,
            post,
            population.overall(fit.tau, cov, post),
            population,
            groupings,
        )

    errors = CountedErrors.of(fit, clusters)
    effects = replace(effects_with(errors.influence), df=errors.df)
    unseen = _unseen_noise(fit, errors, effects.names)
    if inference == "asymptotic":
        effects = held_against(
            effects_with(summing(clusters, None) @ fit.influence), effects, unseen
        )
    facts = FitFacts(
        "clustered",
        outcome=fit.outcome,
        term="staggered",
        estimator="Callaway and Sant'Anna",
        covariance=f"from the influence functions of {fit.library}",
        inference=inference,
        no_interval=unseen if inference == "small-sample" else "",
        clusters={name: clusters.levels},
        nobs=fit.nobs,
        treated=int(treated[:, post].sum()),
        engine=f"{fit.library} (Callaway and Sant'Anna)",
    )
    return make_result(effects, facts, notes)


def _unseen_noise(fit: GroupTimeEffects, errors: CountedErrors, names: Sequence[str]) -> str:
    """Why the influence functions miss some cells' noise, if they do."""
    if errors.lone_comparison.any():
        return (
            f"The comparison units of {listing(compress(names, errors.lone_comparison), 3)} lie "
            "in one cluster, or are too few for the covariates, so no residual shows their noise. "
            "Add comparison units, or leave those periods out."
        )
    if not errors.lone_cohort.any():
        return ""
    lone = []
    for cohort in np.unique(fit.cohort[errors.lone_cohort]):
        cells = fit.cohort == cohort
        if errors.lone_cohort[cells].all():
            lone.append(f"cohort {cohort:.15g}")
        else:
            lone += compress(names, cells & errors.lone_cohort)
    return (
        f"One cluster holds the treated of {listing(lone)}, so the influence functions do not "
        "show their noise. ap.fit() with staggered() borrows it from the other clusters."
    )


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
    return fit.take(at), event[at], references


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


def _moments(
    fit: GroupTimeEffects, clusters: Factor, influence: FloatArray
) -> tuple[Population, FloatArray]:
    """A cell counts its cohort's units. `influence` is summed within `clusters` already."""
    counts = summing(clusters, fit.unit_weight) @ fit.members
    population = Population(
        np.arange(len(fit.tau)), counts.sum(axis=0), counts.T @ counts, counts.T @ influence
    )
    return population, influence.T @ influence


def _own_clusters(fit: GroupTimeEffects) -> Factor:
    return fit.cluster or Factor.of(np.arange(len(fit.unit_cohort)))


def _verify(fit: GroupTimeEffects) -> None:
    """Shares and influence functions are read rightly if they give the library's own average."""
    clusters = _own_clusters(fit)
    population, cov = _moments(fit, clusters, summing(clusters, None) @ fit.influence)
    averaged = fit.time - fit.cohort >= fit.first_event
    target = population.overall(fit.tau, cov, averaged)
    values, variances = estimate(target)
    average, error = values[0], np.sqrt(variances[0, 0])
    # Trimmed propensity scores leave influences that do not sum to zero. diff-diff centres
    # them if the fit is clustered.
    total = fit.influence[:, averaged].sum(axis=0) @ target.shares
    ours = np.array([error, np.sqrt(max(error**2 - total**2 / clusters.levels, 0))])
    if not np.isclose(average, fit.average, rtol=1e-6, atol=1e-6 * error):
        found = f"its average effect is {fit.average:.6g}, and by cohort size {average:.6g}"
    elif fit.errors and not np.isclose(ours[:, None], fit.errors, rtol=1e-6, atol=0).any():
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
    elif fit.numbered_rows:
        given = _by_row(fit, given, remedy)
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


def _by_row(fit: GroupTimeEffects, given: Any, remedy: str) -> pd.Series:
    """Match values to rows by id. csdid renumbers a cross-section's rows, but keeps the ids."""
    assert fit.units is not None
    if not (
        isinstance(given, pd.Series) and given.index.is_unique and given.index.name in fit.units
    ):
        raise AtePctError(
            "With panel=False, cluster= must be a Series whose index is named as the fit's "
            f"id. {remedy}"
        )
    return fit.units[given.index.name].map(given).rename(given.name)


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
