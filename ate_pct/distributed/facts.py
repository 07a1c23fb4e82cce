"""The facts of a model on Dask, summed over its partitions."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ate_pct.arrays import Factor
from ate_pct.design.clusters import with_default_cluster
from ate_pct.design.facts import LabelledModel, ModelFacts
from ate_pct.design.facts.intercepts import Intercepts, Overlaps, order_of
from ate_pct.design.labelling import labelled_model
from ate_pct.design.sample import Design
from ate_pct.design.table import DataTable
from ate_pct.distributed.keys import WHOLE
from ate_pct.distributed.limits import refusal
from ate_pct.distributed.rows import OnDask
from ate_pct.distributed.solving import Parts
from ate_pct.distributed.summing import total
from ate_pct.distributed.survey import Columns


def with_facts(rows: OnDask, design: Design) -> Design:
    """The design with its facts and its default cluster, by which `rows` are then clustered."""
    parts, overlaps = Parts.of(rows, design), None
    if design.request.control_columns:
        overlaps = total(rows.partitions, partial(_overlaps, parts), "Looking at the controls")
    facts = total(rows.partitions, partial(_facts, parts, overlaps), "Checking the model")
    request = with_default_cluster(design.request, facts)
    encoding = rows.rules.encoding
    for unit in request.clusters:
        if unit not in encoding.small and unit not in encoding.large:
            name = "^".join(unit)
            what = f"The errors are clustered by {name}, once the rows have been read without it"
            raise refusal(what, f'Pass cluster="{name}"')
    rows.adopt(request)
    return replace(design, request=request, control_names=tuple(facts.control_names), facts=facts)


def _overlaps(parts: Parts, partition: pd.DataFrame) -> Overlaps | None:
    labelled = _labelled(parts, partition)
    return labelled.overlaps() if labelled else None


def _facts(parts: Parts, overlaps: Overlaps | None, partition: pd.DataFrame) -> ModelFacts | None:
    labelled = _labelled(parts, partition)
    return ModelFacts.of(labelled, overlaps) if labelled else None


def _labelled(parts: Parts, partition: pd.DataFrame) -> LabelledModel | None:
    if not len(rows := parts.sample(partition)):
        return None
    encoding, (part, names) = parts.rules.encoding, parts.build(rows)
    design, describe = replace(parts.design, control_names=names), partial(_describe, parts, rows)
    whole = labelled_model(
        design, part.model, encoding.factor(rows), encoding.categorical, describe
    )
    return replace(whole, is_partition=True)


def _describe(parts: Parts, rows: pd.DataFrame, columns: Columns) -> tuple[Intercepts, Factor]:
    encoding, name = parts.rules.encoding, "^".join(columns)
    if columns in encoding.large:
        are_numbers = all(encoding.key_types[column] == WHOLE for column in columns)
        large = Intercepts(name, columns, "number" if are_numbers else "unknown", local=True)
        return large, encoding.factor(rows, columns)
    if len(columns) == 1 and columns not in encoding.small:
        return _describe_part(parts, rows, name)
    # C(a):C(b) has codes for its two columns only, which combine alike in every partition.
    keys = [columns] if columns in encoding.small else [(column,) for column in columns]
    sizes = [int(parts.present[key].sum()) for key in keys]
    codes = [np.cumsum(parts.present[key])[encoding.factor(rows, key).codes] - 1 for key in keys]
    factor = Factor(np.ravel_multi_index(codes, sizes).astype(np.int32), math.prod(sizes))
    frames = [frame for key in keys if (frame := encoding.small[key].frame) is not None]
    order = order_of(frame[column] for frame in frames for column in frame)
    return Intercepts(name, columns, order), factor


def _describe_part(parts: Parts, rows: pd.DataFrame, name: str) -> tuple[Intercepts, Factor]:
    """A column that has codes only together with others, as year has in region^year."""
    encoding = parts.rules.encoding
    key = next(key for key in encoding.small if name in key)
    frame = encoding.small[key].frame
    assert frame is not None
    factor = DataTable.of(frame).factor([name]).take(encoding.factor(rows, key).codes)
    return Intercepts(name, (name,), order_of([frame[name]])), factor
