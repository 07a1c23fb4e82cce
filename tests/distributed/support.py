from itertools import pairwise

import dask
import dask.dataframe as dd
import pandas as pd


def from_pieces(pieces, meta=None):
    """With the types that the pieces have."""
    meta = pieces[0].iloc[:0] if meta is None else meta
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda piece: piece, pieces, meta=meta, enforce_metadata=False)


def partitioned(data, order="year"):
    """Units spread over all partitions, levels in only some, and one partition empty."""
    data = data.sort_values(order, kind="stable").reset_index(drop=True)
    cuts = [0, len(data) // 4, len(data) // 4, len(data) // 2, len(data) - 3, len(data)]
    pieces = [data.iloc[start:stop] for start, stop in pairwise(cuts)]
    return dd.from_map(lambda piece: piece, pieces, meta=data.iloc[:0])


def assert_same(actual, expected, by=()):
    close = {"rtol": 1e-8, "atol": 1e-12}
    assert (actual.nobs, actual.n_parameters) == (expected.nobs, expected.n_parameters)
    assert actual.dropped == expected.dropped
    # Where noise would have to be borrowed, the remedy differs.
    ours, theirs = (
        sorted(note.partition("It must be borrowed")[0] for note in result.notes)
        for result in (actual, expected)
    )
    assert ours == theirs
    pd.testing.assert_frame_equal(actual.vcov(), expected.vcov(), **close)
    pd.testing.assert_frame_equal(actual.cells, expected.cells, **close)
    # Small-sample degrees of freedom for the controls need the rows.
    columns = slice("t value" if expected.describe().facts.small_sample else None)
    tables = (result.regression.loc[:, columns] for result in (actual, expected))
    pd.testing.assert_frame_equal(*tables, **close)
    pd.testing.assert_frame_equal(actual.tidy(), expected.tidy(), **close)
    for key in by:
        tables = (result.aggregate(key).tidy() for result in (actual, expected))
        pd.testing.assert_frame_equal(*tables, **close)
