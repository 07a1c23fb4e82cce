"""Matching groupvars, groupsize and vcov to a model's coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ate_pct.arrays import FloatArray
from ate_pct.design.request import expand_varlist
from ate_pct.errors import AtePctError, Notes, did_you_mean, listing
from ate_pct.postestimation.labels import is_labelled, labelled_both_ways
from ate_pct.postestimation.model import FittedModel, UsedRows
from ate_pct.postestimation.supplied import as_array, check_symmetric

_BOOLEAN = "[T.True]"  # what patsy appends to the name of a boolean column


@dataclass(frozen=True)
class TreatmentGroups:
    names: list[str]
    ordered: bool  # beyond doubt

    def check_order(self, argument: str, labelled: str) -> None:
        if not self.ordered:
            raise AtePctError(
                "The groups are a set, or stand in one order in the model and in another in the "
                f"data, so it is unclear which {argument} follows. List the groups in full, or "
                f"pass {labelled}."
            )


def select_groups(fit: FittedModel, groupvars: Any, notes: Notes) -> TreatmentGroups:
    if isinstance(groupvars, set | frozenset):  # it has no order for a list of sizes to follow
        groups = select_groups(fit, sorted(groupvars, key=str), notes)
        return TreatmentGroups(groups.names, len(groups.names) == 1)
    single = isinstance(groupvars, str) or not isinstance(groupvars, Iterable)
    spelled = {_spelling(name, fit.names): name for name in fit.names}
    words = [w for item in ([groupvars] if single else groupvars) for w in _words(item, fit)]
    words = [_spelling(word, fit.names) if word in fit.names else word for word in words]
    if not words:
        raise AtePctError("groupvars is empty. Name the dummies of the treatment groups.")
    found = [name for word in words for name in _expand(word, list(spelled), fit)]
    names = [spelled[name] for name in dict.fromkeys(found)]
    if repeated := [name for name in names if fit.names.count(name) > 1]:
        raise AtePctError(f"Several regressors are named {listing(repeated)}. Rename all but one.")

    # Stata expands a varlist in the order of the data, which a model need not keep.
    ordered = True
    if set(found) <= set(fit.data_order):
        in_data = [name for name in fit.data_order if name in spelled]
        try:
            as_stata = list(expand_varlist(words, in_data))
        except AtePctError:
            as_stata = []
        if set(as_stata) != set(found):
            raise AtePctError(
                f"The range in {' '.join(words)!r} covers other columns in the model's order "
                "than in the data's. List the groups in full, or use a wildcard."
            )
        ordered = as_stata == list(dict.fromkeys(found))
    if not set(words) <= set(spelled):
        _check_nameless(fit, names)
    _check_identified(fit, names, notes)
    return TreatmentGroups(names, ordered)


def _spelling(name: str, names: Sequence[str]) -> str:
    short = name.removesuffix(_BOOLEAN)
    return name if short in names else short


def _words(item: Any, fit: FittedModel) -> list[str]:
    if isinstance(item, str):
        return [item] if item in fit.names or item + _BOOLEAN in fit.names else item.split()
    if isinstance(item, Integral) and not isinstance(item, bool):
        if str(item) in fit.names:
            return [str(item)]
        if 0 <= int(item) < len(fit.estimated):
            return [fit.estimated[int(item)]]
    raise AtePctError(
        f"groupvars holds {item!r}. Give names of coefficients, a varlist such as 'gr*', or "
        f"positions from 0 to {len(fit.estimated) - 1}."
    )


def _expand(word: str, names: list[str], fit: FittedModel) -> Sequence[str]:
    try:
        return expand_varlist([word], names)
    except AtePctError:
        raise AtePctError(
            f"The group {word!r} is not in the regression.{did_you_mean(word, names)} "
            f"Its coefficients are {listing(fit.estimated, 12)}.{fit.lost_names}"
        ) from None


def _check_nameless(fit: FittedModel, names: list[str]) -> None:
    if fit.nameless is None or not isinstance(fit.sample, UsedRows):
        return
    in_group = fit.sample.regressors(names).any(axis=1)
    dummy = ((fit.nameless == 0) | (fit.nameless == 1)).all(axis=0)
    if (dummy & ~fit.nameless[in_group].any(axis=0)).any():
        raise AtePctError(
            "The model dropped an absorbed dummy that could be one of the groups, and kept no "
            "name to match a wildcard or range against. Fit it without that column, or list the "
            "groups in full."
        )


def _check_identified(fit: FittedModel, names: list[str], notes: Notes) -> None:
    if omitted := [name for name in names if name not in fit.estimated]:
        raise AtePctError(
            f"The model omitted {listing(omitted)} as collinear, so that effect is not "
            "identified. Take the reference group out of the regression, and any empty group "
            "out of groupvars."
        )
    entangled = fit.entangled(names)
    if entangled is None:
        notes.warn(
            "The model may have collinear regressors, and without its data there is no telling "
            "whether the groups' effects are identified. Fit it so that it keeps its data."
        )
    elif entangled:
        raise AtePctError(
            f"The effect of {listing(entangled)} is not identified: the dummy is empty, or "
            "collinear with other regressors or the fixed effects, so its coefficient is "
            "arbitrary. Take the reference group, or the term that spans it, out of the regression."
        )


def group_sizes(groups: TreatmentGroups, groupsize: Any) -> Any:
    if isinstance(groupsize, pd.DataFrame) and 1 in groupsize.shape:
        groupsize = groupsize.squeeze(axis=int(groupsize.shape[1] == 1))
    if isinstance(groupsize, pd.Series) and is_labelled(groupsize.index):
        groupsize = groupsize.rename(index=str)
    elif isinstance(groupsize, Mapping):
        groupsize = pd.Series({str(name): size for name, size in groupsize.items()})
    else:
        groups.check_order("groupsize", "a dict by name")
        return groupsize
    labels = [n if n in groupsize.index else n.removesuffix(_BOOLEAN) for n in groups.names]
    if not (groupsize.index.is_unique and set(labels) <= set(groupsize.index)):
        raise AtePctError(
            f"The labels of groupsize must name each of {listing(groups.names)} once. Use those "
            "names, or a list in that order."
        )
    return groupsize[labels].tolist()


def group_covariance(fit: FittedModel, groups: TreatmentGroups, vcov: Any) -> FloatArray:
    at = [fit.estimated.index(name) for name in groups.names]
    if vcov is None:
        if fit.cov is None or fit.cov.ndim != 2 or not np.isfinite(fit.cov[np.ix_(at, at)]).all():
            raise AtePctError(
                "The model has no finite covariance for the groups' coefficients. Pass one with "
                "vcov=, or fit the model again with its data and with fewer parameters."
            )
        return fit.cov[np.ix_(at, at)]
    if isinstance(vcov, str | Mapping):
        raise AtePctError(
            f"vcov={vcov!r} is not a matrix. Choose the kind of covariance when you fit the "
            "model, or pass the covariance matrix of its coefficients."
        )
    size, whole = len(at), len(fit.coef)
    vcov = labelled_both_ways(vcov)
    if isinstance(vcov, pd.DataFrame) and any(map(is_labelled, vcov.axes)):
        vcov = vcov.rename(index=str, columns=str)
        if not all(axis.is_unique and set(groups.names) <= set(axis) for axis in vcov.axes):
            raise AtePctError(
                f"The rows and the columns of vcov must name each of {listing(groups.names)} "
                "once. Label them so, or pass a plain array."
            )
        vcov = vcov.loc[groups.names, groups.names]
    else:
        vcov = as_array("vcov", vcov, finite=False)
        if vcov.shape == (whole, whole) and (size < whole or at == sorted(at)):
            vcov = vcov[np.ix_(at, at)]
        elif vcov.shape == (whole, whole):
            raise AtePctError(
                "vcov could follow the order of the model or that of groupvars, which differ. "
                "Pass a DataFrame labelled by coefficient."
            )
        elif np.atleast_2d(vcov).shape == (size, size):
            groups.check_order("vcov", "a DataFrame labelled by coefficient")
        else:
            raise AtePctError(
                f"vcov has shape {vcov.shape}. Pass {whole} x {whole} for all coefficients, "
                f"{size} x {size} for the groups, or a DataFrame labelled by coefficient."
            )
    cov = as_array("vcov", vcov).reshape(size, size)
    check_symmetric("vcov", cov)
    return cov
