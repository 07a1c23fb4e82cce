"""The package and the command start without loading what they do not need."""

import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import ate_pct as ap

OPTIONAL = {"pyfixest", "matplotlib", "dask", "statsmodels", "linearmodels", "maketables"}

INTERRUPTED = """
import runpy, signal, sys

class Interrupt:
    def find_spec(self, name, *_):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupt())
sys.argv[1:] = ["demo"]
runpy.run_module({package!r}, None, "__main__")
"""


def python(*arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)


def libraries_loaded(*arguments):
    run = python("-X", "importtime", *arguments)
    assert run.returncode == 0, run.stderr
    return {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_the_help_and_the_version_need_neither_numpy_nor_pandas(flag):
    loaded = libraries_loaded("-m", "ate_pct", flag)
    assert "ate_pct" in loaded
    assert not loaded & {"numpy", "pandas", "scipy", "pyarrow"}


def test_the_public_names_load_no_library_that_only_some_calls_need():
    names = ", ".join(name for name in ap.__all__ if name != "plot")  # `plot` always draws
    loaded = libraries_loaded("-c", f"from ate_pct import {names}")
    assert "pandas" in loaded
    assert not loaded & OPTIONAL


@pytest.mark.parametrize("package", ["ate_pct", "replication"])
def test_an_interrupted_start_shows_no_traceback(package):
    run = python("-c", INTERRUPTED.format(package=package))
    assert (run.returncode, run.stdout, run.stderr) == (130, "", "ate-pct: interrupted\n")


def test_every_public_name_is_listed_and_is_what_it_says():
    for name in ap.__all__:
        assert name in dir(ap)
        assert getattr(ap, name).__name__.removeprefix("ate_pct.") == name
    assert callable(ap.ate_pct)
    assert not hasattr(ap, "fits")


def test_no_module_is_named_like_a_public_function():
    """Importing such a module would put it in the function's place."""
    modules = {module.name for module in pkgutil.iter_modules(ap.__path__)}
    assert modules & set(ap.__all__) == {"datasets", "simulate"}
