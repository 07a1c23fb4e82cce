"""The event times that a sensitivity analysis uses, and what it must say about them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api.types import is_bool, is_number

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.design.terms.layout import Grouping
from ate_pct.errors import AtePctError, listing


@dataclass(frozen=True)
class Window:
    """Evenly spaced event times around one reference period."""

    times: FloatArray  # without the reference
    reference: float

    @classmethod
    def of(cls, events: Grouping) -> Window:
        window = cls(events.values.to_numpy(float), _reference(events))
        if not window.treated.any():
            raise AtePctError(
                "The selection holds no effect after treatment. Select event times from 0 on too."
            )
        if not window.leads:
            raise AtePctError(
                f"No lead lies before the reference, event time {window.reference:g}, so nothing "
                "shows the trend before treatment. Keep earlier periods in the sample and in any "
                "selection, or choose a later ref=."
            )
        path = np.insert(window.times, window.leads, window.reference)
        if not np.allclose(np.diff(path), path[1] - path[0]):
            raise AtePctError(
                "pretrend_sensitivity() compares steps of equal length, and these event times "
                f"are not evenly spaced: {listing((f'{time:g}' for time in path), 30)}. Keep a "
                "run without gaps around the reference, with select(event=range(...))."
            )
        return window

    @property
    def leads(self) -> int:
        """How many event times lie before the reference."""
        return int((self.times < self.reference).sum())

    @property
    def treated(self) -> BoolArray:
        return self.times >= 0

    def averaged(self, event: Any) -> BoolArray:
        """The event times in the target: `event`, or all from 0 on."""
        if event is None:
            return self.treated
        effects = self.times[self.treated]
        if is_bool(event) or not is_number(event) or event not in effects:
            raise AtePctError(
                f"event={event!r} is not one event time with an effect. Use one of "
                f"{listing((f'{time:g}' for time in effects), 20)}, or None for their average. To "
                "average fewer, end the window earlier with select(event=range(...))."
            )
        return self.times == event

    def __str__(self) -> str:
        return f"{self.times[0]:g} to {self.times[-1]:g}"


def _reference(events: Grouping) -> float:
    if events.edges:
        raise AtePctError(
            "pretrend_sensitivity() compares steps of one period, and bins= pools periods. Fit "
            "without bins= (and so without unit trends, which assume the violation's shape), and "
            "narrow the window with select(event=range(...))."
        )
    if not events.reference:
        raise AtePctError(
            "pretrend_sensitivity() needs leads and effects that are measured from one reference "
            'period. Those of control="notyet" are not, even with leads=, and neither are those '
            'of a varying base period. Compare with the never treated, use method="dr", or give '
            'from_did() a fit with base_period="universal".'
        )
    if len(events.reference) > 1 or not events.one_base:
        raise AtePctError(
            "pretrend_sensitivity() needs one reference period that all cohorts share, which "
            'ref="last", several references and gaps between periods do not give. Fit with one, '
            "such as ref=-1, and without unit trends, on the cohorts that are observed then."
        )
    return events.reference[0][0]
