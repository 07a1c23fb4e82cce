"""From cluster= and vcov= to a covariance estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from ate_pct.arrays import Factor
from ate_pct.design.options import Options
from ate_pct.design.request import Request
from ate_pct.design.sample import Design
from ate_pct.errors import AtePctError, check_choice
from ate_pct.regression import Classical, Clustered, Covariance, Robust
from ate_pct.regression.leverage import LeverageAdjusted

Coding = Callable[[Sequence[str]], Factor]  # the levels of some columns


_UNCLUSTERED = {
    "hetero": "HC1",
    "robust": "HC1",
    "hc1": "HC1",
    "hc2": "HC2",
    "hc3": "HC3",
    "iid": "iid",
}
_CLUSTERED = {"crv1": "CRV1", "crv2": "CRV2", "crv3": "CRV3"}


def covariance_choice(
    cluster: str | Sequence[str] | None, vcov: str | Mapping[str, str] | None
) -> tuple[tuple[str, ...], str]:
    """The cluster variables, and the estimator's name."""
    clusters = _names(cluster)
    if vcov is None:
        return clusters, "CRV1" if clusters else "HC1"
    if isinstance(vcov, Mapping):
        kinds = [_CLUSTERED.get(str(key).lower()) for key in vcov]
        if len(kinds) != 1 or not kinds[0] or not (named := _names(*vcov.values())):
            raise AtePctError(
                f'vcov={vcov!r} is not supported. Use cluster=, {{"CRV1": "a + b"}}, '
                '{"CRV2": "a"} or {"CRV3": "a"}.'
            )
        if clusters:
            raise AtePctError("Both cluster= and vcov= name clusters. Give them once.")
        return named, kinds[0]
    name = str(vcov).lower()
    if name in _CLUSTERED:
        if not clusters:
            raise AtePctError(f"vcov={vcov!r} needs clusters. Name their column in cluster=.")
        return clusters, _CLUSTERED[name]
    if name not in _UNCLUSTERED:
        check_choice("vcov", vcov, ("hetero", "HC1", "HC2", "HC3", "iid", *_CLUSTERED.values()))
    if clusters:
        raise AtePctError(f"vcov={vcov!r} contradicts cluster=. Remove one of them.")
    return clusters, _UNCLUSTERED[name]


def _names(cluster: object) -> tuple[str, ...]:
    names = () if cluster is None else cluster if isinstance(cluster, list | tuple) else [cluster]
    if not all(isinstance(name, str) for name in names):
        raise AtePctError("cluster= takes a column's name or a list of names, not their values.")
    return tuple(dict.fromkeys(names))


def sandwich_kind(options: Options) -> int:
    """1, 2 or 3, as in HC1 to HC3; 0 for classical errors."""
    return 0 if options.vcov == "iid" else int((options.vcov or "HC1")[-1])


def covariance_of(request: Request, factor: Coding) -> Covariance:
    """Small-sample inference starts from the default, and replaces it after the fit."""
    options, clusters = request.options, tuple(map(factor, request.clusters))
    kind = sandwich_kind(options)
    if options.inference == "small-sample":
        if kind not in (1, 2):
            raise AtePctError(
                f'inference="small-sample" uses CR2 errors, which vcov={options.vcov!r} '
                "contradicts. Remove one of them."
            )
    elif kind > 1:
        return LeverageAdjusted(kind, clusters)
    return Clustered(clusters) if clusters else Robust() if kind else Classical()


def check_needs_no_rows(options: Options) -> None:
    """Refuse the errors that need all rows in one place, which Dask never has."""
    if sandwich_kind(options) > 1 and not options.small_sample:
        raise AtePctError(
            f"vcov={options.vcov!r} needs each cluster's exact leverage, which is not built for "
            "Dask. Use the default errors, or fit in memory."
        )


def counted_classes(design: Design, pattern: Factor) -> Factor | None:
    """The rows' share classes, where their counts must join the sandwich."""
    options = design.request.options
    # Small-sample inference with clustered shares also judges the asymptotic errors.
    if options.shares != "fixed" and options.vcov != "iid":
        return design.layout.share_class.take(pattern.codes)
    return None
