"""Whether the first stages can carry complier shares and their effects."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ate_pct.design.instruments import FirstStages
from ate_pct.errors import AtePctError, Notes, listing

# Montiel Olea and Pflueger's critical F for one instrument and a bias of 10%.
_WEAK_F = 23.1


def check_first_stages(
    first: FirstStages, names: Sequence[str], small_sample: bool, notes: Notes
) -> None:
    direction = np.sign(first.sizes @ first.coef)
    shown = [
        f"{n} ({c:.3f}, t = {t:.1f})" for n, c, t in zip(names, first.coef, first.t, strict=True)
    ]
    if (against := direction * first.coef <= 0).any():
        raise AtePctError(
            f"The first stage has the other sign in {listing(compress(shown, against))}, which "
            "would give a negative share of compliers. Merge such subgroups, or leave them out."
        )
    if (weak := first.t**2 < _WEAK_F).any() and not small_sample:
        notes.warn(
            f"Weak first stage in {listing(compress(shown, weak))}. The effect there is noisy and "
            "skewed, and exp() makes rho_b and its asymptotic interval unreliable. Use "
            'inference="small-sample", whose intervals allow for that.'
        )
