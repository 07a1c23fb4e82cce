"""The data set: named variables, varlists, sorting and groups."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, Factor, IntArray, crossed
from ate_pct.errors import did_you_mean, listing
from ate_pct.stata.data.dates import date_text
from ate_pct.stata.data.formats import general
from ate_pct.stata.data.values import Values, blank, is_missing, is_text, stored_as
from ate_pct.stata.errors import StataError, type_mismatch

NAME = r"[^\W\d]\w*"
OLDER_ORDER = "ate_pct_order"  # the characteristic that lists the variables as Stata 16 has them
_TIES = "depends on the order of rows that tie in a sort, which Stata leaves to chance"
_REMEDY = "Sort by variables that identify the rows, or with the option stable."
_PICKED = f"{_TIES}: rows were picked by place. {_REMEDY}"
_RESERVED = re.compile(
    r"_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_se|_skip"
    r"|str\d+|strL|using|with"
)


def is_name(name: str) -> bool:
    return bool(re.fullmatch(NAME, name)) and len(name) <= 32 and not _RESERVED.fullmatch(name)


def factor_of(values: Values) -> tuple[Factor, Values]:
    """Codes in Stata's sort order, and the value behind each."""
    codes, distinct = pd.factorize(values, sort=True)
    return Factor(codes, len(distinct)), distinct


def first_rows(groups: Factor) -> IntArray:
    return np.unique(groups.codes, return_index=True)[1]


@dataclass(frozen=True)
class Variable:
    """A column. Its values are never changed in place, so copies of a data set can share them."""

    values: Values
    storage: str
    label: str = ""
    value_label: str = ""
    format: str = ""
    omit: str = ""  # the level that `xi` leaves out
    base: str = ""  # as `fvset base` keeps it
    doubt: str = ""  # why Stata may hold other values; a warning for whoever reads them

    @property
    def width(self) -> int:
        return max([1, *(len(text.encode()) for text in set(self.values))])

    @property
    def type_name(self) -> str:
        return f"str{self.width}" if self.storage == "str" else self.storage


@dataclass(frozen=True)
class PanelSetting:
    """What ``xtset`` declared."""

    unit: str = ""
    time: str = ""
    delta: float = 1


@dataclass(frozen=True)
class Groups:
    """Runs of adjacent rows, as ``by`` sees them."""

    names: tuple[str, ...]
    factor: Factor

    @cached_property
    def start(self) -> IntArray:
        return np.searchsorted(self.factor.codes, self.factor.codes)

    @cached_property
    def size(self) -> IntArray:
        return np.bincount(self.factor.codes)[self.factor.codes]


