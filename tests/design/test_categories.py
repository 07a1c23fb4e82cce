"""C(firm) stays a code per row, and gives what its dummies give."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

import ate_pct as ap


def firms(rows, count):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"firm": random.integers(count, size=rows)})
    data["d"], data["x"] = random.integers(2, size=rows), random.normal(size=rows)
    data["size"] = pd.Categorical(random.choice(["s", "m", "l"], rows), ["s", "m", "none", "l"])
    data["site"] = random.integers(40, size=rows)
    return data.assign(y=0.1 * data.d + np.sin(data.firm) + random.normal(size=rows))


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"vcov": "HC1"}], ids=str)
@pytest.mark.parametrize(
    "controls",
    [
        "x + C(firm) + I(x**2) + size",
        "C(firm, contr.treatment(base=3)) + x:size",
        "C(firm, contr.sum) + C(size)",
        "C(firm) + C(firm):x",
        "C(size, contr.treatment(size.mode()[0]))",
    ],
)
def test_the_regression_is_that_on_formulaics_columns(controls, options):
    data = firms(400, 6)
    result = ap.fit(f"y ~ effect(d) + {controls}", data, **options)
    used = data.assign(size=data["size"].cat.remove_unused_categories())
    columns = model_matrix(controls, used).drop(columns="Intercept")
    stored = pd.DataFrame(np.asarray(columns, float)).add_prefix("c")
    by_hand = ap.fit(f"y ~ effect(d) + {' + '.join(stored)}", data.join(stored), **options)
    assert list(result.regression.index[:-2]) == list(columns)
    assert_allclose(result.regression, by_hand.regression, rtol=1e-7)
    assert_allclose(result.tidy(), by_hand.tidy())


def test_a_control_that_is_a_firms_trait_among_the_untreated_alone_is_refused():
    data = firms(400, 6).assign(z=lambda d: d.firm**2 + d.d * (1 + d.x))
    with pytest.raises(ap.AtePctError, match=r"built from the treatment \(z\)"):
        ap.fit("y ~ effect(d) + C(firm) + z", data)


def test_the_dummies_are_never_written_out():
    data = firms(120_000, 300)
    tracemalloc.start()
    result = ap.fit("y ~ effect(d) + x + C(firm)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 120_000 * 300 / 4
    assert_allclose(result.coef(), ap.fit("y ~ effect(d) + x | firm", data).coef())
