"""A fit on Dask: its sample, its checks and its regression."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from ate_pct.checks.formulas import review_design
from ate_pct.design.clusters import with_named_unit
from ate_pct.design.covariance import check_needs_no_rows
from ate_pct.design.options import Options
from ate_pct.design.sample import settle
from ate_pct.distributed.facts import with_facts
from ate_pct.distributed.loading import load_distributed
from ate_pct.distributed.onset import with_cohort_column
from ate_pct.distributed.rows import OnDask
from ate_pct.distributed.solving import solved_result
from ate_pct.distributed.source import with_index
from ate_pct.errors import Notes
from ate_pct.formula.spec import Specification
from ate_pct.results.result import Result


def fit_on_dask(spec: Specification, options: Options, data: Any, notes: Notes) -> Result:
    spec, data = with_cohort_column(spec, options, with_index(data), notes)
    check_needs_no_rows(options)
    request = with_named_unit(load_distributed(spec, options, data, notes))
    with ExitStack() as cleanup:
        rows = OnDask(data, request, cleanup)
        design = with_facts(rows, settle(rows, request, notes))
        review_design(design, notes)
        return solved_result(rows, design, notes)
