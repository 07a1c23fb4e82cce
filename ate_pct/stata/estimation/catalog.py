"""The models that a session keeps by name."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from fnmatch import filter as matching
from pathlib import Path

from ate_pct.stata.data.dataset import is_name
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.estimation.estimates import StoredEstimates
from ate_pct.stata.state import State
from ate_pct.tables.models import ModelColumn


@dataclass
class ModelCatalog:
    """Stores, finds and lists the models of ``State.stored_estimates``.

    The name "." stands for the active model. A stored None stands for the results of a command
    that failed or was passed over.
    """

    listed: list[str] = field(default_factory=list)  # the names that eststo stored
    count: int = 0  # how often eststo has stored since its list was empty
    held: list[str] = field(default_factory=list)  # the names in order of storing and restoring
    written: set[Path] = field(default_factory=set)  # the files that tables were written to
    # The columns that outreg2 has put in each file so far.
    appended: dict[Path, list[tuple[str, ModelColumn]]] = field(default_factory=dict)

    @classmethod
    def of(cls, state: State) -> ModelCatalog:
        catalog: ModelCatalog = vars(state).setdefault("catalog", cls())
        return catalog

    def is_withheld(self, state: State, name: str) -> bool:
        if name == ".":
            return state.estimates is None and bool(state.e_withheld_by)
        return state.stored_estimates[name] is None

    def model(self, state: State, name: str) -> StoredEstimates:
        model = state.last_estimates() if name == "." else state.stored_estimates[name]
        if model is None:
            raise UnsupportedError(111, f"the command behind {name} failed or was passed over.")
        return model

    def shown(self, state: State, name: str) -> StoredEstimates:
        """A model as tables show it. The active one gets the estimands of the last ``ate_pct``."""
        model = self.model(state, name)
        return replace(model, estimands=model.latest) if name == "." else model

    def names(self, state: State, patterns: str) -> list[str]:
        names = []
        for pattern in ["*"] if patterns.strip() == "_all" else patterns.split():
            found = ["."] if pattern == "." else matching(state.stored_estimates, pattern)
            if not found and pattern != "*":
                raise StataError(111, f"estimation result {pattern} not found.")
            names += found
        return names

    def by_eststo(self, state: State) -> list[str]:
        return [name for name in self.listed if name in state.stored_estimates]

    def drop(self, state: State, names: list[str]) -> None:
        self.listed = [name for name in self.listed if name not in names]
        for name in names:
            state.stored_estimates.pop(name, None)

    def store(self, state: State, name: str, title: str) -> None:
        """The copy becomes the active model, so that ``estadd`` reaches it and no earlier one."""
        if not is_name(name):
            raise StataError(7, f"{name!r} is an invalid name for estimation results.")
        if self.is_withheld(state, "."):
            state.stored_estimates[name] = None
            return
        old = state.last_estimates()
        new = replace(
            old, results=dict(old.results), estimands=old.latest, title=title or old.title
        )
        for data in filter(None, [state.data, state.frame.preserved]):
            if old in data.samples:
                data.samples[new] = data.samples[old]
        state.estimates = state.stored_estimates[name] = new
        self.held.append(name)
