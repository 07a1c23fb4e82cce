"""Clusters of like size and like columns, stacked into small dense arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.regression.leverage.columns import PartialledColumns
from ate_pct.regression.matrices import Sparse
from ate_pct.regression.threads import mapped

BATCH_ROWS = 16_384
_BATCH_ENTRIES = 2**22
_BATCH_COLUMNS = 32  # how far apart the last columns of a batch's clusters may lie


def transposed(stack: FloatArray) -> FloatArray:
    return stack.swapaxes(-1, -2)


def each_times(stack: FloatArray, matrix: FloatArray) -> FloatArray:
    """``stack @ matrix`` as one product, which is many times faster than one per cluster."""
    flat = stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])
    return (flat @ matrix).reshape(*stack.shape[:2], *matrix.shape[1:])


def summed(left: FloatArray, right: FloatArray) -> FloatArray:
    """The sum over clusters of ``left.T @ right``."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))


def squares(stack: FloatArray) -> FloatArray:
    """The sum of squares in each cluster and column."""
    return np.einsum("gij,gij->gj", stack, stack)


@dataclass(frozen=True, eq=False)
class ClusterBatch:
    """Arrays are clusters x rows x columns. Short clusters are padded with rows of zeros.

    A cluster with more rows than columns is replaced by fewer rows with the same cross-products,
    on which all that is computed here is the same.
    """

    clusters: IntArray
    rows: IntArray  # of the sample, cluster by cluster
    columns: IntArray  # which of the model's are in `x`
    x: FloatArray
    residuals: FloatArray  # one column
    periods: FloatArray  # indicators of unit length
    crossing: FloatArray  # the orthonormal columns of a wide effect that crosses the clusters
    levels: IntArray  # per cluster, which columns of that effect they are
    nested_rank: FloatArray  # of the effects that were removed cluster by cluster

    def spread(self, values: FloatArray, width: int) -> Sparse:
        """Rows with the columns of `crossing`, stacked, under that effect's own numbering."""
        groups, rows, size = values.shape
        columns = np.broadcast_to(self.levels[:, None], values.shape).ravel()
        entries = (values.ravel(), columns, np.arange(groups * rows + 1) * size)
        return Sparse(entries, shape=(groups * rows, width), copy=True)


def make_batches(
    columns: PartialledColumns, cluster: Factor, crossing: bool, keeps_rows: bool
) -> Iterator[ClusterBatch]:
    sizes = cluster.totals().astype(np.intp)
    key = np.zeros(cluster.levels, np.intp)
    np.maximum.at(key, cluster.codes, columns.order_key[0])
    most = min(max(_BATCH_ENTRIES // columns.width, 512), BATCH_ROWS)
    # Little is lost by padding a small sample, and much by splitting it.
    padded = sizes.max() * cluster.levels
    small = padded <= most and cluster.levels * columns.width**2 <= _BATCH_ENTRIES
    size_class = np.zeros_like(sizes) if small else (np.log(sizes) / np.log(1.5)).astype(np.intp)
    kind = size_class * columns.width + key // (3 * _BATCH_COLUMNS if small else _BATCH_COLUMNS)
    order = np.lexsort((key, cluster.per_level(columns.order_key[1]), kind))
    rows = np.argsort(np.argsort(order)[cluster.codes], kind="stable")
    starts = np.append(0, np.cumsum(sizes[order]))
    spans = []
    for run in np.split(np.arange(cluster.levels), np.flatnonzero(np.diff(kind[order])) + 1):
        step, end = max(most // sizes[order[run]].max(), 1), run[-1] + 1
        spans += [slice(first, min(first + step, end)) for first in range(run[0], end, step)]

    def make(span: slice) -> ClusterBatch:
        clusters, own = order[span], rows[starts[span.start] : starts[span.stop]]
        if len(own) > most and not keeps_rows:
            used, stack = _one_large(columns, own, most // 4)
        else:
            used, stack = _padded(columns, own, sizes[clusters])
            if stack.shape[1] > 2 * len(used) and not keeps_rows:
                stack = square_root(transposed(stack) @ stack)
        return _taken_apart(columns, clusters, own, used, stack, crossing)

    # The first comes alone, so that the caller can judge the memory that the rest will take.
    yield make(spans[0])
    yield from mapped(make, spans[1:], len(rows))


def _padded(
    columns: PartialledColumns, rows: IntArray, sizes: IntArray
) -> tuple[IntArray, FloatArray]:
    used, values = columns.densify(rows)
    stack = np.zeros((len(sizes), sizes.max(), len(used)))
    stack[np.arange(sizes.max()) < sizes[:, None]] = values
    return used, stack


def _one_large(
    columns: PartialledColumns, rows: IntArray, step: int
) -> tuple[IntArray, FloatArray]:
    rows = rows[np.argsort(columns.order_key[0, rows], kind="stable")]
    pieces = []
    for start in range(0, len(rows), step):
        used, values = columns.densify(rows[start : start + step])
        pieces.append((used, values.T @ values))
    every = np.unique(np.concatenate([used for used, _ in pieces]))
    gram = np.zeros((1, len(every), len(every)))
    for used, piece in pieces:
        at = np.searchsorted(every, used)
        gram[0][np.ix_(at, at) if len(used) < len(every) else ...] += piece
    return every, square_root(gram)


def square_root(gram: FloatArray, scale: FloatArray | None = None) -> FloatArray:
    """Rows with each cluster's cross-products. Rounding is judged by `scale`, or the diagonal."""
    length = np.sqrt(np.einsum("gii->gi", gram) if scale is None else scale)[:, None]
    length = np.where(length > 0, length, 1)
    gram = gram / length / transposed(length)
    if len(gram) == 1:  # a large cluster, which may have a thousand columns
        upper, order, rank, _ = dpstrf(gram[0], tol=1e-14)
        return np.triu(upper)[None, : max(rank, 1), np.argsort(order)] * length
    values, vectors = np.linalg.eigh(gram)
    values[values < 1e-14] = 0
    real = values.any(axis=0) | (np.arange(values.shape[1]) == 0)
    return np.sqrt(values[:, real, None]) * transposed(vectors)[:, real] * length


def _taken_apart(
    columns: PartialledColumns,
    clusters: IntArray,
    rows: IntArray,
    used: IntArray,
    stack: FloatArray,
    crossing: bool,
) -> ClusterBatch:
    periods = columns.periods
    residuals, local_start = np.searchsorted(used, [columns.residuals, periods.stop])
    stack, local = stack[..., :local_start], stack[..., local_start:]
    levels = columns.local.originals(clusters, used[local_start:] - periods.stop)
    rank = np.zeros(len(clusters))
    if local.size and not crossing:
        directions, lengths, _ = np.linalg.svd(local, full_matrices=False)
        real = lengths > 1e-6  # they had unit length before the first effect was removed
        directions *= real[:, None]
        stack = stack - directions @ (transposed(directions) @ stack)
        rank, local, levels = real.sum(axis=1), local[..., :0], levels[:, :0]
    indicators = np.zeros((*stack.shape[:2], periods.stop - periods.start))
    indicators[..., used[residuals + 1 : local_start] - periods.start] = stack[..., residuals + 1 :]
    x, errors = stack[..., :residuals].copy(), stack[..., residuals, None].copy()
    return ClusterBatch(
        clusters, rows, used[:residuals], x, errors, indicators, local.copy(), levels, rank
    )
