"""Controls that change what a cell's coefficient means."""

from __future__ import annotations

import re
from dataclasses import replace

from ate_pct.design.interactions import BuiltControls
from ate_pct.design.sample import Design
from ate_pct.errors import Notes, listing


def products_of(design: Design) -> BuiltControls:
    """A product that the formula spells out counts, unless the rows show it to be harmless."""
    spec, products = design.request.spec, design.products
    if not (treatments := getattr(spec.treatment, "interacted", ())):
        return products
    mention = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, treatments))})(?!\w)")
    built = list(filter(mention.search, design.control_names))
    if not built or any(mention.search(effect.name) for effect in spec.fixed_effects):
        return BuiltControls(treatments)
    found = [*(name for name in built if name not in products.harmless), *products.found]
    return replace(products, found=tuple(dict.fromkeys(found)))


def remark_on_products(products: BuiltControls, notes: Notes) -> None:
    if products.found:
        notes.warn(
            f"A control is built from the treatment ({listing(products.found)}), so each cell's "
            "effect is the one where that control is zero, not the cell's average. Remove it, and "
            "put what the effect varies with in covariates=[x] or by= of effect() or staggered(); "
            "or centre that variable within each cell."
        )
    elif products.running:
        where = f"at {products.running} = 0, where treatment starts"
        notes.add(f"This is read as a regression discontinuity, so the effect is the one {where}.")
        notes.assume(f"The effect is the one {where}")
    elif products.possible:
        names = listing(products.possible)
        notes.add(
            f"Every treated row has a 0 in {names}, so effects are measured from the untreated "
            "rows that have a 0 too. That suits a lead, a spillover or another arm. If it is "
            "(1 - d) * x, control for x itself."
        )
        notes.assume(f"Effects are measured from the untreated rows that have a 0 in {names}")
    if products.near and not products.found:
        notes.assume(
            f"Effects are those where {listing(products.near)} is 0, which is within chance of "
            "the cells' means"
        )
