"""The final sample, copied, for the methods that need more than the cells' estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ate_pct.arrays import BoolArray, Factor, FloatArray, picked
from ate_pct.design.covariates import Centring
from ate_pct.design.instruments import FirstStages
from ate_pct.design.separation import SeparatedRows
from ate_pct.design.sides import sides_of
from ate_pct.design.terms.layout import Layout, among
from ate_pct.errors import AtePctError
from ate_pct.regression import Clustered, Model
from ate_pct.regression.leverage import FittedSample, History, SmallSample, sandwich
from ate_pct.regression.leverage.errors import Counted, SmallSampleErrors, Variables
from ate_pct.regression.leverage.periods import with_period
from ate_pct.regression.leverage.scoring import CollapsedWay, Scored, Unadjusted
from ate_pct.regression.matrices import Sparse, indicators
from ate_pct.regression.solution import Rescoring
from ate_pct.wide import Matrix, identity


@dataclass(frozen=True)
class FittedRows:
    model: Model  # Poisson's working model, or an instrument's reduced form
    clusters: tuple[Factor, ...]
    control_names: tuple[str, ...]
    residuals: FloatArray
    omitted: BoolArray
    pattern: Factor
    treated: BoolArray  # per pattern
    layout: Layout
    mask: BoolArray  # over the rows of the data
    cluster_values: tuple[pd.DataFrame, ...]  # per cluster variable, a row per cluster
    coef: FloatArray
    bread: Matrix  # of the regressors
    kind: int  # of the sandwich: 1, 2 or 3 as in HC1 to HC3, or 0 for classical errors
    small_sample: bool
    factors: tuple[float, float]  # as in a Solution
    index: pd.Index | None = None  # of the data, if it was a pandas data frame
    centring: Centring | None = None  # of covariates
    means: FloatArray | None = None  # after Poisson
    separated: SeparatedRows | None = None
    first_stages: FirstStages | None = None
    counted: Counted | None = None  # leverages

    def __getstate__(self) -> dict[str, Any]:
        """Leave the leverages out of a pickle. They are large, and can be computed again."""
        return {name: value for name, value in vars(self).items() if name != "leverages"}

    @cached_property
    def errors(self) -> SmallSampleErrors:
        layout, pattern, cell = self.layout, self.pattern.codes, self.model.coded("cells")
        group, sides = sides_of(layout, present := self.pattern.totals() > 0)
        groups, exposed = group.take(pattern), self.treated
        if layout.anticipating is not None:
            exposed = exposed | layout.anticipating
        exposed = picked(exposed, pattern)
        if self.first_stages is not None:
            groups, exposed = self.first_stages.groups(sides), cell.codes >= 0
        history = History.of(self.model, self.coef, exposed, ~layout.in_target)
        period = layout.period and among(present, layout.period.codes).take(pattern)
        sample = FittedSample(
            self.model, self.residuals, self.omitted, None, period, history, bread=self.bread
        )
        return SmallSampleErrors(
            sample, self.clusters, groups, sides, self.small_sample, self.counted
        )

    @cached_property
    def leverages(self) -> SmallSample:
        """Exact ones, of the rows or of their means, which sign flips need."""
        if self.first_stages is not None:
            raise AtePctError('Sign flips are not built for instruments. Use method="wald".')
        errors = self.errors if self.small_sample else replace(self.errors, asked=True)
        if len(errors.ways) > 1:
            raise AtePctError(
                "Sign flips are not built for multiway clustering. Cluster on one variable, or use "
                'method="wald".'
            )
        ((variables, way),) = errors.ways.items()
        if isinstance(way, SmallSample):
            return way
        if isinstance(way, CollapsedWay) and way.serves_for_flips:
            return way.of_means
        return SmallSample(with_period(errors.clustered(variables)), self.model.columns["cells"])

    def has_leverages(self) -> bool:
        try:
            return self.leverages is not None
        except AtePctError:  # not built for this model, or too large
            return False

    def classes(self) -> Sparse:
        """An indicator column for each share class."""
        classes = self.layout.share_class.take(self.pattern.codes)
        return indicators(self.model.rows, [(classes, None)])

    def small_sample_sandwiches(
        self, summed: Sparse, counts: bool = False, rescoring: Rescoring | None = None
    ) -> list[FloatArray]:
        """Covariances of the coefficients, the columns' weighted sums, and the classes' counts.

        There are several under multiway clustering, and the largest variance counts.
        """
        return self.errors.candidates(partial(self._joint, summed, counts), rescoring)

    def asymptotic_sandwich(self, summed: Sparse, on_coef: int, counts: bool = False) -> FloatArray:
        """The same covariance with Stata's factors.

        The first `on_coef` summed columns take the coefficients' factor, and not the counts'.
        """
        ways = range(len(self.clusters))
        subsets = [each for size in ways for each in combinations(ways, size + 1)] or [()]
        found = [
            self._joint(summed, counts, _Asymptotic(self.errors.clustered(v), self.kind), v)
            for v in subsets
        ]
        joint = Clustered(self.clusters).combine(found) if self.clusters else found[0]
        like_coef = np.arange(len(joint)) < len(self.coef) + on_coef
        scale = np.sqrt(np.where(like_coef, *self.factors))
        return joint * scale * scale[:, None]

    def _joint(self, summed: Sparse, counts: bool, way: Scored, variables: Variables) -> FloatArray:
        if not counts:
            return way.sandwich(summed)
        if self.separated is None:
            return way.sandwich(sparse.hstack([summed, self.classes()], format="csr"))
        classes, elsewhere = self.separated.counted_with(self.classes(), variables)
        joint = np.asarray(way.sandwich(sparse.hstack([summed, classes], format="csr")))
        joint[-classes.shape[1] :, -classes.shape[1] :] += elsewhere
        return joint

    @property
    def on_coefficients(self) -> Matrix:
        """Row by row, how each coefficient's error combines those of the model's columns."""
        return (
            identity(len(self.coef)) if self.first_stages is None else self.first_stages.structural
        )

    def df_of_coefficients(self, shown: BoolArray) -> FloatArray:
        contrasts = self.on_coefficients[shown]
        return 1 / (1 / self.errors.df(contrasts) + self.errors.doubt_of_scales(contrasts))

    def borrowers(self) -> tuple[str, ...]:
        """The clusters that fit a cell exactly; or without clusters, such rows by position."""
        names: list[str] = []
        for variables, way in self.errors.ways.items():
            if not way.blind.any():
                continue
            if variables:
                for cluster in self.cluster_values[variables[0]][way.blind].to_dict("records"):
                    names.append(" and ".join(f"{k}={_shown(v)}" for k, v in cluster.items()))
            else:
                copies = self.model.row_weights.astype(np.intp) if self.model.frequency else 1
                positions = np.repeat(np.flatnonzero(self.mask), copies)[way.blind]
                names += [f"row {position}" for position in positions]
        return tuple(names)


@dataclass(frozen=True)
class _Asymptotic(Unadjusted):
    kind: int

    def sandwich(self, summed: Sparse | None = None) -> FloatArray:
        if self.kind == 1:
            return super().sandwich(summed)
        return sandwich(self.sample, self.kind, summed)


def _shown(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
