"""Every coefficient of a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ate_pct.arrays import BoolArray, FloatArray
from ate_pct.design.build import subgroup_intercepts
from ate_pct.design.sample import Design
from ate_pct.estimands.inference import Pivot, Sampling
from ate_pct.regression import Solution

OwnDf = Callable[[BoolArray], FloatArray]  # of the coefficients that are shown


@dataclass(frozen=True)
class RegressionTable:
    names: pd.Index
    shown: BoolArray
    coef: FloatArray
    se: FloatArray
    df: int | OwnDf

    @classmethod
    def of(cls, design: Design, solution: Solution, own_df: OwnDf | None) -> RegressionTable:
        layout = design.layout
        intercepts = subgroup_intercepts(layout, design.request).levels
        subgroups = layout.subgroup_names[len(layout.subgroup_names) - intercepts :]
        blocks = {"subgroups": subgroups, "controls": design.control_names, "cells": layout.names}
        blocks |= design.slope_names
        names = [*(name for block in solution.columns for name in blocks[block]), "Intercept"]
        shown = ~solution.omitted
        shown[-1] &= not design.request.spec.fixed_effects
        coef, se = solution.coef[shown], np.sqrt(solution.cov.diagonal())[shown]
        return cls(
            pd.Index(names, name="Coefficient")[shown], shown, coef, se, own_df or solution.df_resid
        )

    def frame(self) -> pd.DataFrame:
        own = {}
        if callable(self.df):
            own["df"] = df = self.df(self.shown)
        else:
            df = np.full(len(self.coef), self.df)
        sampling = Sampling(
            self.coef, self.se, Pivot(self.coef, self.se, df, np.zeros(len(df), bool))
        )
        numbers = (self.coef, self.se, *sampling.test(), *sampling.interval(0.05).T)
        names = ("Estimate", "Std. Error", "t value", "Pr(>|t|)", "2.5%", "97.5%")
        columns = dict(zip(names, numbers, strict=True)) | own
        return pd.DataFrame(columns, self.names.copy(), copy=True)
