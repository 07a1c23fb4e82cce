"""The plug-in protocol of maketables.ETable. Values stay in natural units, like coefficients."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ate_pct.description import Describable
from ate_pct.tables.reported import with_rho_c

_VCOV_TYPES: dict[str | None, str] = {
    "iid": "iid",
    **dict.fromkeys(["HC1", "HC2", "HC3"], "hetero"),
    **dict.fromkeys(["CRV1", "CRV2", "CRV3"], "CRV"),
}


class ETableModel:
    @property
    def __maketables_coef_table__(self: Describable) -> pd.DataFrame:
        rows = with_rho_c(self.describe()).estimates
        names = [f"{row.estimand}, {row.label}" if row.label else row.estimand for row in rows]
        numbers = [(e.value, e.se, e.statistic, e.pvalue, e.low, e.high) for e in rows]
        columns = ["b", "se", "t", "p", "ci95l", "ci95u"]
        return pd.DataFrame(numbers, pd.Index(names, name="Coefficient"), columns)

    @property
    def __maketables_depvar__(self: Describable) -> str:
        return self.describe().facts.outcome_name or "Outcome"

    @property
    def __maketables_fixef_string__(self: Describable) -> str | None:
        return "+".join(self.describe().facts.fixed_effects) or None

    @property
    def __maketables_var_labels__(self: Describable) -> dict[str, str]:
        return dict(self.describe().facts.labels.variables)

    @property
    def __maketables_vcov_info__(self: Describable) -> dict[str, Any]:
        facts = self.describe().facts
        kind = _VCOV_TYPES.get(facts.vcov)
        return {"vcov_type": kind, "clustervar": list(facts.clusters) or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self: Describable, key: str) -> Any:
        facts = self.describe().facts
        unclustered = _VCOV_TYPES.get(facts.vcov, facts.covariance)
        return {
            "N": facts.nobs,
            "n_clusters": next(iter(facts.clusters.values()), None),
            "se_type": f"by: {'+'.join(facts.clusters)}" if facts.clusters else unclustered,
        }.get(key)
