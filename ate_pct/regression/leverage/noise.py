"""How the rows' noise varies with their weights.

Fixed effects fit away most noise in the heaviest rows. If weights are inverse variances, those rows
have no more of an estimate's variance than others. Under sampling weights they have most of it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from ate_pct.arrays import Factor, FloatArray, distinct_per_level
from ate_pct.regression.block import Part
from ate_pct.regression.leverage.small_levels import own_weights
from ate_pct.regression.matrices import Term, inverses, orthonormal_terms

_CLASSES = 4
_STEPS = 4  # to a doubling of the weights; a class is a run of steps
_LEAST_LEFT = 0.1  # of a class's noise, so that a stray draw cannot decide


class NoiseByWeight:
    """The noise in a few classes of weight, beside that which inverse variances would mean."""

    def __init__(
        self,
        part: Part,
        effects: Collection[int],
        loadings: FloatArray,
        residuals: FloatArray,
        left: Callable[[FloatArray], float | None],
    ) -> None:
        """Rows count by their `loadings`. `left` says how much of their noise residuals show."""
        own, self._weights = own_weights(part), part.model.solver_row_weights
        assert own is not None
        self._unseen = _within_clusters(part, effects)
        parts = self._weights * loadings**2
        classes = _classes(own, parts)
        variances = classes.totals(parts * own * residuals**2) * inverses(classes.totals(parts))
        for at in np.flatnonzero(variances):
            seen = left(self._seen(loadings * (classes.codes == at)))
            variances[at] /= 1 if seen is None else max(seen, _LEAST_LEFT)
        self._noise = classes.per_row(np.sqrt(variances))

    def times(self, loadings: FloatArray) -> FloatArray:
        return self._seen(loadings * self._noise)

    def _seen(self, column: FloatArray) -> FloatArray:
        """No estimate loads on a level that lies within one cluster."""
        for factor, values in self._unseen:
            coefficients = factor.totals(self._weights * values * column)
            column = column - values * factor.per_row(coefficients)
        return column


def _classes(weights: FloatArray, parts: FloatArray) -> Factor:
    """They share the variance about equally, halfway between the two kinds of weight."""
    steps = (-_STEPS * np.log2(np.maximum(weights / weights.max(), 1e-30))).astype(int)
    sizes = np.bincount(steps, parts * np.sqrt(weights))
    middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    return Factor(np.minimum(_CLASSES * middles, _CLASSES - 1).astype(int)[steps], _CLASSES)


def _within_clusters(part: Part, effects: Collection[int]) -> list[Term]:
    """The effects' orthonormal terms, in the levels that meet only one cluster."""
    (cluster,), model, terms = part.terms, part.model, []
    if cluster is None:
        return []
    for effect in (model.absorbed[at] for at in effects):
        factor = effect.factor
        within = distinct_per_level(factor, cluster) == 1
        if within.any():
            inside, basis = factor.per_row(within), orthonormal_terms(effect, model.solver_weights)
            terms += [(factor, values * inside) for _, values in basis]
    return terms
