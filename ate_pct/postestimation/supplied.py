"""Cell effects and their covariance, given as numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.checks.effect_size import check_effect_size
from ate_pct.description import FitFacts
from ate_pct.errors import AtePctError, Notes, listing
from ate_pct.estimands.delta import Parameters
from ate_pct.estimands.shares import multinomial_cov
from ate_pct.postestimation.labels import is_labelled, labelled_both_ways
from ate_pct.results.cells import CellEffects
from ate_pct.results.result import Result, make_result

_LARGEST_EFFECT = 5


def from_estimates(
    tau: Any,
    cov: Any,
    *,
    sizes: Any = None,
    shares: Any = None,
    share_cov: Any = None,
    cross_cov: Any = None,
) -> Result:
    """Average log effects from any estimator in percent.

    Parameters
    ----------
    tau, cov
        The cells' effects in log points, and their covariance. If `tau` is a Series or a dict,
        other labelled arguments are matched to it by label; otherwise only `cov` may bring labels.
    sizes
        The cells' counts. Their shares get the multinomial variance, unless `share_cov` is given.
    shares
        Instead of `sizes`: shares that sum to one. They are known, unless `share_cov` is given.
    share_cov, cross_cov
        The covariance of the shares, and that of the shares (rows) with the effects (columns).

    Returns
    -------
    Result

    Examples
    --------
    >>> import ate_pct as ap
    >>> result = ap.from_estimates([0.0, 1.0], [[0.01, 0], [0, 0.01]], sizes=[50, 50])
    >>> result.coef().round(3).tolist()
    [0.5, 0.649, 0.859]
    """
    tau = pd.Series(tau) if isinstance(tau, Mapping) else tau
    if isinstance(tau, pd.DataFrame) and 1 in tau.shape:
        tau = tau.squeeze(axis=int(tau.shape[1] == 1))
    cells = as_array("tau", tau).size
    labels = _labels(tau, labelled_both_ways(cov))
    if not cells:
        raise AtePctError("tau is empty. Give one effect per cell.")
    effects = _array("tau", tau, (cells,), labels)
    tau_cov, share_cov, cross_cov = (
        None if value is None else _array(name, value, (cells, cells), labels)
        for name, value in (("cov", cov), ("share_cov", share_cov), ("cross_cov", cross_cov))
    )
    if tau_cov is None:
        raise AtePctError("cov is missing. Give the covariance matrix of tau.")
    if (sizes is None) == (shares is None) and (cells > 1 or sizes is not None):
        raise AtePctError("Give either sizes= (counts per cell) or shares= (summing to one).")
    name, given = (
        ("shares", [1] if shares is None else shares) if sizes is None else ("sizes", sizes)
    )
    amounts = _array(name, given, (cells,), labels)
    if (amounts <= 0).any():
        raise AtePctError(f"All {name} must be positive. Leave empty cells out.")
    total = float(amounts.sum())
    if name == "shares" and abs(total - 1) > 1e-6:
        raise AtePctError(
            f"The shares sum to {total:g}, not 1. Rescale them, or pass counts as sizes=."
        )
    if name == "sizes" and total < 1 + 1e-6 and cells > 1:
        raise AtePctError(
            f"The sizes sum to {total:g}, so they are not counts. Pass them as shares=."
        )

    mode = "supplied" if share_cov is not None else "iid" if name == "sizes" else "fixed"
    if mode == "iid":
        share_cov = multinomial_cov(amounts)
    _check_covariance("cov", tau_cov)
    notes = Notes()
    if isinstance(cov, pd.Series):
        notes.warn("cov is read as a variance. If this Series is a standard error, square it.")
    check_effect_size(effects, notes)
    if share_cov is not None:
        _check_covariance("share_cov", share_cov)
        if share_cov.sum() > 1e-3 * np.trace(share_cov):
            notes.warn(
                "share_cov gives the sum of the shares a variance, though that sum is always "
                "one, so the standard errors are wrong. Pass the full matrix, whose rows sum to 0."
            )
    if cross_cov is not None:
        if share_cov is None:
            raise AtePctError("Known shares cannot covary with the effects. Give share_cov= too.")
        joint = np.block([[share_cov, cross_cov], [cross_cov.T, tau_cov]])
        _check_covariance("The joint covariance with cross_cov", joint)
    return supplied_result(
        list(range(cells)) if labels is None else list(labels),
        Parameters(effects, tau_cov, amounts / total, share_cov, cross_cov),
        amounts if name == "sizes" else None,
        FitFacts(mode),
        notes,
    )


def supplied_result(
    labels: list[Any], target: Parameters, sizes: FloatArray | None, facts: FitFacts, notes: Notes
) -> Result:
    return make_result(supplied_effects(labels, target, sizes), with_treated(facts, sizes), notes)


def supplied_effects(
    labels: list[Any], target: Parameters, sizes: FloatArray | None
) -> CellEffects:
    unknown = np.full(len(labels), np.nan)
    return CellEffects(
        tuple(map(str, labels)),
        pd.DataFrame({"cell": labels}),
        unknown if sizes is None else sizes,
        unknown,
        target.tau,
        target.tau_cov,
        np.ones(len(labels), bool),
        target,
    )


def with_treated(facts: FitFacts, sizes: FloatArray | None) -> FitFacts:
    if sizes is None:
        return facts
    total = float(sizes.sum())
    return replace(facts, treated=int(total) if total.is_integer() else total)


def as_array(name: str, value: Any, finite: bool = True) -> FloatArray:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise AtePctError(f"{name} is not an array of numbers. Convert it to one.") from None
    if finite and not np.isfinite(array).all():
        raise AtePctError(
            f"{name} holds missing or infinite values. Leave out cells not estimated."
        )
    return array


def _labels(tau: Any, cov: Any) -> pd.Index | None:
    """tau's, or else those of cov, which must be in the order of an unlabelled tau."""
    if isinstance(tau, pd.Series):
        return tau.index
    named = isinstance(cov, pd.DataFrame) and is_labelled(cov.index)
    return cov.index if named and len(cov) == np.size(tau) else None


