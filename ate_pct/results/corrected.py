"""The bias-corrected estimator rho_c."""

from __future__ import annotations

from dataclasses import replace

from ate_pct.arrays import FloatArray
from ate_pct.description import Description
from ate_pct.errors import AtePctError
from ate_pct.estimands.inference import Sampling
from ate_pct.results.band import Band, Banded
from ate_pct.results.estimates import UNITS

_TITLE = "Bias-corrected average treatment effect in percent"
_READING = "rho_c estimates rho_b, less the upward bias that noise in the cells' effects causes."
_STANDARD_ERROR = (
    "The standard error of rho_c is that of rho_b, to which it is asymptotically equal."
)


class Corrected(Banded):
    """A variant of rho_b. Made by ``bias_corrected`` and ``under_normality``."""


def rho_c(
    values: FloatArray, of: Description, sampling: Sampling, band: Band | None = None
) -> Corrected:
    """`of`, `sampling` and `band` are those of the three estimands."""
    if of.no_interval:
        raise AtePctError(f"rho_c needs the cells' variances, which are unknown. {of.no_interval}")
    at, notes = of.breakdown and replace(of.breakdown, reference=()), (_STANDARD_ERROR, *of.notes)
    title = f"{_TITLE}, by {at.by}" if at else _TITLE
    outline = Description(title, of.facts, ("rho_c",), (UNITS, _READING), notes, at)
    # Noise does not push rho_c, so its interval is too short only where that of taubar is.
    outline = replace(outline, doubt=of.doubt, too_short=of.too_short[::3])
    band = band and replace(band, cov=band.cov[2:])
    return Corrected(outline, replace(sampling.rho_b, values=values), _band=band)
