"""Reading a pyfixest fit. No other module touches pyfixest's private members.

pyfixest keeps its regressors only demeaned, so they are built again from its model specification
and checked against what it kept. tests/postestimation/test_pyfixest_contract.py states what this
relies on.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pyfixest.estimation.FixestMulti_ import FixestMulti
from pyfixest.estimation.formula.factor_interaction import factor_interaction
from pyfixest.estimation.formula.utils import log
from pyfixest.estimation.models.feols_ import Feols
from pyfixest.estimation.models.feols_compressed_ import FeolsCompressed

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.errors import AtePctError, Notes, counted
from ate_pct.formula.text import plain
from ate_pct.postestimation.matching import other_data, same, wrong_length
from ate_pct.postestimation.model import (
    FittedModel,
    UsedRows,
    changed_library,
    codes,
    entangled_among,
    not_in_logs,
    unsupported,
)
from ate_pct.regression import Absorbed, Classical, Model, solve

_METHODS = ("feols", "fepois", "feglm-gaussian", "did2s", "twfe", "saturated")
# Those read only after `read` has returned, where a missing one would be a raw error.
_READ_LATER = ("_hessian", "_context", "_has_weights", "_weights_type", "_sample_split_var")


def read(model: Any, data: pd.DataFrame | None, notes: Notes) -> FittedModel:
    model = _single(model)
    if lacking := [name for name in _READ_LATER if not hasattr(model, name)]:
        raise changed_library("pyfixest", ", ".join(lacking))
    reader = _Reader(model)
    sample: UsedRows | str
    if data is not None:
        sample = reader.given(data)
    elif hasattr(model, "_data"):
        sample = reader.stored()
    else:
        sample = (
            "This fit kept no data (lean=True or store_data=False), so its groups cannot be "
            "counted. Pass the table it was fitted on with data=, or the sizes with groupsize=."
        )
    reader.check_small_sample_factor(notes)
    clusters = f", clustered by {', '.join(model._clustervar)}" if model._is_clustered else ""
    return FittedModel(
        names=reader.names,
        estimated=reader.estimated,
        coef=model._beta_hat,
        cov=model._vcov,
        covariance=f"{model._vcov_type_detail}{clusters}",
        nobs=round(float(model._N)),
        outcome=str(model._depvar),
        sample=sample,
        entangled=lambda groups: reader.entangled(groups, sample),
        weighted=model._has_weights,
        weights=np.ravel(model._weights_df).astype(float) if model._has_weights else None,
        frequency=model._has_weights and model._weights_type == "fweights",
        log_link=model._method == "fepois",
        two_stage=model._method == "did2s",
        converged=getattr(model, "convergence", True),
        data_order=list(map(str, getattr(model, "_data", ()) if data is None else data)),
        absorbed=reader.absorbed,
        fixed_effects=lambda: reader.fixed_effects(sample),
        clusters=reader.clusters(sample),
        instrumented=[n for n in reader.estimated if model._is_iv and n not in model._coefnames_z],
        lost=len(model._na_index),
        instruments=lambda: reader.instruments(sample),
        offset=None if (offset := getattr(model, "_offset_df", None)) is None else np.ravel(offset),
    )


def _single(model: Any) -> Any:
    if isinstance(model, FixestMulti):
        if len(fits := model.to_list()) > 1:
            raise AtePctError(
                f"This object holds {len(fits)} fits. Pass one of them, as model.fetch_model(0), "
                "or loop over model.to_list()."
            )
        model = fits[0]
    if not isinstance(model, Feols):
        raise unsupported(f"pyfixest's {type(model).__name__}")
    if isinstance(model, FeolsCompressed):
        raise unsupported("a fit with use_compression=True")
    if model._method in ("feglm-logit", "feglm-probit"):
        raise not_in_logs(f"a {model._method.removeprefix('feglm-')} model")
    if model._method not in _METHODS:
        raise unsupported(f"pyfixest's {type(model).__name__}")
    if model._method == "feglm-gaussian":
        _check_gaussian(model)
    if model._X_is_empty:
        raise AtePctError("This fit has no coefficients. Put the group dummies before the |.")
    return model


def _check_gaussian(model: Any) -> None:
    """feglm treats a Gaussian model in two ways that suit only counts and 0/1 outcomes."""
    if separated := getattr(model, "n_separation_na", 0):
        raise AtePctError(
            f"feglm dropped {counted(separated, 'row')} as separated, for having no positive "
            "outcome in their fixed effect. A Gaussian model has no separation, so its estimates "
            "are wrong. Fit the same formula with pf.feols."
        )
    if model._vcov_type == "iid":
        raise AtePctError(
            "Under iid errors, a Gaussian feglm takes the error variance to be 1, so its standard "
            'errors are wrong. Fit the same formula with pf.feols, or give feglm vcov="hetero" '
            "or clusters."
        )


def _reusable(spec: Any, names: Sequence[str]) -> Any:
    """A copy of the specification for the terms behind `names`, which keeps every row."""
    terms = [part.term for part in spec.structure if set(part.columns) & set(names)]
    spec = copy.deepcopy(spec.subset(terms)).update(na_action="ignore")
    for _, state in spec.encoder_state.values():
        for key, factor in state.items():
            # i() remembers its levels without the reference, and then fails to find it.
            if isinstance(key, str) and key.startswith("__contrasts_"):
                factor["levels"] = factor["categories"]
    return spec


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.spec = model._model_spec.second_stage
        self.estimated = list(map(str, model._coefnames))
        known = {*self.estimated, *model._collin_vars}
        self.names = [name for name in self.spec.rhs.column_names if name in known]
        self.iterated = hasattr(model, "_irls_weights")
        used = len(model._irls_weights if self.iterated else model._X_untransformed)
        # Rows lost to separation are in na_index, and all others in _na_index.
        dropped = {*model._na_index, *map(int, model.na_index)}
        self.total = used + len(dropped)
        self.positions = np.delete(np.arange(self.total), list(dropped))
        numbered = np.asarray(model._fe).T if model._has_fixef else ()
        self.effects = tuple(Absorbed(Factor.of(each.astype(np.int64))) for each in numbered)
        self.absorbed = tuple(model._fixef.replace(" ", "").split("+")) if self.effects else ()

    def fixed_effects(self, sample: UsedRows | str) -> dict[str, Any]:
        """pyfixest's codes follow the order of the rows, so they do not show that of time."""
        frame = pd.DataFrame() if isinstance(sample, str) else sample.frame()
        names = dict.fromkeys(part for name in self.absorbed for part in name.split("^"))
        return {name: frame[name].array for name in names if list(frame).count(name) == 1}

    def instruments(self, sample: UsedRows | str) -> FloatArray | None:
        """It keeps them only demeaned, so they are known where they are columns of the data."""
        frame = pd.DataFrame() if isinstance(sample, str) else sample.frame()
        names = [name for name in self.model._coefnames_z if name not in self.estimated]
        return frame[names].to_numpy(float) if names and set(names) <= set(frame) else None

    def clusters(self, sample: UsedRows | str) -> dict[str, Factor | int]:
        model = self.model
        if not model._is_clustered:
            return {}
        frame = getattr(model, "_cluster_df", None)
        if frame is None and not isinstance(sample, str):
            frame = sample.frame()
        if frame is not None and set(model._clustervar) <= set(frame):
            return {name: codes(frame[name]) for name in model._clustervar}
        # Under two-way clustering it keeps only the smaller number.
        return {model._clustervar[0]: int(model._G[0])} if len(model._clustervar) == 1 else {}

    def stored(self) -> UsedRows:
        frame = self.model._data

        def regressors(names: Sequence[str]) -> FloatArray:
            if set(names) <= self._plain_columns(frame):
                return frame[list(names)].to_numpy(float)
            try:
                columns = self._build(self.spec.rhs, names, frame, np.arange(len(frame)))
                self._check_regressors(names, columns)
            except AtePctError:
                raise AtePctError(
                    "The regressors cannot be built again from the rows that this fit kept, as "
                    "happens when a term depends on rows that it dropped. Pass the whole table "
                    "with data=, or the sizes with groupsize=."
                ) from None
            return columns

        is_split = self.model._sample_split_var is not None
        return UsedRows(
            regressors, self._outcome(), lambda: frame, self.positions, self.total, None, is_split
        )

    def given(self, data: pd.DataFrame) -> UsedRows:
        within = self._split(data)
        if len(within) not in (self.total, len(self.positions)):
            raise other_data(wrong_length(len(within), self.total, len(self.positions)))
        rows = self.positions if len(within) == self.total else np.arange(len(within))
        frame = data.iloc[within]
        columns = self._build(self.spec.rhs, self.names, frame, rows)
        outcome = self._build(self.spec.lhs, self.spec.lhs.column_names, frame, rows)[:, 0]
        self._check_regressors(self.names, columns)
        self._check_outcome(outcome)
        self._check_against_stored(columns)
        return UsedRows(
            lambda names: columns[:, [self.names.index(name) for name in names]],
            outcome,
            lambda: frame.iloc[rows],
            within[rows],
            len(data),
            frame.index[rows],
            offered=frame,
        )

    def entangled(self, groups: Sequence[str], sample: UsedRows | str) -> list[str] | None:
        """pyfixest drops the later of two collinear columns, and can miss an absorbed one."""
        omitted = self.names != self.estimated
        if not omitted and self._stand_apart(groups):
            return []
        if hasattr(self.model, "_Xd"):
            columns = self.model._Xd[self.names].to_numpy(float)
        elif not omitted and not self.iterated:
            columns = self.model._X_untransformed.astype(float)
        elif isinstance(sample, UsedRows):
            columns = sample.regressors(self.names)
        else:
            return None
        return entangled_among(groups, self.names, columns, self.effects)

    def check_small_sample_factor(self, notes: Notes) -> None:
        """pyfixest pairs the effects' names with their sizes in an order that varies by run."""
        model = self.model
        factors = model._ssc_dict
        if not (model._is_clustered and factors["k_adj"] and factors["k_fixef"] == "nonnested"):
            return
        if len(self.effects) < 2:
            return
        by_name = dict(zip(model._model_spec.fe.column_names, self.effects, strict=True))
        named = [by_name.get(f"__fixed_effect__({name})") for name in model._clustervar]
        if hasattr(model, "_cluster_df"):
            clusters = [codes(c) for _, c in model._cluster_df.items()]
        elif None in named:
            return
        else:
            clusters = [effect.factor for effect in named if effect is not None]
        free = [e.factor for e in self.effects if not any(map(e.factor.nested_in, clusters))]
        due = model._k + 1 + sum(factor.levels - 1 for factor in free)
        if any(named) and model._df_k != due and max(due, model._df_k) < model._N:
            ratio = np.sqrt((model._N - due) / (model._N - model._df_k))
            notes.warn(
                f"pyfixest counted K = {model._df_k} parameters where its own rule gives {due}, so "
                f"its standard errors, used here, are off by {ratio - 1:+.2%}. This varies from "
                "run to run when a fixed effect is also the cluster variable. Cluster on a copy "
                "of that column under another name, or use ap.fit()."
            )

    def _stand_apart(self, groups: Sequence[str]) -> bool:
        """Whether each group keeps a tenth of a row's variation, given everything else."""
        if self.iterated:
            gram = self.model._hessian / np.mean(self.model._irls_weights)
        else:
            demeaned = self.model._X_untransformed.astype(float, copy=False)
            gram = demeaned.T @ demeaned
        try:
            inverse = np.diag(np.linalg.inv(gram))[[self.estimated.index(g) for g in groups]]
        except np.linalg.LinAlgError:
            return False
        return bool(((inverse > 0) & (inverse < 10)).all())

    def _plain_columns(self, frame: pd.DataFrame) -> set[str]:
        """The regressors that are columns of `frame` as they stand."""
        factors = [part.term.factors for part in self.spec.rhs.structure]
        looked_up = {f[0].expr for f in factors if f[0].eval_method.value == "lookup"}
        return looked_up & set(frame.columns) & set(self.names)

    def _split(self, data: pd.DataFrame) -> IntArray:
        name, value = self.model._sample_split_var, self.model._sample_split_value
        if name is None:
            return np.arange(len(data))
        if name not in data.columns:
            raise other_data(f"it has no column {name!r}, by which the sample was split")
        everything = type(value).__name__ == "_AllSampleSentinel"
        inside = data[name].notna() if everything else data[name] == value
        return np.flatnonzero(inside.to_numpy(bool, na_value=False))

    def _build(
        self, spec: Any, names: Sequence[str], frame: pd.DataFrame, rows: IntArray
    ) -> FloatArray:
        context = {"log": log, "i": factor_interaction, **self.model._context}
        try:
            # The fit has already warned of what it dropped.
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                matrix = _reusable(spec, names).get_model_matrix(
                    frame.reset_index(drop=True), context=context
                )
            columns = matrix[list(names)].iloc[rows].to_numpy(float, na_value=np.nan)
        except Exception as error:  # a formula can run any code
            raise other_data(f"the formula fails on it ({plain(error)})") from None
        if not np.isfinite(columns).all():
            raise other_data("it has missing values in rows that the model used")
        return columns

    def _check_regressors(self, names: Sequence[str], columns: FloatArray) -> None:
        """Test one random combination, which almost surely moves when any value does."""
        here = [j for j, name in enumerate(names) if name in self.estimated]
        there = [self.estimated.index(names[j]) for j in here]
        size = np.abs(columns[:, here]).max(axis=0)
        mix = np.random.default_rng(0).normal(size=len(here)) / np.where(size > 0, size, 1)
        combined = columns[:, here] @ mix
        if self.iterated:
            weights = np.ravel(self.model._irls_weights)
            squares = weights @ self._demeaned(combined, weights) ** 2
            expected = mix @ self.model._hessian[np.ix_(there, there)] @ mix
            # pyfixest's demeaning may stop short, by far less than one row's worth.
            agrees = abs(squares - expected) <= 1e-8 * expected + 1e-3 * weights.mean()
        else:
            absorbed = combined - self.model._X_untransformed[:, there] @ mix
            agrees = np.abs(self._demeaned(absorbed)).max() < 1e-4
        if not agrees:
            raise other_data("its regressors differ from the model's")

    def _check_outcome(self, outcome: FloatArray) -> None:
        model = self.model
        if (kept := self._outcome()) is not None:
            agrees = same(outcome, kept)
        elif model._is_iv or self.iterated:
            return
        else:
            # A lean fit keeps no outcome, but the outcome solved its normal equations.
            weights = np.ravel(model._weights_df) if model._has_weights else np.ones(len(outcome))
            within = self._demeaned(outcome, weights)
            gap = (weights * within) @ model._X_untransformed - model._hessian @ model._beta_hat
            bound = np.sqrt(np.diag(model._hessian) * (weights @ within**2))
            agrees = bool((np.abs(gap) <= 1e-4 * bound).all())
        if not agrees:
            raise other_data("its outcome differs from the model's")

    def _check_against_stored(self, columns: FloatArray) -> None:
        """Demeaning hides a change that is constant within a fixed effect."""
        stored = getattr(self.model, "_data", pd.DataFrame())
        for name in sorted(self._plain_columns(stored)):
            if not same(columns[:, self.names.index(name)], stored[name].to_numpy(float)):
                raise other_data(f"its column {name!r} differs from the model's")

    def _outcome(self) -> FloatArray | None:
        model = self.model
        if hasattr(model, "_Y_untransformed"):
            return model._Y_untransformed.loc[self.positions].to_numpy(float)[:, 0]
        if model._method == "fepois":
            return np.ravel(model._u_hat_response + np.exp(model._Xbeta))
        return None

    def _demeaned(self, values: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        if not self.effects:
            return values
        residuals = solve(Model(values, {}, self.effects, weights=weights), Classical()).residuals
        assert residuals is not None
        return residuals
