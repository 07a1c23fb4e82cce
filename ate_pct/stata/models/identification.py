"""ivreg2's tests of the instruments: their rank, their strength and their validity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ate_pct.arrays import Factor, FloatArray
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.covariance import Clustered, Covariance
from ate_pct.regression.engines import project
from ate_pct.regression.matrices import summing
from ate_pct.regression.model import Model
from ate_pct.regression.rank import factorise
from ate_pct.stata.models.transformed import dense_columns
from ate_pct.stata.models.two_stage import INSTRUMENTS, TwoStageFit


def instrument_tests(model: Model, fit: TwoStageFit, covariance: Covariance) -> dict[str, float]:
    """The tests of the instruments, under ivreg2's names; NaN if a covariance is singular.

    `idstat` and `widstat` are Kleibergen and Paap's (2006) rank statistics, which under classical
    errors are Anderson's and Cragg and Donald's (`cdf`). `j` is Hansen's, or else Sargan's.
    """
    first, residuals, size = fit.first_stages[0], fit.solution.residuals, fit.solution.nobs
    assert residuals is not None
    kept = np.concatenate([~fit.solution.omitted[model.columns[name]] for name in fit.endogenous])
    if not kept.any():
        return {}
    blocks = [model.regressors[name] for name in fit.endogenous]
    regressors = _partialled(model, fit, dense_columns(model.rows, *blocks)[:, kept])
    useful = ~first.omitted[first.columns[INSTRUMENTS]]
    instruments = _partialled(model, fit, dense_columns(model.rows, fit.instruments)[:, useful])
    weights = model.row_weights

    def whitener(columns: FloatArray, errors: FloatArray) -> FloatArray:
        """The inverse square root of the covariance of the moments, columns times errors."""
        plain = covariance.plain
        meats = [_meat(model, columns * errors[:, None], term) for term in plain.terms()]
        if not meats:
            return np.eye(columns.shape[1]) * np.sqrt(size / (weights @ errors**2))
        meat = Clustered(plain.clusters).combine(meats) if plain.clusters else meats[0]
        factors = factorise(meat, np.abs(np.diag(meat)))
        return factors.root if factors.kept.all() else np.full(meat.shape, np.nan)

    products = instruments.T @ (regressors * weights[:, None])
    left, correlations, right = np.linalg.svd(products)
    # The combination of regressors that the instruments explain least, and those left for it.
    weakest, spare = regressors @ right[-1], instruments @ left[:, len(right) - 1 :]
    unexplained = weakest - instruments @ products @ right[-1]
    moments, count = (weights * weakest) @ spare, instruments.shape[1]
    score, wald = (np.sum((whitener(spare, e) @ moments) ** 2) for e in (weakest, unexplained))
    with np.errstate(divide="ignore"):
        ratio = correlations[-1] ** 2 / (1 - correlations[-1] ** 2)
    # Under clusters the factor holds N - K as the command counts it; ivreghdfe has its own K.
    free = (size - 1) * first.factors[1] / first.factors[0] if first.clusters else first.df_resid
    cragg_donald = ratio * free / count
    tests = {"idstat": score, "iddf": spare.shape[1], "cdf": cragg_donald}
    tests["idp"] = special.chdtrc(spare.shape[1], score)
    tests["widstat"] = wald / count / first.factors[0] if covariance.terms() else cragg_donald
    tests |= {"j": 0.0, "jp": np.nan, "jdf": count - len(right)}
    if tests["jdf"] and min(first.clusters, default=size) < np.count_nonzero(~first.omitted[:-1]):
        tests["j"] = np.nan  # too few clusters for the covariance of all the moments
    elif tests["jdf"]:
        # The efficient GMM criterion at its minimum, with the weights of the 2SLS residuals.
        root = whitener(instruments, residuals)
        target = root @ ((weights * residuals) @ instruments)
        basis = np.linalg.qr(np.nan_to_num(root) @ products)[0]
        tests["j"] = np.sum((target - basis @ (basis.T @ target)) ** 2)
        tests["jp"] = special.chdtrc(tests["jdf"], tests["j"])
    if not covariance.terms():
        tests |= {f"sargan{key[1:]}": x for key, x in tests.items() if key.startswith("j")}
    return tests


def _partialled(model: Model, fit: TwoStageFit, columns: FloatArray) -> FloatArray:
    """A basis, orthonormal under the weights, of the columns less the exogenous regressors."""
    blocks = {name: x for name, x in model.regressors.items() if name not in fit.endogenous}
    exogenous = replace(merged_effects(model), regressors=blocks)
    left = [project(replace(exogenous, outcome=column), "auto")[1] for column in columns.T]
    root = np.sqrt(model.row_weights)[:, None]
    return np.linalg.qr(np.column_stack(left) * root)[0] / root


def _meat(model: Model, scores: FloatArray, cluster: Factor | None) -> FloatArray:
    weights = model.row_weights
    if cluster is None:
        sums = scores * (np.sqrt(weights) if model.frequency else weights)[:, None]
    else:
        sums = summing(cluster, weights) @ scores
    return sums.T @ sums
