"""The second-order bias of Poisson's cell effects, which are logs of noisy means."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ate_pct.arrays import FloatArray
from ate_pct.regression.columns import merged_effects
from ate_pct.regression.engines import project
from ate_pct.regression.leverage.errors import SmallSampleErrors
from ate_pct.regression.matrices import Sparse, indicators, narrowed, orthonormal_basis, scale_rows
from ate_pct.regression.model import Absorbed, Coded, Model
from ate_pct.regression.threads import in_threads

_MOST_COLUMNS = 1_000  # of the absorbed effects whose own noise is counted
_CHUNK_ENTRIES = 2**19


def poisson_bias(errors: SmallSampleErrors, cov: FloatArray) -> FloatArray:
    """Minus half the coefficients of a regression of each row's Var(log mean) on the model.

    `cov` is that of the coefficients and the constant. The sample's model is the working one.
    """
    model = merged_effects(errors.sample.model)
    written_out = _with_effects_as_columns(model, errors)
    if written_out.width > model.width:
        fitted = project(written_out, "auto")[0]
        sample = replace(
            errors.sample, model=written_out, omitted=~fitted.kept, bread=fitted.bread[:-1, :-1]
        )
        ways = replace(errors, sample=sample, counted=None).ways
        cov = max((way.sandwich() for way in ways.values()), key=lambda each: each.diagonal().sum())
    variances = _variances_of_rows(written_out, cov)
    fitted, _ = project(replace(model, outcome=variances), "auto")
    return -fitted.coef[model.columns["cells"]] / 2


def _with_effects_as_columns(model: Model, errors: SmallSampleErrors) -> Model:
    """Effects within clusters stay absorbed: their noise does not move with the cells'."""
    clusters = [errors.clusters[at] for variables in errors.ways for at in variables]
    absorbed: list[Absorbed] = []
    blocks, room = {}, _MOST_COLUMNS
    for at, effect in enumerate(reversed(model.absorbed)):
        if effect.width > room or any(effect.factor.nested_in(each) for each in clusters):
            absorbed.insert(0, effect)
            continue
        room -= effect.width
        if effect.intercept:
            blocks[f"effect {at}"] = Coded(effect.factor)
        for number, slope in enumerate(effect.slopes):
            centre = slope.mean() if effect.intercept else 0
            blocks[f"effect {at}, slope {number}"] = Coded(effect.factor, slope - centre)
    return replace(
        model,
        regressors={**blocks, **model.regressors},
        absorbed=tuple(absorbed),
        constant=model.has_constant,
    )


def _variances_of_rows(model: Model, cov: FloatArray) -> FloatArray:
    """x' cov x for each row x, less its part in the largest absorbed effect."""
    blocks = [
        indicators(model.rows, [(block.factor, block.values)])
        if isinstance(block, Coded)
        else Sparse(block)
        for block in model.pieces
    ]
    x = sparse.hstack([*blocks, Sparse(np.ones((model.rows, 1)))], format="csr")
    weights, basis = model.solver_row_weights, Sparse((model.rows, 0))
    if model.absorbed:
        basis = orthonormal_basis(model.absorbed[0], weights)
    projection = scale_rows(basis, weights).T.tocsr() @ x
    cov, step = np.ascontiguousarray(cov), max(_CHUNK_ENTRIES // len(cov), 1)

    def of_rows(start: int) -> FloatArray:
        own = x[start : start + step]
        levels, on_levels = narrowed(basis, start, start + own.shape[0])
        fitted = projection[levels]
        centred, moved = own.toarray(), own @ cov
        centred -= on_levels @ fitted.toarray()
        moved -= on_levels @ (fitted @ cov)
        return np.einsum("ij,ij->i", centred, moved)

    return np.concatenate(list(in_threads(of_rows, range(0, model.rows, step))))
