"""The sample of a Poisson regression: rows whose zero outcome it fits exactly go."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ate_pct.arrays import BoolArray, Factor, FloatArray, crossed
from ate_pct.design.build import build_model
from ate_pct.design.covariates import Centring, with_covariates
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design, PatternSums, settle
from ate_pct.errors import AtePctError, QuietNotes, listing
from ate_pct.regression import Model, separated_rows
from ate_pct.regression.matrices import Sparse, indicators, summing
from ate_pct.regression.poisson import check_counts


def separated(design: Design, model: Model, centring: Centring | None, engine: str) -> BoolArray:
    """All-zero levels of the fixed effects if there are any, and otherwise the other such rows."""
    check_counts(model.outcome)
    positive, found = model.outcome > 0, np.zeros(model.rows, bool)
    if positive.all():
        return found
    for effect in model.absorbed:
        if effect.intercept:
            found |= (effect.factor.take(positive).totals() == 0)[effect.factor.codes]
    if found.any():
        return found
    if (zero := model.coded("cells").take(positive).totals() == 0).any():
        raise AtePctError(
            f"The outcome is zero in every row of {listing(compress(design.layout.names, zero))}"
            ", so the log effect there is minus infinity. Merge such cells into larger ones, with "
            "coarser subgroups or bins=, or leave them out with subset=."
        )
    found = separated_rows(model, engine)
    if centring and found.any():
        _check_slopes(design, model, centring, found, engine)
    return found


def _check_slopes(
    design: Design, model: Model, centring: Centring, found: BoolArray, engine: str
) -> None:
    """Zeros that only a cell's own slopes fit have a counterfactual, and an effect of -100%."""
    common = {k: block for k, block in model.regressors.items() if k not in centring.deviations}
    wiped_out = found & ~separated_rows(replace(model, regressors=common), engine)
    if (cells := model.coded("cells").take(wiped_out).totals() > 0).any():
        raise AtePctError(
            f"In {listing(compress(design.layout.names, cells))}, the outcome is zero in every row "
            f"beyond some value of {listing(centring.columns)}, so the log effect there is minus "
            "infinity. Make the covariate a plain control, or merge such cells into larger ones."
        )


@dataclass(frozen=True)
class SeparatedRows:
    """The sample before separated rows left it. Their zeros are outcomes, so they keep their share.

    Leaving them out would weight the cells by their effects.
    """

    kept: BoolArray
    classes: Factor
    weights: FloatArray
    frequency: bool
    clusters: tuple[Factor, ...]
    sums: PatternSums

    def counted_with(
        self, classes: Sparse, variables: tuple[int, ...]
    ) -> tuple[Sparse, FloatArray]:
        """The kept rows' `classes`, where one row of each cluster also counts those it lost.

        Also returns the sum of count x count over the clusters that have no row left.
        """
        lost, weights = ~self.kept, self.weights
        counts = indicators(int(lost.sum()), [(self.classes.take(lost), weights[lost])])
        if not variables:
            squares = weights[lost] if self.frequency else weights[lost] ** 2
            return classes, np.diag(self.classes.take(lost).totals(squares))
        cluster = crossed([self.clusters[at] for at in variables])
        sums, remaining = summing(cluster.take(lost), None) @ counts, cluster.take(self.kept)
        present = remaining.totals() > 0
        row = remaining.per_level(np.arange(len(remaining.codes)))[present]
        entries = (1 / weights[self.kept][row], (row, np.flatnonzero(present)))
        carried = Sparse(entries, shape=(classes.shape[0], cluster.levels)) @ sums
        gone = sums[np.flatnonzero(~present)]
        return classes + carried, (gone.T @ gone).toarray()


def without_separated(
    rows: InMemory, design: Design, model: Model, centring: Centring | None
) -> tuple[Design, Model, Centring | None, SeparatedRows | None]:
    """Drop such rows until none is left, and build the model again on the others."""
    request, layout, before = design.request, design.layout, rows.mask.copy()
    whole = SeparatedRows(
        np.ones(model.rows, bool),
        layout.share_class.take(rows.pattern.codes),
        model.row_weights,
        model.frequency,
        tuple(map(rows.table.factor, request.clusters)),
        design.sums,
    )
    while (lost := separated(design, model, centring, request.options.engine)).any():
        rows.remove("separated (a zero outcome that the model fits exactly)", lost)
        design, model = build_model(rows, settle(rows, request, QuietNotes()))
        if gone := [name for name in layout.names if name not in design.layout.names]:
            raise AtePctError(
                f"No row is left in {listing(gone)} once the all-zero units and other separated "
                "rows go, so the effect there is not identified. Merge such cells into larger "
                "ones, with coarser subgroups or bins=, or leave them out with subset=."
            )
        # The shares still count the rows that went, and so keep their classes.
        kept_classes = replace(
            design.layout,
            cell=layout.cell,
            share_class=layout.share_class,
            groupings=layout.groupings,
        )
        design, model, centring = with_covariates(rows, replace(design, layout=kept_classes), model)
    kept = rows.mask[before]
    return design, model, centring, None if kept.all() else replace(whole, kept=kept)
