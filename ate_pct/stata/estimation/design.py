"""Expand terms into regressors on the final sample, under Stata's names."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, compress, pairwise, product
from typing import Literal

import numpy as np

from ate_pct.arrays import Factor, FloatArray, IntArray
from ate_pct.regression.model import Coded, Regressors
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.timeseries import operated
from ate_pct.stata.data.values import Values, to_nan
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.estimation.terms import Atom, Term, identity
from ate_pct.stata.matrix import plain_name

MAX_COLUMNS = 11_000

Status = Literal["estimated", "base", "empty", "omitted"]


@dataclass(frozen=True)
class Coefficient:
    """A coefficient. Only an estimated one is not zero."""

    parts: tuple[tuple[str, str], ...]  # per variable: its level and mark ("2b") or "c", its label
    status: Status = "estimated"
    equation: str = ""  # where a model has several

    @property
    def name(self) -> str:
        """The column's name as ``matrix list e(b)`` shows it."""
        names = []
        for prefix, label in self.parts:
            prefix = "" if len(self.parts) == 1 and prefix == "c" else prefix
            prefix += "o" if self.status != "estimated" and not prefix.endswith("b") else ""
            names.append(f"{prefix}{'' if '.' in label else '.'}{label}".lstrip("."))
        return "#".join(names)

    @property
    def is_auxiliary(self) -> bool:
        """Whether it is in a model behind ``teffects``, which that command's table leaves out."""
        return self.equation[1:3] == "ME"

    @property
    def key(self) -> str:
        """The name in Python, where an estimated coefficient carries no marks."""
        name = plain_name(self.name) if self.status == "estimated" else self.name
        return f"{self.equation}:{name}" if self.is_auxiliary else name


CONSTANT = Coefficient((("c", "_cons"),))


def values_of(atom: Atom, data: Dataset) -> Values:
    return operated(data, atom.operators, atom.name)


@dataclass(frozen=True)
class Expansion:
    """A term and the levels of its factors. It has a cell for each combination of them."""

    term: Term
    levels: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.levels))

    def evaluate(self, data: Dataset, rows: IntArray) -> tuple[IntArray, FloatArray]:
        """Each row's cell (-1 for none), and the product of its continuous variables."""
        cells, found, scale = np.zeros(len(rows), int), np.ones(len(rows), bool), np.ones(len(rows))
        for atom, levels in zip(self.term, [*self.levels, *[()] * len(self.term)], strict=False):
            values = to_nan(values_of(atom, data)[rows])
            if atom.is_factor:
                found &= np.isin(values, levels)
                cells = cells * len(levels) + np.searchsorted(levels, values)
                values = np.where(np.isnan(values), np.nan, 1)
            scale = scale * values
        return np.where(found, cells, -1), scale


