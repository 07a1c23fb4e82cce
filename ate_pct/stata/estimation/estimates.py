"""The results of one estimation command."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.checks.outcome import OutcomeFacts
from ate_pct.errors import did_you_mean, listing
from ate_pct.stata.data.dataset import Dataset
from ate_pct.stata.data.values import from_nan
from ate_pct.stata.errors import StataError, unsupported
from ate_pct.stata.estimation.design import CONSTANT, Coefficient, RegressorList
from ate_pct.stata.estimation.request import Estimator
from ate_pct.stata.language.syntax import Line
from ate_pct.stata.matrix import Matrix, Stored, name_parts, plain_name

# Stata stores these after one of the commands or another. Where we do not, asking is an error
# rather than a missing value.
_STORED_BY_STATA = re.compile(
    r"(N|df|r2|F|ll|sigma|g|tss|rss|mss|rmse|rank|T|p|k)(_\w+)?|rho|corr|ic|Tbar|Tcon|sumweights"
    r"|V_modelbased|beta|dof_table|num_(singletons|separated)|absvars?|extended_absvars|indepvars"
    r"|predict|estat_cmd|margins(not)?ok|footnote|title\d|version|dofmethod|model|clustvar\d"
    r"|(j|sargan|id|ar|arf|archi2|sstat|estat|cstat)(p|df)?|(id|wid)stat|cdf|rkf|first|r2[uc]"
    r"|insts1?|(ex|in)exog1?|exogr|endog|kappa|iterations|chi2p?|chi2type|deviance|gradient|S|W"
    r"|dw(_0)?|theta|thta_\w+|sigma|bf|VCEf|n\d|tvar|[ot]model|tlevels|treated|control|rules|mns"
    r"|Fp|Fdf\d|(exexog|inexog|endog)_ct|rank(xx|zz|S|V)|yyc?|s?dofminus|converged|small|method"
    r"|rc|ui|ar(chi2)?df(_r)?|cd|dof\d|cons|partial(_ct|cons)|estimator|constant|exog|vce|cmdline"
    r"|ic2|separation|drop_singletons|report_constant|rhotype|tranmeth|tol|opt|technique|crittype"
    r"|e?collin|dups|c[cd]ev|cond(xx|zz)"
)
# Where we have not stored one of these, neither would Stata.
_ABSENT = r"N_clust\d*|df_r|chi2"
_ABSENT_BY_FAMILY = {
    **dict.fromkeys(("poisson", "binary"), "F|r2|r2_a|r2_w(ithin)?|rho"),
    **dict.fromkeys(("linear", "serial"), "r2_p"),
    "instrumented": "F|r2_p",
    "random": "F|r2|r2_a|r2_p",
}


@dataclass(frozen=True)
class Estimand:
    """A row of the table of ``ate_pct``."""

    name: str
    value: float
    error: float


@dataclass(eq=False)
class StoredEstimates:
    design: RegressorList
    columns: tuple[Coefficient, ...]  # the design's, and then the constant if it is reported
    coef: FloatArray
    cov: FloatArray
    results: dict[str, Stored]
    request: Estimator
    line: Line
    entangled: frozenset[int] = frozenset()  # the columns that take part in a dependence
    doubts: tuple[FloatArray, ...] = ()  # dependences in which Stata may omit another column
    cautioned: set[str] = field(default_factory=set)
    evidence: OutcomeFacts | None = None
    separated: int = 0  # rows that left a Poisson sample
    title: str = ""  # given when it was stored
    estimands: tuple[Estimand, ...] = ()  # for tables: those of `latest` when it was stored
    latest: tuple[Estimand, ...] = ()  # of the last ``ate_pct``
    tested: list[tuple[str, FloatArray]] = field(default_factory=list)  # by the last ``test``

    @classmethod
    def of(
        cls,
        columns: Sequence[Coefficient],
        coef: FloatArray,
        cov: FloatArray,
        results: dict[str, Stored],
        request: Estimator,
        line: Line,
    ) -> StoredEstimates:
        """Make estimates that are not regression coefficients, as ``nlcom`` posts them."""
        return cls(RegressorList((), ()), tuple(columns), coef, cov, results, request, line)

    def __post_init__(self) -> None:
        if names := self.names:
            b, cov = Matrix.of(self.coef, ("y1",), names), Matrix(from_nan(self.cov), names, names)
            self.results |= {"b": b, "V": cov}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{each.equation}:{each.name}".lstrip(":") for each in self.columns)

    @property
    def nobs(self) -> int:
        return int(np.array(self.results["N"]))

    @property
    def slopes(self) -> int:
        return sum(each.status == "estimated" and each.name != "_cons" for each in self.columns)

    @property
    def df(self) -> float:
        """The degrees of freedom of t and F; infinite for a model that has z and chi-squared."""
        found = self.results.get("df_r")
        return found if isinstance(found, float) else np.inf

    @property
    def errors(self) -> FloatArray:
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @cached_property
    def _parts(self) -> list[list[tuple[str, ...]]]:
        return [name_parts(column.name) for column in self.columns]

    def result(self, name: str) -> Stored | None:
        absent = re.fullmatch(f"{_ABSENT}|{_ABSENT_BY_FAMILY[self.request.family]}", name)
        stata_might = _STORED_BY_STATA.fullmatch(name) and not absent
        if name not in self.results and stata_might and self.columns:
            raise unsupported(f"e({name}) after this model", self.results, 111)
        return self.results.get(name)

    def caution(self, what: str, matters: Callable[[FloatArray], object]) -> str:
        """A warning, given once, if `what` depends on which collinear column is omitted.

        `matters` says whether a given linear dependence among the columns affects `what`.
        """
        doubts = list(filter(matters, self.doubts))
        if not doubts or what in self.cautioned:
            return ""
        self.cautioned.add(what)
        columns = [c for c in compress(self.columns, np.any(doubts, axis=0)) if c != CONSTANT]
        gone = [plain_name(each.name) for each in columns if each.status == "omitted"]
        if any(each.status == "base" for each in columns):
            return (
                f"{what} depends on the base of an interaction that precedes its main effect. "
                "Stata may omit the main effect instead. Put the main effect first, or use ##."
            )
        return (
            f"{what} depends on which of {listing(plain_name(each.name) for each in columns)} "
            f"is omitted. Here that is {listing(gone)}, but Stata may choose otherwise. "
            "To fix the choice, leave it out of the regression."
        )

    def position(self, name: str) -> int | None:
        """Where a coefficient stands, or None. The name may start with its equation."""
        equation, _, bare = name.replace(" ", "").rpartition(":")
        wanted, main = name_parts(bare), equation in ("", "#1", self.request.outcome.label)
        for at, (parts, column) in enumerate(zip(self._parts, self.columns, strict=True)):
            if parts == wanted and (
                not column.is_auxiliary if main else equation == column.equation
            ):
                return at
        return None

    def locate(self, name: str, data: Dataset) -> int:
        """Where a coefficient stands, allowing abbreviations that are unique in the model.

        A variable's full name is never an abbreviation: x1 does not mean x10 if x1 exists.
        """
        if (at := self.position(name)) is None:
            used = {part[0] for parts in self._parts for part in parts} | {*re.split(r"\W", name)}
            data = replace(data, variables={k: v for k, v in data.variables.items() if k in used})
            at = self.position(re.sub(r"\w+(?=\s*(#|$))", lambda m: data.find(m[0]) or m[0], name))
        if at is None:
            known = [column.key for column in self.columns]
            raise StataError(111, f"[{name}] not found.{did_you_mean(name, known)}")
        return at
