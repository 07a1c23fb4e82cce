"""The keyword arguments of a fit, checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ate_pct.choices import CHOICES
from ate_pct.design.subset import Subset
from ate_pct.errors import AtePctError, Notes, check_choice
from ate_pct.formula.spec import Dummies, Effect, Specification


def default_shares(inference: str, spec: Specification | None = None) -> str:
    """Asymptotic errors are Stata's, or with method= those of R's did."""
    return "iid" if inference == "asymptotic" and not (spec and spec.method) else "clustered"


@dataclass(frozen=True)
class Options:
    clusters: tuple[str, ...] = ()
    # As `covariance_choice` names it. None leaves the clusters to the design: a panel's units.
    vcov: str | None = "HC1"
    shares: str = "iid"
    target: str = "treated"
    weights: str | None = None
    weights_type: str = "aweights"
    nonpositive: str = "raise"
    singletons: str = "drop"
    engine: str = "auto"
    inference: str = "asymptotic"
    subset: Subset | None = None
    family: str = "gaussian"
    offset: str | None = None
    exposure: str | None = None
    weight_exponent: int = 0  # weights are divided by this power of two, which loses no digit

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            check_choice(option, getattr(self, option), choices)
        if self.weights is not None and not isinstance(self.weights, str):
            raise AtePctError("weights= takes a column's name. Store the weights as a column.")
        if self.weights is None and self.weights_type != "aweights":
            raise AtePctError(
                f"weights_type={self.weights_type!r} has no weights to describe. Name their "
                "column in weights=."
            )
        if self.weights_type == "pweights" and self.vcov == "iid":
            raise AtePctError(
                'Sampling weights (pweights) need robust or clustered errors. Remove vcov="iid".'
            )
        for option, scale in (("offset", "logs"), ("exposure", "levels")):
            column = getattr(self, option)
            if column is not None and not (self.poisson and isinstance(column, str)):
                raise AtePctError(
                    f"{option}= takes the name of a column in {scale}, and goes with "
                    'family="poisson". In a linear model, divide the outcome by the exposure '
                    "inside log()."
                )
        if self.offset is not None and self.exposure is not None:
            raise AtePctError("offset= is the log of exposure=. Give one of them.")

    @property
    def poisson(self) -> bool:
        return self.family == "poisson"

    @property
    def frequency(self) -> bool:
        return self.weights_type == "fweights"

    @property
    def small_sample(self) -> bool:
        return self.inference == "small-sample"

    def in_effect(self, spec: Specification, notes: Notes) -> Options:
        """Says which options this model gives nothing to do."""
        if self.nonpositive == "drop" and not spec.outcome.logged:
            notes.add(
                f'nonpositive="drop" applies under log(). {spec.outcome.text} is used as it is, '
                "with any zeros and negative values."
            )
        if self.singletons == "keep" and not spec.fixed_effects:
            notes.add('singletons="keep" has no effect: the formula absorbs no fixed effects.')
        term = spec.treatment
        chosen = self.shares != default_shares(self.inference, spec)
        if chosen and _is_one_cell(spec):
            notes.add(f'shares="{self.shares}" has no effect: a single cell\'s share is 1.')
        elif chosen and self.shares == "clustered" and spec.instrument and self.vcov != "iid":
            notes.add('shares="clustered" has no effect: compliers\' shares are so by default.')
        absorbed = (set(each.columns) for each in spec.fixed_effects if each.intercept)
        plain = isinstance(term, Effect) and not (term.main or term.covariates)
        if plain and any(set(getattr(term, "by", ())) <= each for each in absorbed):
            notes.add("main=False has no effect: the fixed effects hold the subgroups' intercepts.")
        if self.shares == "clustered" and self.vcov == "iid":
            notes.warn(
                'shares="clustered" needs robust or clustered errors, so under vcov="iid" the '
                "shares are treated as iid. Remove one of the two options."
            )
            return replace(self, shares="iid")
        return self


def _is_one_cell(spec: Specification) -> bool:
    """Whether there is one cell, and no covariates, whose means would vary as shares do."""
    term = spec.treatment
    if isinstance(term, Dummies):
        return len(term.targets) == 1 and term.targets[0].isidentifier()
    return isinstance(term, Effect) and not (term.by or term.covariates) and term.ref is None
