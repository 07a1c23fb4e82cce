"""Expressions in the coefficients, as ``test``, ``lincom`` and ``nlcom`` read them."""

from __future__ import annotations

import re

import numpy as np

from ate_pct.arrays import FloatArray
from ate_pct.stata.data.values import to_nan
from ate_pct.stata.errors import StataError
from ate_pct.stata.expressions.evaluate import number
from ate_pct.stata.language.syntax import unquoted
from ate_pct.stata.state import State

_NAME = r"(?:\w+\.)*[^\W\d]\w*"
_TOKEN = re.compile(
    r"(?:\[(?P<owner>#?\w+)\])?_(?:b|coef)\s*\[(?P<bracketed>[^\]]*)\]"
    # Stored results, matrix elements, functions' names and numbers stand for themselves.
    r"|(?:[rec]|scalar)\(\s*\w+\s*\)|\w+\s*\[[^\]]*\]|\w+(?=\()"
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
    rf"|(?:\[(?P<equation>#?\w+)\])?(?P<bare>{_NAME}(?:#{_NAME})*)"
)


class Combination:
    """A function of the coefficients at the positions `used`."""

    def __init__(self, text: str, state: State, bare_names: bool) -> None:
        self._state, self.text, self.used = state, text, list[int]()
        estimates = state.last_estimates()

        def place(token: re.Match[str]) -> str:
            name = token["bracketed"] or token["bare"]
            if not name or (token["bare"] in state.scalars and estimates.position(name) is None):
                return token[0]
            if token["bare"] and not bare_names:
                raise StataError(198, f"write the coefficient {name} as _b[{name}].")
            prefix = f"{equation}:" if (equation := token["owner"] or token["equation"]) else ""
            if (at := estimates.locate(prefix + unquoted(name), state.data)) not in self.used:
                self.used.append(at)
            return f"({{{self.used.index(at)}!r}})"

        self._template = _TOKEN.sub(place, text.replace("{", "{{").replace("}", "}}"))

    def __call__(self, coef: FloatArray) -> float:
        value = number(self._template.format(*map(float, coef)), self._state)
        return float(to_nan(np.array(value)))

    def linear(self) -> FloatArray:
        """The combination's weight on every coefficient of the model, and last its constant."""
        size = len(self.used)
        constant = self(np.zeros(size))
        slopes = np.array([self(unit) - constant for unit in np.eye(size)])
        probe = np.sqrt(np.arange(size) + 2.5)
        for point in (probe, -probe):
            room = 1e-9 * (np.abs(slopes) @ probe + abs(constant))
            if not abs(self(point) - slopes @ point - constant) <= room:
                raise StataError(131, f"{self.text.strip()} is not linear. Use `nlcom`.")
        row = np.zeros(len(self._state.last_estimates().coef) + 1)
        row[self.used], row[-1] = slopes, constant
        return row
