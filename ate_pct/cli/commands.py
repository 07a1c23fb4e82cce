"""What fit, do and demo do."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ate_pct import datasets
from ate_pct.cli.arguments import UsageError, flag, given
from ate_pct.cli.console import Remarks, say
from ate_pct.cli.flags import FIT_OPTIONS, READ_OPTIONS
from ate_pct.cli.output import Output, destination
from ate_pct.design.source import Source
from ate_pct.files import write_file
from ate_pct.fitting import fit

# The formula, and what to look for.
_DEMOS = {
    "training": (
        "log(wage) ~ effect(trained, by=site) + age",
        "Simulated data: training changes wages by -20%, 0%, +30% and +90% at four sites.\n"
        "The true average effect is 25%, which rho_c estimates. The usual reading of a log\n"
        "coefficient, rho_a, estimates 18.6%.",
    ),
    "rollout": (
        "log(sales) ~ staggered(cohort, year) + x | id + year",
        "Simulated data: stores adopt a technology in 2013, 2015, 2017 or never. Its log effect\n"
        "on sales starts at 0.5, 0.1 and -0.3 for the three cohorts, and grows by 0.05 a year.",
    ),
}


def run_fit(arguments: Namespace, remarks: Remarks) -> None:
    output = Output(arguments, arguments.formula, {"the data": arguments.file})
    options = given(arguments, FIT_OPTIONS)
    if len(conditions := options.get("subset", ())) > 1:
        conditions = [f"({each})" for each in conditions]
    options["subset"] = " and ".join(conditions) or None
    if arguments.no_cluster:
        if "cluster" in options:
            raise UsageError("--no-cluster contradicts --cluster. Leave one of them out.")
        options["cluster"] = []
    with _data(arguments) as data:
        if "cluster" in options:
            options["cluster"] = _split(options["cluster"], data)
        result = fit(arguments.formula, data, **options)
    output.deliver(result, remarks)


def _split(clusters: list[str], data: Any) -> list[str]:
    """``--cluster a,b`` names two columns, unless one is called that."""
    names = data.names if isinstance(data, Source) else data.columns
    return [
        name
        for text in clusters
        for name in ([text] if text in names else map(str.strip, text.split(",")))
    ]


@contextmanager
def _data(arguments: Namespace) -> Iterator[Any]:
    path, options = arguments.file, given(arguments, READ_OPTIONS)
    if not arguments.dask and arguments.scheduler is None:
        yield Source.of_file(path, **options)
        return
    if options:
        raise UsageError(
            f"{flag(next(iter(options)))} does not apply under --dask, which takes a Parquet "
            "file as it is. Leave one of them out."
        )
    from ate_pct.distributed.session import parquet_on_dask

    with parquet_on_dask(path, arguments.scheduler) as data:
        yield data


def run_demo(arguments: Namespace, remarks: Remarks) -> None:
    formula, story = _DEMOS[arguments.example]
    saved = destination("--save-data", arguments.save_data, {})
    if saved and saved.suffix.lower() != ".csv":
        raise UsageError("--save-data writes CSV. Give a name that ends in .csv.")
    output = Output(arguments, formula, {"the data": saved} if saved else {})
    data = getattr(datasets, arguments.example)()
    call = f'ap.fit("{formula}",\n           ap.datasets.{arguments.example}())'
    tell = print if output.format == "text" else say
    tell(f"{story}\n\n    import ate_pct as ap\n    {call}\n")
    result = fit(formula, data)
    output.deliver(result, remarks)
    if saved:
        write_file(saved, data.to_csv(index=False, lineterminator="\n"))
        say(f'Wrote {saved}. Try: ate-pct fit "{formula}" "{saved}"')
