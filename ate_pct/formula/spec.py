"""What a formula asks for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from formulaic.formula import SimpleFormula


@dataclass(frozen=True)
class Outcome:
    text: str
    expression: str  # inside the log, where the formula takes one
    logged: bool
    caveat: str | None
    addends: tuple[str, ...] = ()  # the names in log(a + b)


@dataclass(frozen=True)
class Effect:
    treatment: str
    by: tuple[str, ...] = ()
    ref: Any = None
    main: bool = True
    interacted: tuple[str, ...] = ()  # the treatment, if a control is built from it
    covariates: tuple[str, ...] = ()
    instrument: str | None = None
    pooled: bool = False  # plain two-way fixed effects are wanted, even on a rollout
    at_zero: bool = False  # controls may be built from the treatment
    categorical: tuple[str, ...] = ()  # the covariates written as C(name)
    method: str | None = None  # "dr", "reg" or "ipw", in place of one regression


@dataclass(frozen=True)
class Dummies:
    targets: tuple[str, ...]
    pre: tuple[str, ...] = ()
    interacted: tuple[str, ...] = ()  # the targets that a control is built from
    pooled: bool = False
    at_zero: bool = False


@dataclass(frozen=True)
class Onset:
    """A cohort is the first period in which a unit's 0/1 treatment is on."""

    treatment: str
    unit: tuple[str, ...]
    reversal: str | None = None  # "drop" or "keep" a unit's rows once the treatment switches off


@dataclass(frozen=True)
class Staggered:
    cohort: str
    time: str
    ref: tuple[int, ...] | Literal["last"] = (-1,)
    bins: tuple[int, ...] | None = None
    never: tuple[Any, ...] | None = None
    control: str = "never"
    by: tuple[str, ...] = ()
    anticipation: int = 0
    onset: Onset | None = None  # if given, `cohort` names a column that is derived from it
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()  # the covariates written as C(name)
    leads: int = 0  # from a separate regression on the untreated rows
    method: str | None = None  # "dr", "reg" or "ipw", in place of one regression

    @property
    def pools_reference(self) -> bool:
        """Whether every untreated row is the reference, so that no lead has a cell."""
        return self.control == "notyet" and self.method is None


Treatment = Effect | Dummies | Staggered


@dataclass(frozen=True)
class FixedEffect:
    columns: tuple[str, ...]
    intercept: bool = True
    slopes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        slopes = f"[{', '.join(self.slopes)}]" if self.slopes else ""
        return "^".join(self.columns) + (slopes if self.intercept else f"[{slopes}]")


@dataclass(frozen=True)
class Names:
    """The names in the outcome or the controls."""

    columns: tuple[str, ...]  # stand alone, so they can only be columns
    values: tuple[str, ...]  # within an expression: columns, or the caller's constants
    categorical: frozenset[str]  # appear only as C(name)


@dataclass(frozen=True)
class Specification:
    text: str
    outcome: Outcome
    outcome_names: Names
    treatment: Treatment
    controls: SimpleFormula
    control_names: Names
    constant: bool
    fixed_effects: tuple[FixedEffect, ...]
    context: Mapping[str, Any]  # the caller's functions and constants that the formula names
    kept_blank: tuple[str, ...] = ()  # columns whose blanks mark the never treated

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if isinstance(self.treatment, Dummies) else self.treatment.covariates

    @property
    def method(self) -> str | None:
        return None if isinstance(self.treatment, Dummies) else self.treatment.method

    def sources_of(self, role: str) -> tuple[str, ...]:
        """The columns of the "treatment" or the "instrument" that a control may be built from."""
        if role == "treatment":
            return getattr(self.treatment, "interacted", ())
        read = (*self.control_names.columns, *self.control_names.values)
        return tuple(name for name in read if name == self.instrument)

    @property
    def instrument(self) -> str | None:
        return self.treatment.instrument if isinstance(self.treatment, Effect) else None
