"""What makes a number untrustworthy. Every entry point calls `review` with the facts it has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

from ate_pct.arrays import Factor, Spread
from ate_pct.design.build import controls_of
from ate_pct.design.interactions import BuiltControls
from ate_pct.design.outcome_source import Origin
from ate_pct.design.rows import InMemory
from ate_pct.design.sample import Design
from ate_pct.design.terms.layout import examples
from ate_pct.diagnostics.adoption import remark_on_adoption
from ate_pct.diagnostics.arithmetic import warn_of_arithmetic
from ate_pct.diagnostics.cells import CellSizes, warn_of_thin_cells
from ate_pct.diagnostics.chosen_groups import remark_on_group_names
from ate_pct.diagnostics.contrasts import remark_on_term
from ate_pct.diagnostics.coverage import Coverage
from ate_pct.diagnostics.missing import remark_on_blank_subgroups, remark_on_singletons
from ate_pct.diagnostics.outcome import remark_on_outcome
from ate_pct.diagnostics.panel import remark_on_panel
from ate_pct.diagnostics.products import products_of, remark_on_products
from ate_pct.diagnostics.switching import remark_on_switching
from ate_pct.errors import Notes
from ate_pct.formula.spec import Dummies, Outcome, Staggered
from ate_pct.regression import Model


@dataclass(frozen=True)
class Evidence:
    """A check is passed over where its facts are None."""

    outcome: Outcome | None = None
    spread: Spread | None = None
    log_link: bool = False
    converged: bool = True
    products: BuiltControls = field(default_factory=BuiltControls)
    cells: CellSizes | None = None
    coverage: Coverage | None = None
    mistaken: Origin | None = None
    cluster: Factor | None = None  # the coarsest, of another program's rows
    groups: Sequence[str] = ()  # where the user named them
    design: Design | None = None
    imputing: bool = False  # which has neither cell effects nor standard errors

    @classmethod
    def of(cls, design: Design, imputing: bool = False) -> Evidence:
        layout, spec = design.layout, design.request.spec
        cohorts = None
        if layout.subgroup is not None and isinstance(spec.treatment, Staggered):
            codes = layout.subgroup.codes[examples(layout.cell)]
            cohorts = [layout.subgroup_names[code] for code in codes]
        rows = layout.cell.totals(design.sums.nobs)
        return cls(
            spec.outcome,
            design.outcome,
            log_link=design.request.options.poisson,
            mistaken=design.mistaken,
            products=products_of(design),
            cells=CellSizes(layout.names, rows, design.cell_clusters, cohorts),
            groups=list(
                compress(layout.names, layout.in_target & isinstance(spec.treatment, Dummies))
            ),
            design=design,
            imputing=imputing,
        )


def review_fit(design: Design, rows: InMemory, model: Model, notes: Notes) -> None:
    """Checks a formula's model in memory, before it is solved."""
    remark_on_term(design.request.spec, controls_of(design, rows, model), rows.stored, notes)
    review(replace(Evidence.of(design), cells=None), notes)


def review(evidence: Evidence, notes: Notes) -> None:
    if not evidence.converged:
        notes.warn("The model did not converge, so its coefficients are unreliable. Fit it again.")
    if (design := evidence.design) and isinstance(design.request.spec.treatment, Staggered):
        remark_on_panel(design.nestings, design.request, design.dummied, notes, evidence.imputing)
    adoption = design.adoption if design and not evidence.imputing else None
    if design and adoption:
        remark_on_adoption(adoption, design.request.spec, notes)
    if design and design.switching and not (adoption and adoption.pools_cohorts):
        remark_on_switching(design.switching, notes, evidence.imputing)
    if evidence.outcome is not None:
        remark_on_outcome(
            evidence.outcome, evidence.spread, evidence.log_link, evidence.mistaken, notes
        )
    if design:
        warn_of_arithmetic(design.request.spec.text, design.control_names, notes)
        remark_on_blank_subgroups(design, notes)
    if design and design.singletons:
        remark_on_singletons(design.singletons, design.request.spec.treatment, design.labels, notes)
    if evidence.groups:
        remark_on_group_names(evidence.groups, notes)
    remark_on_products(evidence.products, notes)
    if evidence.cells is not None and not evidence.imputing:
        instrument = design and getattr(design.request.spec.treatment, "instrument", None)
        warn_of_thin_cells(evidence.cells, notes, bool(instrument))
