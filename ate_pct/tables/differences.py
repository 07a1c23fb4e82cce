"""What a table's results have in common, and where they differ."""

from __future__ import annotations

from collections.abc import Sequence

from ate_pct.description import Description
from ate_pct.tables.gather import Gatherer
from ate_pct.tables.names import Naming
from ate_pct.tables.notes import Remark, remarks

Differences = dict[str, list[str | None]]  # by a row's label, a cell for each column


def compare_columns(
    models: Sequence[Sequence[Description]], names: Naming
) -> tuple[Differences, list[Remark]]:
    """A row for each topic on which columns differ, and the remarks that all of them share."""
    columns = [_of_a_column(model, names) for model in models]
    assumptions = {text for model in models for each in model for text in each.facts.assumptions}
    differences, shared = {}, []
    for topic in dict.fromkeys(topic for column in columns for topic in column):
        absent = Remark(topic, "No") if topic in assumptions else None
        found = [column.get(topic, absent) for column in columns]
        known = list(dict.fromkeys(filter(None, found)))
        # A clause on the model would claim the columns of which nothing is known.
        claims_too_much = None in found and topic in ("Estimator", "Weights", "Rows dropped")
        if len(known) == 1 and not (known[0].clause and claims_too_much):
            shared.append(known[0])
        elif topic == "Inference" and len({each.cell for each in known}) == 1:
            shared.append(known[0]._replace(clause=("inference is small-sample",)))
        else:
            differences[topic] = [each and each.cell for each in found]
    return differences, shared


def _of_a_column(model: Sequence[Description], names: Naming) -> dict[str, Remark]:
    """A column's remarks by topic. One that departs from the first result's names its panel."""
    found: dict[str, Remark] = {}
    for result in model:
        for remark in remarks(result, names):
            if found.setdefault(remark.topic, remark) != remark:
                part = names.heading(result) if result.breakdown else ", ".join(result.estimands)
                clause = remark.clause and (*remark.clause, f" [{part}]")
                topic = f"{remark.topic} [{part}]"
                found[topic] = remark._replace(topic=topic, clause=clause)
    return found


def compare_rows(gathered: Gatherer, with_sizes: bool) -> list[Remark]:
    """Each remark once. One that holds for only some rows or panels names them."""
    holders: dict[Remark, dict[str, None]] = {}
    for label, result in gathered.sources:
        found = remarks(result, gathered.names)
        if with_sizes and result.facts.nobs is not None:
            found.append(Remark("N", "", (f"N = {result.facts.nobs:,}",)))
        for remark in found:
            holders.setdefault(remark, {})[label] = None
    everywhere = {label for label, _ in gathered.sources}
    return [
        remark._replace(clause=(*remark.clause, f" [{'; '.join(labels)}]"))
        if labels.keys() != everywhere
        else remark
        for remark, labels in holders.items()
        if remark.clause
    ]
