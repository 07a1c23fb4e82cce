"""What cannot be computed exactly one partition at a time."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
from formulaic.parser.types import Factor

from ate_pct.design.request import Request
from ate_pct.errors import AtePctError
from ate_pct.formula.text import FUNCTIONS, evaluate, parse_python
from ate_pct.regression.leverage.moments import LARGE_EFFECT

# A grouping with more levels than this is never listed on the client or held as columns.
MAX_LEVELS = LARGE_EFFECT

_ROW_WISE = (FUNCTIONS["I"], np.where, np.clip, abs)


def refusal(what: str, remedy: str) -> AtePctError:
    return AtePctError(f"{what}, which cannot be done exactly on Dask. {remedy}, or fit in memory.")


def check_request(request: Request) -> None:
    spec = request.spec
    if request.options.engine == "pyfixest":
        raise refusal("engine='pyfixest' needs all rows at once", "Leave engine= out")
    if len(request.clusters) > 1:
        raise refusal("The call asks for multiway clustering", "Cluster on one variable")
    factors = [factor for term in spec.controls for factor in term.factors]
    controls = [f.expr for f in factors if f.eval_method is Factor.EvalMethod.PYTHON]
    namespace = {k: v for k, v in spec.context.items() if k not in request.columns}
    for code in (spec.outcome.expression, *controls):
        match tree := parse_python(code):
            case ast.Call(ast.Name("C"), [ast.Name(name), *_]):
                row_wise = name in spec.control_names.categorical
            case _:
                row_wise = all(_row_wise(node, namespace) for node in ast.walk(tree))
        if not row_wise:
            raise refusal(
                f"{code} is a stateful transform, or may depend on other rows than its own",
                "Store it as a column first",
            )


def _row_wise(node: ast.AST, namespace: dict[str, Any]) -> bool:
    match node:
        case ast.Call(function):
            try:
                called = evaluate(function, namespace)
            except (NameError, AttributeError):  # a method of a column
                return False
            return (isinstance(called, np.ufunc) and not called.signature) or called in _ROW_WISE
        case ast.Attribute(ast.Name(name)):
            return name == "np" or name in namespace
        case ast.Name(name) if name in namespace:
            return not hasattr(namespace[name], "__len__") or isinstance(namespace[name], str)
    plain = ast.Name | ast.Constant | ast.BinOp | ast.UnaryOp | ast.Compare
    return isinstance(node, plain) or not isinstance(node, ast.expr | ast.MatMult)