@dataclass(frozen=True)
class RegressorList:
    expansions: tuple[Expansion, ...]
    columns: tuple[Coefficient, ...]

    @property
    def starts(self) -> list[int]:
        """Each term's first column, and then the number of columns."""
        return [0, *accumulate(each.size for each in self.expansions)]

    def regressors(self, data: Dataset, rows: IntArray) -> dict[str, Regressors]:
        """The columns to be estimated, by their term's place. Indicators stay as codes."""
        wanted = np.array([column.status == "estimated" for column in self.columns], bool)
        blocks: dict[str, Regressors] = {}
        for place, (expansion, start) in enumerate(zip(self.expansions, self.starts, strict=False)):
            if (kept := wanted[start : start + expansion.size]).any():
                cells, scale = expansion.evaluate(data, rows)
                codes = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[cells]
                if expansion.term[-1].is_factor:
                    blocks[str(place)] = Coded(Factor(codes, int(kept.sum())))
                else:
                    blocks[str(place)] = (codes[:, None] == np.arange(kept.sum())) * scale[:, None]
        return blocks

    def late_main_effects(self) -> Iterator[FloatArray]:
        """The linear dependence of each main effect on an interaction that comes before it.

        We give the interaction a base level. Stata may omit the main effect instead.
        """
        terms = list(zip(self.expansions, pairwise(self.starts), strict=True))
        crossings = [at for at, (each, _) in enumerate(terms) if each.levels and each.term[1:]]
        for (high, wide), (low, narrow) in (
            (terms[at], later) for at in crossings for later in terms[at + 1 :]
        ):
            shared = {atom.label for atom in low.term}
            rest = tuple(atom for atom in high.term if atom.label in shared or not atom.is_factor)
            if identity(rest) != identity(low.term) or rest == high.term:
                continue
            change, sizes = np.zeros(len(self.columns) + 1), dict[object, float]()
            for at in [*range(*narrow), *range(*wide)]:
                column = self.columns[at]
                cell = frozenset((n.rstrip("b"), x) for n, x in column.parts if x in shared)
                if at >= narrow[0] and column.status == "estimated":
                    sizes[cell] = math.log(at + 2)  # unlike, so that no contrast cancels them
                change[at] = sizes.get(cell, 0) * (1 if at < narrow[0] else -1)
            if any(column.status == "base" for column in compress(self.columns, change)):
                yield change

    def _entries(
        self, width: int, data: Dataset, rows: IntArray
    ) -> Iterator[tuple[IntArray, FloatArray]]:
        """For each term, and for the constant if `width` has room, each row's column and value."""
        for expansion, start in zip(self.expansions, self.starts, strict=False):
            cells, scale = expansion.evaluate(data, rows)
            yield start + np.maximum(cells, 0), scale * (cells >= 0)
        if width > len(self.columns):
            yield np.full(len(rows), -1), np.ones(len(rows))

    def predict(self, coef: FloatArray, data: Dataset, rows: IntArray) -> FloatArray:
        """The linear prediction; NaN where a variable is missing."""
        entries = self._entries(len(coef), data, rows)
        return sum((coef[i] * x for i, x in entries), np.zeros(len(rows)))

    def variances(self, cov: FloatArray, data: Dataset, rows: IntArray) -> FloatArray:
        pairs = product(self._entries(len(cov), data, rows), repeat=2)
        return sum((x * cov[i, j] * y for (i, x), (j, y) in pairs), np.zeros(len(rows)))


def _observed_levels(atom: Atom, data: Dataset, rows: IntArray) -> tuple[list[int], IntArray]:
    distinct, counts = np.unique(values_of(atom, data)[rows], return_counts=True)
    if distinct[0] < 0 or (distinct % 1 != 0).any():
        flaw = "negative" if distinct[0] < 0 else "noninteger"
        raise StataError(
            452,
            f"{atom.name}: factor variables may not contain {flaw} values. "
            "Recode it, or number its values with `egen group()`.",
        )
    return [int(level) for level in distinct], counts


def _levels_and_base(
    atom: Atom, rule: str, data: Dataset, rows: IntArray
) -> tuple[tuple[int, ...], int | None]:
    observed, counts = _observed_levels(atom, data, rows)
    levels = observed if atom.levels is None else list(atom.levels)
    single = atom.levels is not None and len(levels) == 1
    if not (rule or single):
        rule = data.variables[atom.name].base.replace("none", "n")
    if rule == "n" or (not rule and single):
        return tuple(levels), None
    if rule.isdigit():
        return tuple(sorted({*levels, int(rule)} if atom.levels is None else levels)), int(rule)
    if rule.startswith("#"):
        if not 0 < int(rule[1:]) <= len(observed):
            raise StataError(198, f"{atom.name} has no level number {rule[1:]} to be its base.")
        return tuple(levels), observed[int(rule[1:]) - 1]
    bases = {"": levels[0], "first": observed[0], "last": observed[-1]}
    return tuple(levels), bases.get(rule, observed[counts.argmax()])


def _base_rules(terms: Sequence[Term], data: Dataset, rows: IntArray) -> dict[str, str]:
    """A base that is set anywhere in the varlist holds throughout it, as does that of ``i.g``."""
    rules: dict[str, str] = {}
    atoms = {atom for term in terms for atom in term}
    for atom in (atom for atom in atoms if atom.base):
        if rules.setdefault(atom.label, atom.base) != atom.base:
            raise StataError(198, f"{atom.name}: conflicting base levels.")
    for atom in (atom for atom in atoms if atom.is_factor and atom.levels is None):
        named = {n for other in atoms if other.label == atom.label for n in other.levels or ()}
        if named and not data.variables[atom.name].base:
            lowest = _observed_levels(atom, data, rows)[0][0]
            rules = rules if lowest in named else {atom.label: str(lowest)} | rules
    return rules


