"""A fit on Dask: its sample, its checks and its regression."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from ate_pct.design.clusters import with_named_unit
from ate_pct.design.interactions import BuiltControls
from ate_pct.design.options import Options
from ate_pct.design.request import resolve
from ate_pct.design.sample import settle
from ate_pct.diagnostics import Evidence, review
from ate_pct.distributed import limits
from ate_pct.distributed.facts import with_facts
from ate_pct.distributed.outcome import mistaken_on_dask
from ate_pct.distributed.rows import OnDask
from ate_pct.distributed.solving import solved_result
from ate_pct.errors import Notes
from ate_pct.formula.spec import Specification
from ate_pct.results.result import Result


@dataclass(frozen=True)
class Previewed:
    spec: Specification
    options: Options
    dummied: tuple[str, ...] = ()  # the columns that the model holds as stored dummies
    products: BuiltControls = field(default_factory=BuiltControls)


def fit_distributed(seen: Previewed, data: Any, whole: Any, notes: Notes) -> Result:
    """`whole` is the user's data frame, of whose columns `data` may have only the model's."""
    request = with_named_unit(resolve(seen.spec, seen.options, list(data.columns)))
    limits.check_request(request)
    with ExitStack() as cleanup:
        rows = OnDask(data, request, cleanup)
        design = with_facts(rows, settle(rows, request, notes))
        mistaken = mistaken_on_dask(whole, request)
        design = replace(design, dummied=seen.dummied, products=seen.products, mistaken=mistaken)
        review(replace(Evidence.of(design), cells=None), notes)
        return solved_result(rows, design, notes)
