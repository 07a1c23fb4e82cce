"""The package's modules, and its folders, import each other one way only."""

import ast
from collections import Counter, defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "ate_pct").rglob("*.py")
}


@cache
def tree(module):
    return ast.parse(PATHS[module].read_text("utf-8"))


@cache
def imports(module):
    return list(_imports(module))


def _imports(module):
    """With those inside functions, and those for type checking only."""
    for node in ast.walk(tree(module)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in PATHS)
        elif isinstance(node, ast.ImportFrom) and node.module in PATHS:
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in PATHS else node.module


def folder(module):
    return ".".join(module.split(".")[:2])


@pytest.mark.parametrize("unit", [str, folder], ids=["modules", "folders"])
def test_there_is_no_import_circle(unit):
    graph = defaultdict(set)
    for module in PATHS:
        graph[unit(module)] |= set(map(unit, imports(module))) - {unit(module)}
    assert unit("ate_pct.fitting") in graph["ate_pct"]
    assert set(TopologicalSorter(graph).static_order()) == set(map(unit, PATHS))


@pytest.mark.parametrize("reader", ["ate_pct.tables", "ate_pct.plots"])
def test_tables_and_plots_know_results_only_by_their_description(reader):
    used = {folder(name) for m in PATHS if folder(m) == reader for name in imports(m)}
    assert "ate_pct.description" in used
    assert not used & {"ate_pct.results", "ate_pct.design", "ate_pct.regression"}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for each in PATHS for node in tree(each).body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
