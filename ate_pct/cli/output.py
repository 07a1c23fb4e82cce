"""Where the results go. All of it is checked before the fit starts."""

from __future__ import annotations

import io
import os
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ate_pct.cli import presentation, reports
from ate_pct.cli.analysis import Analysis, Findings
from ate_pct.cli.arguments import FORMATS, UsageError, in_flags
from ate_pct.cli.console import Remarks, emit
from ate_pct.description import Description, describe_dropped
from ate_pct.files import is_stream, write_file
from ate_pct.results.aggregate import Aggregate
from ate_pct.results.result import Result

_BINARY = ("docx", "xlsx")
_REPORTS = {"text": reports.as_text, "json": reports.as_json, "csv": reports.as_csv}
_ENDINGS = {
    **{f".{name}": name for name in FORMATS},
    **dict.fromkeys(["", ".txt", ".log", ".out"], "text"),
    ".htm": "html",
}
_IMAGES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


def destination(flag: str, name: str | None, taken: Mapping[str, str | Path]) -> Path | None:
    """A path that can be written without harm to the `taken` ones, which are keyed by role."""
    if name is None:
        return None
    path = Path(os.path.expanduser(name))
    real = Path(os.path.realpath(path))
    for role, other in taken.items():
        other = os.path.realpath(os.path.expanduser(other))
        linked = os.path.exists(other) and real.exists() and real.samefile(other)
        if linked or real == Path(other):
            raise UsageError(f"{flag} {name} would overwrite {role}. Choose another name.")
        if real.is_relative_to(other):
            raise UsageError(f"{flag} {name} lies inside {role}. Choose another folder.")
    if path.is_dir() or name.endswith(("/", os.sep)):
        raise UsageError(f"{flag} {name!r} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise UsageError(f"{flag} {name}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not os.access(path, os.W_OK):
        raise UsageError(f"{flag} {name} may not be written. Check its permissions.")
    # Even a file that exists is first drafted beside itself.
    if not is_stream(path) and not os.access(real.parent, os.W_OK):
        raise UsageError(
            f"{flag} {name} may not be written. Check the permissions of {real.parent}."
        )
    return path


@dataclass(frozen=True)
class _InFlags:
    """A result whose remarks name flags. Labels and formulas are the user's, and stay."""

    result: Any

    def describe(self, alpha: float = 0.05, joint: bool = False) -> Description:
        said = self.result.describe(alpha, joint)
        opinion = in_flags(said.second_opinion)
        return replace(said, doubt=in_flags(said.doubt), second_opinion=opinion)

    def under_normality(self, r: Any, **options: Any) -> _InFlags:
        return _InFlags(self.result.under_normality(r, **options))

    def bounds(self) -> Any:
        return self.result.bounds()


class Output:
    def __init__(self, arguments: Namespace, formula: str, inputs: Mapping[str, str | Path]):
        self._arguments = arguments
        self._alpha = round(1 - (arguments.level or 95) / 100, 12)
        name = None if arguments.output == "-" else arguments.output
        self._file = file = destination("--output", name, inputs)
        taken = {**inputs, "the --output file": file} if file else inputs
        self._image = destination("--plot", arguments.plot, taken)
        self.format = _format(arguments.format, file)
        self._analysis = Analysis(arguments, formula)
        self._check_flags()

    def _check_flags(self) -> None:
        """A flag that would do nothing is an error."""
        arguments = self._arguments
        if self._image and self._image.suffix.lower() not in _IMAGES:
            raise UsageError(f"--plot {self._image} must end in one of: {', '.join(_IMAGES)}.")
        if arguments.plot_kind and not self._image:
            raise UsageError("--plot-kind needs a file to draw in. Add --plot FILE.")
        if arguments.joint and not self._analysis.by:
            raise UsageError("--joint covers the levels of a grouping. Add --by.")
        if arguments.test and self.format not in ("text", "json"):
            raise UsageError("--test is reported in text and JSON. Use one of those formats.")
        presentation.check_flags(arguments, self.format)

    def deliver(self, result: Result, remarks: Remarks) -> None:
        found = self._analysis.run(result)
        if self._arguments.label:
            described = [each.describe() for each in (found.result, *found.aggregates)]
            presentation.check_labels(self._arguments, described)
        result, aggregates, content = found.result, found.aggregates, self._report(found)
        dropped = [f"Dropped rows: {describe_dropped(result.dropped)}."] if result.dropped else []
        remarks.notes([*dropped, *result.notes])
        if self._file:
            write_file(self._file, content)
        else:
            assert isinstance(content, str)
            emit(content, document=self.format != "text")
        if self._image:
            write_file(self._image, self._figure(result, aggregates, self._image.suffix[1:]))

    def _report(self, found: Findings) -> str | bytes:
        arguments = self._arguments
        results = list(map(_InFlags, [found.result, *found.aggregates]))
        if self.format in _REPORTS:
            levels = [each.describe(self._alpha, arguments.joint) for each in results[1:]]
            totals = [_InFlags(each).describe(self._alpha) for each in found.totals]
            return _REPORTS[self.format](found, results[0].describe(self._alpha), totals, levels)
        return presentation.rendered_table(arguments, results, self.format, self._alpha)

    def _figure(self, result: Result, aggregates: list[Aggregate], ending: str) -> bytes:
        import matplotlib.pyplot as plt

        from ate_pct.plots import plot_aggregate, plot_result

        plt.switch_backend("agg")
        kind, alpha = self._arguments.plot_kind, self._alpha
        of_levels = bool(aggregates) and not kind
        keywords = presentation.figure_keywords(self._arguments, of_levels)
        if of_levels:
            joint = self._arguments.joint
            plot_aggregate(_InFlags(aggregates[0]), alpha=alpha, joint=joint, **keywords)
        else:
            plot_result(_InFlags(result), kind=kind or "cells", alpha=alpha, **keywords)
        image = io.BytesIO()
        plt.savefig(image, format=ending.lower(), dpi=200)
        plt.close()
        return image.getvalue()


def _format(chosen: str | None, file: Path | None) -> str:
    if file is None:
        if chosen in _BINARY:
            raise UsageError(f"--format {chosen} cannot be printed. Add --output FILE.{chosen}.")
        return chosen or "text"
    implied = _ENDINGS.get(file.suffix.lower())
    if chosen and implied in _BINARY and implied != chosen:
        raise UsageError(f"--format {chosen} contradicts --output {file}. Change one of them.")
    if not (settled := chosen or implied):
        raise UsageError(
            f"The ending of --output {file} names no format. Add --format, with one of: "
            f"{', '.join(FORMATS)}."
        )
    return settled
