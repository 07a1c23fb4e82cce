"""Every way in finds the same faults, whatever the columns are called."""

import re

import numpy as np
import pytest

import ate_pct as ap
from tests.checks.designs import CASES, DOUBTS, FAULTS, TIMING, WAYS_IN, attempt, panel

DATA = panel()
# Names that hint at a role, which each column then takes at random.
HINTS = (
    "post after t time year month quarter wave date treat treated d did id state female age lead "
    "lag event spill untreated_age trend follower tratado despues ln_x lwage cohort region x1 x2"
)


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize("name", CASES)
def test_a_design_draws_what_it_should(name, way):
    case = CASES[name]
    _, refusal, warned = attempt(WAYS_IN[way], case, DATA)
    draws = None if (case.draws, way) == (TIMING, "impute") else case.draws
    if draws in FAULTS and way in ("fit", "dask", "impute"):
        assert draws in refusal
        return
    if way == "impute" and name in ("an always-treated unit", "a centred product"):
        assert "counterfactual is not identified" in refusal
        return
    assert refusal is None
    found = [text for text in (*FAULTS, *DOUBTS) if any(text in each for each in warned)]
    assert found == ([draws] if draws else [])


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize("seed", range(10))
def test_names_and_unused_columns_change_nothing(seed, way):
    random = np.random.default_rng([seed, list(WAYS_IN).index(way)])
    case = list(CASES.values())[random.integers(len(CASES))]
    used = re.findall(r"\w+", case.formula(case.groups))
    plain = {name: f"column{at:02}z" for at, name in enumerate(dict.fromkeys(used))}
    hints = random.permutation(HINTS.split()).tolist()
    hinted = {name: hints.pop() for name in plain}
    # The unused columns show what the used ones were made from.
    everything = DATA.assign(level=np.exp(DATA.lny), tenfold=10**DATA.lny, less=np.expm1(DATA.lny))
    everything = everything.rename(columns=lambda name: hinted.get(name, f"unused_{name}"))

    numbers, *said = attempt(
        WAYS_IN[way], case.renamed(plain), DATA[list(plain)].rename(columns=plain)
    )
    other_numbers, *other_said = attempt(WAYS_IN[way], case.renamed(hinted), everything)
    expected = re.sub(r"column\d\dz", lambda m: hinted[_key(plain, m[0])], str(said))
    assert str(other_said) == expected
    if numbers is not None:
        np.testing.assert_allclose(other_numbers, numbers, rtol=1e-7)


def _key(names, value):
    return next(key for key in names if names[key] == value)


PANEL_FORMULAS = [
    "{lny} ~ effect({did}) + {age} | {unit} + {year}",
    "{lny} ~ effect({did}) + {ever} + {post}",
    "{lny} ~ effect({coin}, by={post})",
    "{lny} ~ effect({switch}, pooled=True) | {unit} + {year}",
    "{lny} ~ staggered({roll}, {year}, unit={unit}) + {gappy} | {unit} + {year}",
    "{lny} ~ staggered({roll}, {year}, unit={unit}, by={region}) | {unit}[{age}] + {year}",
    "{lny} ~ staggered({roll}, {year}, unit={unit}) + {year} | {unit}",
]


@pytest.mark.parametrize("seed", range(len(PANEL_FORMULAS)))
def test_names_change_no_default_cluster_and_no_staggered_design(seed):
    template, found = PANEL_FORMULAS[seed], []
    used = list(dict.fromkeys(re.findall(r"{(\w+)}", template)))
    for draw in range(3):
        hints = np.random.default_rng([seed, draw]).permutation(HINTS.split()).tolist()
        names = dict(zip(used, hints, strict=False))
        data = DATA.rename(columns=lambda name, names=names: names.get(name, f"unused_{name}"))
        result, refusal, warned = attempt(ap.fit, template.format(**names), data)
        numbers = result and (result.tidy().round(9).to_numpy().tolist(), len(result.notes))
        found.append((numbers, refusal is None, len(warned)))
    assert found[0] == found[1] == found[2]
