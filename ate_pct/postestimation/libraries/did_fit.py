"""Reading a Callaway-Sant'Anna fit. No other module touches diff-diff's or csdid's members.

tests/postestimation/test_did_contract.py states what this relies on.
"""

from __future__ import annotations

import contextlib
import io
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, FloatArray, IntArray, Spread
from ate_pct.errors import AtePctError
from ate_pct.postestimation.model import changed_library, codes


@dataclass(frozen=True)
class GroupTimeEffects:
    """ATT(g, t) per cell. A unit is what the influence functions are kept for."""

    library: str
    cohort: FloatArray
    time: FloatArray
    base: FloatArray  # the period that the change is measured from
    tau: FloatArray  # NaN where it was not estimated
    influence: FloatArray  # units x cells; its cross-product is the covariance
    in_period: BoolArray  # units x cells: those that the cell uses at its `time`, on either side
    in_base: BoolArray  # and at its `base`
    unit_cohort: FloatArray
    unit_weight: FloatArray  # in its cohort's size
    weight_in_cells: FloatArray
    covariates: int
    cluster_name: str
    cluster: Factor | None  # None leaves each unit on its own
    units: pd.DataFrame | None  # by id, in that order, with the columns that the fit kept
    sorted_units: bool  # where `units` is None: whether they stand in the order of their ids
    nobs: int
    universal_base: bool
    average: float  # the library's own, over event times from `first_event` on
    errors: tuple[float, ...]  # what its error implies for ours; nothing after a bootstrap
    first_event: int = 0
    bootstrapped: bool = False
    outcome: str | None = None
    spread: Spread | None = None
    numbered_rows: bool = False  # `units` is indexed by numbers that the library made up

    @cached_property
    def members(self) -> BoolArray:
        """Units x cells: whether the unit belongs to the cell's cohort."""
        return self.unit_cohort[:, None] == self.cohort

    def take(self, cells: IntArray) -> GroupTimeEffects:
        names = ("cohort", "time", "base", "tau", "influence", "in_period", "in_base")
        return replace(self, **{name: getattr(self, name)[..., cells] for name in names})


def read_did(fitted: Any) -> GroupTimeEffects:
    kind = type(fitted)
    library = kind.__module__.partition(".")[0]
    try:
        if (library, kind.__name__) == ("diff_diff", "CallawaySantAnnaResults"):
            return _diff_diff(fitted)
        if (library, kind.__name__) == ("csdid", "ATTgt") and getattr(fitted, "MP", None):
            return _csdid(fitted.MP)
    except (ImportError, AttributeError, KeyError) as error:
        raise changed_library(library.replace("_", "-"), error) from error
    raise AtePctError(
        f"fitted is a {kind.__name__}. Pass what diff_diff.CallawaySantAnna().fit() or csdid's "
        "ATTgt().fit() returns. For a regression use ap.ate_pct(), and for other estimators "
        "ap.from_estimates()."
    )


def _no_influence(remedy: str) -> AtePctError:
    return AtePctError(f"This fit kept no influence functions, so it has no covariance. {remedy}")


def _base_periods(
    periods: FloatArray, cohort: FloatArray, time: FloatArray, anticipation: int, universal: bool
) -> FloatArray:
    """The last period before any effect; for a lead with a varying base, the one before it."""
    start = cohort - anticipation
    following = start if universal else np.minimum(start, time)
    return periods[np.maximum(np.searchsorted(periods, following) - 1, 0)]


