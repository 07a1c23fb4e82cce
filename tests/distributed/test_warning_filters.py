"""Dask's threads share the warning filters with the caller."""

import warnings

import dask
import dask.dataframe as dd

import ate_pct as ap
from tests.inference.support import EVENT_STUDY, panel, said


def leave_warnings_off(partition):
    """What two threads can do by leaving `catch_warnings` in the wrong order."""
    warnings.simplefilter("ignore", UserWarning)
    return partition


def test_a_filter_left_by_a_worker_silences_neither_this_fit_nor_the_next():
    data = panel({3: 3}, 40)
    plain = dd.from_pandas(data, npartitions=2)
    leaky = plain.map_partitions(leave_warnings_off, meta=data.iloc[:0])

    def fit_both():
        for given in (leaky, data):
            ap.fit(EVENT_STUDY, given, cluster="id", inference="asymptotic")

    with dask.config.set(scheduler="threads"):
        _, messages = said(fit_both)
    assert sum("too short" in message for message in messages) == 2
