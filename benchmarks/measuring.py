"""One measurement, in a process of its own that is stopped when it takes too long or too much."""

from __future__ import annotations

import importlib.util
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from benchmarks.designs import DESIGNS


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak: float
    taubar: float
    first: float  # the seconds of the first run


Outcome = Measured | str  # or why there is no measurement


def obstacle(contender: str, name: str) -> str | None:
    design = DESIGNS[name]
    models = {"pyfixest": design.pyfixest, "diff_diff": design.sun_abraham}
    if not models.get(contender, True):
        return "cannot fit it"
    found = fixest_version() if contender == "fixest" else importlib.util.find_spec(contender)
    return None if found else "not installed"


@cache
def fixest_version() -> str:
    """Empty without R, or without its package fixest."""
    if not shutil.which("Rscript"):
        return ""
    command = ["Rscript", "-e", 'cat(format(packageVersion("fixest")))']
    return subprocess.run(command, capture_output=True, text=True).stdout


def _prepared(contender: str, name: str, folder: str) -> list[str]:
    """Save the design's columns in the folder, and give the command that fits them."""
    design = DESIGNS[name]
    for column, values in design.make(design.rows).items():
        if contender == "fixest":
            kind = "float64" if values.dtype.kind == "f" else "int32"
            values.to_numpy(kind).tofile(Path(folder, f"{column}.{kind}"))
        else:
            np.save(Path(folder, f"{column}.npy"), values)
    if contender != "fixest":
        return [sys.executable, "-m", "benchmarks.contenders", contender, name, folder]
    script, family = str(Path(__file__).with_name("fixest.R")), design.options.get("family", "")
    # fereg takes fixest's formulas.
    return ["Rscript", script, folder, design.fereg, design.cluster or "", family or "gaussian"]


def room() -> float:
    """The bytes that a contender may take."""
    return 0.8 * psutil.virtual_memory().available


def measure(contender: str, name: str, limit: float) -> Outcome:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(_prepared(contender, name, folder), stdout=output, stderr=output)
        try:
            if stopped := _watch(process, limit):
                return stopped
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()
        output.seek(0)
        last = (output.read().splitlines() or ["no output"])[-1]
    if process.returncode:
        return "out of memory" if "MemoryError" in last else f"failed: {last[:70]}"
    return Measured(**json.loads(last))


def _watch(process: psutil.Popen, limit: float) -> str | None:
    most, deadline = room(), time.monotonic() + limit
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            if process.memory_info().rss > most:
                return f"stopped at {most / 1e9:.0f} GB"
        if time.monotonic() > deadline:
            return f"stopped at {limit:.0f} s"
        time.sleep(0.1)
    return None