def _array(name: str, value: Any, shape: tuple[int, ...], labels: pd.Index | None) -> FloatArray:
    value = pd.Series(value) if isinstance(value, Mapping) else value
    if isinstance(value, pd.DataFrame) and 1 in value.shape:
        value = value.squeeze(axis=int(value.shape[1] == 1))
    if isinstance(value, pd.Series | pd.DataFrame):
        value = labelled_both_ways(value)
        if labels is not None:
            value = _aligned(name, value, labels)
        elif value.shape == shape and len(value) > 1 and any(map(is_labelled, value.axes)):
            raise AtePctError(
                f"{name} has labels ({listing(value.index)}) and tau has none, so they cannot be "
                "matched. Pass tau as a dict or Series with those labels, or both as plain lists "
                "in one order."
            )
    array = as_array(name, value)
    if array.squeeze().shape != np.empty(shape, bool).squeeze().shape:
        remedy = (
            "For independent cells use np.diag(se**2)." if len(shape) == 2 else "Give one per cell."
        )
        raise AtePctError(f"{name} has shape {array.shape}, but needs {shape}. {remedy}")
    return array.reshape(shape)


def _aligned(name: str, value: pd.Series | pd.DataFrame, labels: pd.Index) -> Any:
    for position, axis in enumerate(value.axes):
        unlabelled = not is_labelled(axis) and not labels.isin(axis).all()
        if axis.equals(labels) or unlabelled:
            continue
        if not (axis.is_unique and labels.is_unique and labels.isin(axis).all()):
            raise AtePctError(
                f"The labels of {name} do not match those of tau ({listing(labels)}). Use the same "
                "labels, or plain arrays in the same order."
            )
        value = value.reindex(labels, axis=position)
    return value


def is_indefinite(cov: FloatArray) -> bool:
    eigenvalues = np.linalg.eigvalsh(cov)
    return bool(eigenvalues[0] < -1e-8 * np.abs(eigenvalues).max() or (np.diag(cov) < 0).any())


def check_symmetric(name: str, cov: FloatArray) -> None:
    if np.abs(cov - cov.T).max() > 1e-8 * np.abs(cov).max():
        raise AtePctError(f"{name} is not symmetric. Check the order of its rows and columns.")


def _check_covariance(name: str, cov: FloatArray) -> None:
    check_symmetric(name, cov)
    if is_indefinite(cov):
        raise AtePctError(
            f"{name} is not positive semi-definite, so it is no covariance matrix. Pass it "
            "unrounded; for a multiway clustered one, set its negative eigenvalues to zero."
        )