@dataclass
class Dataset:
    rows: int = 0
    variables: dict[str, Variable] = field(default_factory=dict)
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)
    samples: dict[object, BoolArray] = field(default_factory=dict)  # e(sample) of each estimation
    panel: PanelSetting = PanelSetting()
    sorted_by: tuple[str, ...] = ()  # the last sort; `is_sorted` says whether it still holds
    label: str = ""
    file: str = ""
    characteristics: dict[str, str] = field(default_factory=dict)  # those of _dta that we use
    ties: IntArray | None = None  # Stata could put rows with equal codes in any order
    positional: frozenset[str] = frozenset()  # the variables that were made from that order
    changed: bool = False
    abbreviate: bool = True  # the session's `set varabbrev`
    warn: Callable[[str], None] = print  # shows a warning in the session

    def copy(self) -> Dataset:
        return replace(
            self,
            variables=dict(self.variables),
            value_labels=dict(self.value_labels),
            samples=dict(self.samples),
            characteristics=dict(self.characteristics),
        )

    def __getitem__(self, name: str) -> Values:
        if doubt := self.variables[name].doubt:
            self.warn(f"{name} {doubt}")
        return self.variables[name].values

    def numeric(self, name: str) -> Values:
        if is_text(self[name]):
            raise type_mismatch(f"{name} is a string variable; `encode` makes it numeric")
        return self[name]

    def shown(self, name: str, value: float | str) -> str:
        """A value of a variable, by its label if it has one."""
        if isinstance(value, str):
            return value
        labels = self.value_labels.get(self.variables[name].value_label, {})
        with suppress(StataError):  # a date format that we lack
            if text := labels.get(value) or date_text(value, self.variables[name].format):
                return text
        return general(value, 14 if value % 1 == 0 else 9)

    def name_from(self, heading: str, case: str) -> str | None:
        """A variable name made from an imported heading; None if it is invalid or taken."""
        name = re.sub(r"\W", "", heading).lstrip("0123456789")[:32]
        name = {"lower": name.lower(), "upper": name.upper(), "preserve": name}[case]
        return name if is_name(name) and name not in self.variables else None

    def check_new(self, name: str) -> None:
        if not is_name(name):
            raise StataError(
                198, f"{name!r} is an invalid name. Use up to 32 letters, digits and underscores."
            )
        if name in self.variables:
            raise StataError(110, f"variable {name} already defined. Drop it, or use `replace`.")

    def add(self, name: str, values: Values, storage: str, label: str = "") -> None:
        self.check_new(name)
        self.variables[name] = Variable(stored_as(values, storage), storage, label)
        self.changed = True

    def update(self, name: str, **changes: object) -> None:
        self.variables[name] = replace(self.variables[name], **changes)  # type: ignore[arg-type]
        self.changed = True

    def select(self, names: Sequence[str]) -> None:
        """Keep these variables, in this order."""
        self.variables = {name: self.variables[name] for name in names}
        self.changed = bool(names)
        if not names:
            self.rows, self.samples, self.panel, self.ties = 0, {}, PanelSetting(), None

    def take(self, rows: IntArray) -> None:
        """Keep these rows, in this order. Row -1 is a new, empty one."""
        empty = rows < 0

        def taken(values: Values, filler: Values) -> Values:
            return (np.concatenate([values, filler]) if empty.any() else values)[rows]

        self.variables = {
            name: replace(column, values=taken(column.values, blank(1, is_text(column.values))))
            for name, column in self.variables.items()
        }
        self.samples = {key: taken(mask, np.zeros(1, bool)) for key, mask in self.samples.items()}
        if self.ties is not None:
            alone = self.ties.min(initial=0) - empty.cumsum()
            self.ties = np.where(empty, alone, np.pad(self.ties, (0, 1))[rows])
        self.changed |= len(rows) != self.rows
        self.rows = len(rows)

    def lengthen(self, rows: int) -> None:
        """Add empty rows until there are so many."""
        numbers = np.arange(max(rows, self.rows))
        self.take(np.where(numbers < self.rows, numbers, -1))

    def factor(self, names: Sequence[str], rows: IntArray | slice = slice(None)) -> Factor:
        """The groups that these variables form. Without names, all rows are one group."""
        columns = [self[name][rows] for name in names] or [np.zeros(self.rows)[rows]]
        return crossed([factor_of(column)[0] for column in columns])

    def complete(self, names: Sequence[str]) -> BoolArray:
        """The rows on which none of the variables is missing."""
        mask = np.ones(self.rows, bool)
        for name in names:
            mask &= ~is_missing(self[name])
        return mask

    def is_sorted(self, names: Sequence[str]) -> bool:
        return bool(names) and set(names) <= set(self.variables) and self.factor(names).is_sorted

    def sort(self, names: Sequence[str], stable: bool = False) -> None:
        self.arrange(self.factor(names), stable)
        self.sorted_by = tuple(names)

    def arrange(self, keys: Factor, stable: bool = False) -> None:
        """Sort by `keys`. Ties keep their order here; in Stata, only if the data were sorted."""
        if not (stable or keys.is_sorted):
            self.leave_order_open(keys.codes)
        elif self.ties is not None:
            self.ties = crossed([Factor.of(self.ties), keys]).codes
        if keys.levels == self.rows:
            self.ties = None
        self.take(np.argsort(keys.codes, kind="stable"))

    def leave_order_open(self, ties: IntArray) -> None:
        self.ties, self.positional = ties, frozenset()

    def depends_on_order(self, expression: str, span: str = "") -> bool:
        used = set(re.findall(r"sum\(|\w+", expression)) & {"_n", "sum(", *self.positional}
        return self.ties is not None and bool(span or used or re.search(r"\[.*_[nN]", expression))

    def _varies_in_ties(self, name: str, ties: IntArray, chosen: IntArray) -> bool:
        rows = np.isin(ties, chosen)
        values = self.variables[name].values[rows]
        return name not in self.positional and bool(Factor.of(ties[rows]).varies(values).any())

    def check_subscript(self, name: str, rows: IntArray) -> None:
        """Warn if other values of a variable could stand at these rows."""
        if self.ties is not None and self._varies_in_ties(name, self.ties, self.ties[rows]):
            self.warn(f"{name}[] {_TIES}. {_REMEDY}")

    def _at_stake(self, rows: IntArray, within: Factor | None = None) -> list[str]:
        """The variables that could differ in `rows` if tied rows had been sorted another way."""
        if self.ties is None:
            return []
        ties = crossed([Factor.of(self.ties), within]).codes if within else self.ties
        split = np.intersect1d(ties[rows], np.delete(ties, rows))
        return [
            key for key in self.variables if len(split) and self._varies_in_ties(key, ties, split)
        ]

    def doubt_choice(self, rows: IntArray, within: Factor | None = None) -> None:
        """Before only `rows` are kept, mark the variables that depend on the order of ties."""
        for name in self._at_stake(rows, within):
            self.update(name, doubt=_PICKED)

    def check_choice(self, rows: IntArray, varlist: str) -> None:
        """Warn if a statistic of `rows` depends on the order of tied rows."""
        patterns = re.findall(r"[\w*?]+", varlist)
        for name in self._at_stake(rows):
            if any(fnmatchcase(name, pattern) for pattern in patterns):
                self.warn(f"{name} {_PICKED}")

    def find(self, name: str) -> str | None:
        """The variable that has this name, or that it abbreviates."""
        if name in self.variables:
            return name
        matches = [full for full in self.variables if full.startswith(name) and self.abbreviate]
        if len(matches) > 1:
            raise StataError(111, f"{name} is an ambiguous abbreviation of {listing(matches)}.")
        return matches[0] if matches else None

    def not_found(self, name: str) -> StataError:
        hint = did_you_mean(name, self.variables) if self.variables else " No data are in memory."
        return StataError(111, f"variable {name} not found.{hint}")

    def varlist(self, text: str) -> list[str]:
        """Expand abbreviations, wildcards and ranges, in the order of the data."""
        words = re.sub(r"\s*-\s*", "-", text).split()
        return [name for word in words for name in self._expand(word)]

    def varname(self, text: str) -> str:
        names = self.varlist(text)
        if len(names) != 1:
            raise StataError(103 if names else 100, f"one variable is required, not {text!r}.")
        return names[0]

    def older_order(self) -> list[str]:
        listed = [*self.characteristics.get(OLDER_ORDER, "").split(), *self.variables]
        return [name for name in dict.fromkeys(listed) if name in self.variables]

    def _range(self, word: str) -> list[str]:
        first, last = map(self.varname, word.split("-"))
        ours, older = (
            names[names.index(first) : names.index(last) + 1]
            for names in (list(self.variables), self.older_order())
        )
        if not (ours or older):
            raise StataError(111, f"{word}: the variables are out of order.")
        differing = {*ours} ^ {*older}
        if ours and older and differing & {*self.characteristics.get(OLDER_ORDER, "").split()}:
            self.warn(
                f"Whether {word} holds {listing(sorted(differing))} depends on Stata's version, "
                "since `reshape long` ordered the variables. This run follows Stata 19. Name them."
            )
        return ours or older

    def _expand(self, word: str) -> list[str]:
        names = list(self.variables)
        if word == "_all":
            return names
        if "." in word or "#" in word:
            raise StataError(
                101,
                f"{word}: factor-variable and time-series operators are not allowed here. "
                "Generate the variables first.",
            )
        if word.count("-") == 1:
            return self._range(word)
        if re.search(r"[*?~]", word):
            pattern = re.sub(r"\\[*~]", ".*", re.escape(word)).replace(r"\?", ".")
            matches = [name for name in names if re.fullmatch(pattern, name)]
            if "~" in word and len(matches) > 1:
                raise StataError(111, f"{word} is an ambiguous abbreviation.")
        else:
            matches = [found] if (found := self.find(word)) else []
        if not matches:
            raise self.not_found(word)
        return matches
