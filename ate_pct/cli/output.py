"""Where the results go. All of it is checked before the fit starts."""

from __future__ import annotations

import io
import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ate_pct.cli import presentation, reports
from ate_pct.cli.analysis import Analysis, Findings
from ate_pct.cli.arguments import UsageError, flag, in_flags
from ate_pct.cli.console import Remarks, emit
from ate_pct.cli.flags import FORMATS
from ate_pct.description import Description, describe_dropped
from ate_pct.files import is_stream, write_file
from ate_pct.results.outcomes import Results
from ate_pct.results.result import Result

_BINARY = ("docx", "xlsx")
_REPORTS = {"text": reports.as_text, "json": reports.as_json, "csv": reports.as_csv}
_ENDINGS = {
    **{f".{name}": name for name in FORMATS},
    **dict.fromkeys(["", ".txt", ".log", ".out"], "text"),
    ".htm": "html",
}
_IMAGES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


def destination(option: str, name: str | None, taken: Mapping[str, str | Path]) -> Path | None:
    """A path that can be written without harm to the `taken` ones, which are keyed by role."""
    if name is None:
        return None
    path = Path(os.path.expanduser(name))
    real = Path(os.path.realpath(path))
    for role, other in taken.items():
        other = os.path.realpath(os.path.expanduser(other))
        linked = os.path.exists(other) and real.exists() and real.samefile(other)
        if linked or real == Path(other):
            raise UsageError(f"{option} {name} would overwrite {role}. Choose another name.")
        if real.is_relative_to(other):
            raise UsageError(f"{option} {name} lies inside {role}. Choose another folder.")
    if path.is_dir() or name.endswith(("/", os.sep)):
        raise UsageError(f"{option} {name!r} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise UsageError(f"{option} {name}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not os.access(path, os.W_OK):
        raise UsageError(f"{option} {name} may not be written. Check its permissions.")
    # Even a file that exists is first drafted beside itself.
    if not is_stream(path) and not os.access(real.parent, os.W_OK):
        raise UsageError(
            f"{option} {name} may not be written. Check the permissions of {real.parent}."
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
        analysis, kind = self._analysis, arguments.plot_kind
        for name in ("plot_kind", "plot_footnote"):
            if getattr(arguments, name) and not self._image:
                raise UsageError(f"{flag(name)} needs a file to draw in. Add --plot FILE.")
        if kind == "pretrends" and not analysis.has_pretrends:
            raise UsageError(
                "--plot-kind pretrends needs --pretrend-relative or --pretrend-smooth."
            )
        if self._image and analysis.several and self._kind() not in ("levels", "pretrends"):
            raise UsageError(
                "Several outcomes share a figure by level. Add --by, --contrast or an analysis of "
                "pre-trends, or draw the cells of one outcome at a time."
            )
        if arguments.joint and not (analysis.by or arguments.contrast):
            raise UsageError("--joint covers the levels of a grouping. Add --by.")
        if arguments.test and self.format not in ("text", "json"):
            raise UsageError(
                "--test is reported in text and JSON. Use one of those formats, or for a table's "
                "row of p-values, --stat."
            )
        draws_levels = bool(self._image) and self._kind() == "levels"
        presentation.check_flags(arguments, self.format, draws_levels)

    def _kind(self) -> str:
        """The kind of figure to draw."""
        if self._arguments.plot_kind:
            return str(self._arguments.plot_kind)
        if self._analysis.by or self._arguments.contrast:
            return "levels"
        return "pretrends" if self._analysis.has_pretrends else "cells"

    def deliver(self, fitted: Result | Results, remarks: Remarks) -> None:
        findings = self._analysis.run(fitted)
        if self._arguments.label:
            results = [each for f in findings.values() for each in (f.result, *f.by_level)]
            presentation.check_labels(self._arguments, [each.describe() for each in results])
        content = self._content(list(findings.values()))
        for outcome, found in findings.items():
            whose = f" for {outcome}" if len(findings) > 1 else ""
            if dropped := describe_dropped(found.result.dropped):
                remarks.notes([f"Dropped rows{whose}: {dropped}."])
            remarks.notes(note for each in (found.result, *found.pretrends) for note in each.notes)
        if self._file:
            write_file(self._file, content)
        else:
            assert isinstance(content, str)
            emit(content, document=self.format != "text")
        if self._image:
            write_file(self._image, self._figure(list(findings.values()), self._image.suffix[1:]))

    def _content(self, findings: list[Findings]) -> str | bytes:
        if self.format in _REPORTS:
            return _REPORTS[self.format](list(map(self._report, findings)))
        models = [list(map(_InFlags, [found.result, *found.by_level])) for found in findings]
        return presentation.rendered_table(
            self._arguments, models, findings, self.format, self._alpha
        )

    def _report(self, found: Findings) -> reports.Report:
        def described(results: Sequence[Any]) -> list[Description]:
            return [_InFlags(each).describe(self._alpha, self._arguments.joint) for each in results]

        return reports.Report(
            found,
            described([found.result])[0],
            described(found.totals),
            described(found.aggregates),
            described(found.contrasts),
            described(found.pretrends),
        )

    def _figure(self, findings: list[Findings], ending: str) -> bytes:
        import matplotlib.pyplot as plt

        from ate_pct import plots

        plt.switch_backend("agg")
        arguments, kind = self._arguments, self._kind()
        labels = dict(arguments.label or ())
        options = {"alpha": self._alpha, "labels": labels, "footnote": arguments.plot_footnote}
        if kind == "levels":
            options["joint"] = arguments.joint
            if arguments.estimand:
                options["estimands"] = arguments.estimand
        drawn: list[Any] = [
            found.pretrends[0]
            if kind == "pretrends"
            else _InFlags(found.by_level[0] if kind == "levels" else found.result)
            for found in findings
        ]
        if len(drawn) > 1:
            plots.plot(drawn, **options)
        elif kind == "levels":
            plots.plot_aggregate(drawn[0], **options)
        elif kind == "pretrends":
            plots.plot_pretrends(drawn[0], **options)
        else:
            plots.plot_result(drawn[0], kind=kind, **options)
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