def _is_base(cell: Term, bases: Sequence[int | None], model: dict[object, list[Term]]) -> bool:
    """Whether dropping some factors that are at their base leaves a term of the model.

    The constant always counts as one. `cell` is a term with one level for each factor.
    """
    at_base = [i for i, base in enumerate(bases) if cell[i].levels == (base,)]
    for size in range(len(at_base), 0, -1):
        for dropped in combinations(at_base, size):
            rest = tuple(atom for i, atom in enumerate(cell) if i not in dropped)
            level = {atom.label: atom.levels[0] for atom in rest if atom.levels}
            if not rest or any(
                all(atom.levels is None or level[atom.label] in atom.levels for atom in lower)
                for lower in model.get(identity(rest), ())
            ):
                return True
    return False


def _by_identity(terms: Sequence[Term]) -> dict[object, list[Term]]:
    model: dict[object, list[Term]] = {}
    for term in terms:
        model.setdefault(identity(term), []).append(term)
    return model


def doubtful_base(terms: Sequence[Term], data: Dataset, rows: IntArray) -> str:
    """Stata's versions and spellings differ in whether the lowest of named levels is a base."""
    rules, model = _base_rules(terms, data, rows), _by_identity(terms)
    for like in model.values():
        cell, bases, loose = [], list[int | None](), []
        for atom in filter(lambda atom: atom.is_factor, like[0]):
            named = {
                n for term in like for a in term if a.label == atom.label for n in a.levels or ()
            }
            cell.append(replace(atom, levels=(lowest := min(named, default=0),)))
            if free := len(named) > 1 and not (
                atom.label in rules or data.variables[atom.name].base
            ):
                loose.append(f"{lowest}.{atom.label}")
            bases.append(lowest if free or not named else None)
        if loose and _is_base((*cell, *like[0][len(cell) :]), bases, model):
            return (
                f"Several levels are named without a base. {loose[0]} is the base here in "
                "i(numlist), and not in separate terms; Stata's versions may do either. "
                f"Write {loose[0].replace('.', 'bn.', 1)} for no base, or ib#. for one."
            )
    return ""


def expand_terms(terms: Sequence[Term], data: Dataset, rows: IntArray) -> RegressorList:
    rules, model = _base_rules(terms, data, rows), _by_identity(terms)
    expansions, named = [], set[object]()
    columns: list[Coefficient] = []
    for term in terms:
        factors = [atom for atom in term if atom.is_factor]
        settled = [
            _levels_and_base(atom, rules.get(atom.label, ""), data, rows) for atom in factors
        ]
        expansion = Expansion(term, tuple(levels for levels, _ in settled))
        bases, continuous = [base for _, base in settled], term[len(factors) :]
        if len(columns) + expansion.size > MAX_COLUMNS:
            raise UnsupportedError(
                103, f"a model has at most {MAX_COLUMNS:,} columns. Absorb the large factors."
            )
        occupied = Factor(expansion.evaluate(data, rows)[0], expansion.size).totals() > 0
        for levels, has_rows in zip(product(*expansion.levels), occupied, strict=True):
            cell = [replace(atom, levels=(n,)) for atom, n in zip(factors, levels, strict=True)]
            parts = [
                (f"{level}{'b' if level == base else ''}", atom.label)
                for atom, level, base in zip(factors, levels, bases, strict=True)
            ] + [("c", atom.label) for atom in continuous]
            is_base = _is_base((*cell, *continuous), bases, model)
            status: Status = "empty" if not has_rows else "base" if is_base else "estimated"
            # Stata keeps a place for a variable that is named again.
            status = "omitted" if tuple(parts) in named and not factors else status
            named.add(tuple(parts))
            columns.append(Coefficient(tuple(parts), status))
        expansions.append(expansion)
    return RegressorList(tuple(expansions), tuple(columns))
