"""Draw the images in docs/img. Run: python docs/make_figures.py"""

from pathlib import Path

import ate_pct as ap


def main() -> None:
    wages = ap.fit("log(wage) ~ effect(trained, by=site) + age", ap.datasets.training())
    rollout = "log(sales) ~ staggered(cohort, year) + x | id + year"
    sales = ap.fit(rollout, ap.datasets.rollout())
    large = ap.fit(rollout, ap.datasets.rollout(10_000))
    figures = {
        "event-study": large.select(event=range(-4, 3)).aggregate("event").plot(),
        "calendar": sales.aggregate("calendar").plot(band=True, joint=True),
        "cells": wages.plot(),
        "sensitivity": wages.plot(kind="sensitivity"),
    }
    for name, ax in figures.items():
        path = Path(__file__).parent / "img" / f"{name}.png"
        ax.figure.savefig(path, dpi=110, metadata={"Software": None})  # type: ignore[union-attr]


if __name__ == "__main__":
    main()