def _diff_diff(fit: Any) -> GroupTimeEffects:
    if (kit := fit._aggregation_kit) is None:
        raise _no_influence("Check that it estimated any effect.")
    kept, cells = kit.bookkeeping, fit.group_time_effects
    unit_cohort = np.asarray(kept["unit_cohorts"], float)
    by_id = fit.panel and not fit.used_rc_on_unbalanced_panel
    influence = np.zeros((len(unit_cohort), len(cells)))
    in_period, in_base = np.zeros((2, *influence.shape), bool)
    for column, cell in enumerate(cells):
        for side in ("treated", "control") if cell in kit.influence else ():
            units = kit.influence[cell][f"{side}_idx"]
            np.add.at(influence[:, column], units, kit.influence[cell][f"{side}_inf"])
            # Where rows are the units, those of the cell's own period come first.
            own, base = (units, units) if by_id else np.split(units, [cells[cell][f"n_{side}"]])
            in_period[own, column] = in_base[base, column] = True
    weight = np.ones(len(unit_cohort))
    if kept.get("survey_weights") is not None:
        weight = np.asarray(kept["survey_weights"], float)
    weight_in_cells = weight
    if fit.used_rc_on_unbalanced_panel:  # each row is then a unit, and a cohort counts its ids
        weight = weight / kept["obs_per_unit"]

    cluster, factor = None, 1.0
    if (design := kept.get("resolved_survey_unit")) is not None:
        if any(part is not None for part in (design.strata, design.fpc, design.replicate_weights)):
            raise AtePctError(
                "from_did() takes weights and clusters, but no strata, finite population or "
                "replicate weights. Fit without them, or use ap.from_estimates()."
            )
        cluster = None if design.psu is None else codes(design.psu)
        draws = len(unit_cohort) if cluster is None else cluster.levels
        factor = np.sqrt((draws - 1) / draws)
    bootstrapped = fit.bootstrap_results is not None
    cohort, time = np.array(list(cells), float).T
    periods, universal = (
        np.unique(np.asarray(fit.time_periods, float)),
        fit.base_period == "universal",
    )
    return GroupTimeEffects(
        library="diff-diff",
        cohort=cohort,
        time=time,
        base=_base_periods(periods, cohort, time, fit.anticipation, universal),
        tau=np.array([cell["effect"] for cell in cells.values()], float),
        influence=influence,
        in_period=in_period,
        in_base=in_base,
        unit_cohort=unit_cohort,
        unit_weight=weight,
        weight_in_cells=weight_in_cells,
        covariates=len(kept["covariates"]),
        cluster_name=fit.cluster_name or ("unit" if fit.panel else "row"),
        cluster=cluster,
        units=None,
        sorted_units=by_id,
        nobs=int(fit.n_obs),
        universal_base=universal,
        average=float(fit.overall_att),
        errors=() if bootstrapped else (fit.overall_se, fit.overall_se * factor),
        first_event=-int(fit.anticipation),
        bootstrapped=bootstrapped,
    )


def _csdid(fit: dict[str, Any]) -> GroupTimeEffects:
    from csdid.aggte_fnc.compute_aggte import compute_aggte

    if fit["inffunc"] is None:
        raise _no_influence("Fit it with compute_inffunc=True.")
    given = fit["DIDparams"]
    data, unit = given["data"], given["idname"]
    rows = data.groupby(unit, sort=not given["panel"], observed=True)
    units = rows.first().loc[:, (rows.nunique() <= 1).all()]
    periods, period = np.unique(data[given["tname"]].to_numpy(float), return_inverse=True)
    observed = np.zeros((len(units), len(periods)), bool)
    observed[rows.ngroup(), period] = True
    # With weights that vary, a balanced panel is fitted as cross-sections but averaged as a panel.
    balanced = given["panel"] or (given["input_panel"] and observed.all())
    weight = rows["w1"].first() if balanced else rows["w1"].mean()
    name = next(iter(np.ravel(given["clustervars"])), None) or unit
    # Its aggregation prints, and writes its options into the fit.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            own = compute_aggte({**fit, "DIDparams": {**given}}, "simple", na_rm=True, bstrap=False)
        except ValueError as error:
            raise AtePctError(f"csdid cannot average this fit: {error}") from None
    cohort, time = np.asarray(fit["group"], float), np.asarray(fit["t"], float)
    universal, numbered_rows = given["base_period"] == "universal", given["true_rep_cross_section"]
    base = _base_periods(periods, cohort, time, given["anticipation"], universal)
    influence = np.asarray(fit["inffunc"]["inffunc"], float) / fit["n"]
    unit_cohort = units[given["gname"]].to_numpy(float)
    # A cell uses its own cohort, and those that have any influence on it.
    compared = pd.DataFrame(influence != 0).groupby(unit_cohort).transform("any").to_numpy(bool)
    used = compared | (unit_cohort[:, None] == cohort)
    return GroupTimeEffects(
        library="csdid",
        cohort=cohort,
        time=time,
        base=base,
        tau=np.asarray(fit["att"], float),
        influence=influence,
        in_period=used & observed[:, np.searchsorted(periods, time)],
        in_base=used & observed[:, np.searchsorted(periods, base)],
        unit_cohort=unit_cohort,
        unit_weight=weight.to_numpy(float),
        weight_in_cells=rows["w1"].mean().to_numpy(float),
        covariates=len(given["xcov_cols"]) - 1,
        cluster_name="row" if numbered_rows and name == unit else str(name),
        cluster=None if name == unit else codes(units[name]),
        units=units,
        sorted_units=False,
        nobs=len(data),
        universal_base=universal,
        average=float(np.ravel(own["overall_att"])[0]),
        errors=(float(np.ravel(own["overall_se"])[0]),),
        bootstrapped=bool(given["bstrap"]),
        outcome=str(given["yname"]),
        spread=Spread.of(data[given["yname"]].to_numpy(float)),
        numbered_rows=numbered_rows,
    )
