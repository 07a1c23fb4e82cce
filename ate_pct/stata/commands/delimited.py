"""``import``, ``export``, ``insheet`` and ``outsheet``."""

from __future__ import annotations

import re
from contextlib import suppress
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ate_pct.arrays import FloatArray
from ate_pct.errors import counted
from ate_pct.reading.column import bytes_of, matches, trimmed
from ate_pct.regression.threads import mapped
from ate_pct.stata.commands.excel import EXCEL_OPTIONS, read_sheet
from ate_pct.stata.commands.files import check_clear, check_ours
from ate_pct.stata.commands.presentation import pass_over
from ate_pct.stata.commands.table import command
from ate_pct.stata.commands.variables import doubt_rounding
from ate_pct.stata.data.dataset import Dataset, factor_of
from ate_pct.stata.data.dates import date_text
from ate_pct.stata.data.dta import display_format
from ate_pct.stata.data.formats import formatted, general
from ate_pct.stata.data.text_files import text_columns
from ate_pct.stata.data.values import (
    MISSING,
    NUMBER,
    Values,
    from_nan,
    promoted,
    read_number,
    read_numbers,
    texts,
)
from ate_pct.stata.errors import UnsupportedError, unsupported
from ate_pct.stata.expressions.evaluate import selected_rows
from ate_pct.stata.language.numlist import numlist
from ate_pct.stata.language.syntax import Line, choose, parse_line, subcommand, unquoted
from ate_pct.stata.state import State

_OPTIONS = (
    "clear DELIMiters() VARNames() case() ASDOUBle ASFLOAT STRINGCols() NUMERICCols() ENCoding() "
    "BINDQuotes()"
)
_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "space": " "}


def _is_word(cell: str) -> bool:
    return read_number(cell.strip() or ".") is None


def _header_row(columns: list[pa.Array], option: str | None) -> int:
    """The row that holds the names, counted from 1, or 0 if there is none.

    Without varnames(), row 1 holds names only if some column has a word above a number.
    """
    if option is not None:
        if not option.isdigit() and not choose(option, ["NONames"]):
            raise unsupported(f"varnames({option})", ["varnames(#)", "varnames(nonames)"])
        return min(int(option), len(columns[0])) if columns and option.isdigit() else 0
    for column in columns:
        below = filter(str.strip, (cell.as_py() for cell in column[1:]))
        if _is_word(column[0].as_py()) and not _is_word(next(below, "no number")):
            return 1
    return 0


def _numbers(cells: pa.Array, forced: bool) -> FloatArray | None:
    """None if a cell holds a word. If `forced`, such cells are missing instead."""
    if not forced and any(map(_is_word, cells[:20].to_pylist())):
        return None
    if not bytes_of(cells).tobytes().translate(None, b"0123456789.eE+-"):
        missing = pc.or_(pc.equal(cells, ""), pc.equal(cells, "."))
        with suppress(pa.ArrowInvalid):  # such as the date 2020-01-31
            filled = pc.if_else(missing, None, cells) if missing.true_count else cells
            return from_nan(filled.cast(pa.float64()).to_numpy(zero_copy_only=False))
    # Arrow still converts the ordinary numbers. Only the other cells are looked at one by one.
    cells = trimmed(cells)
    ordinary = matches(cells, NUMBER)
    values = np.empty(len(cells))
    values[ordinary] = from_nan(cells.filter(ordinary).cast(pa.float64()).to_numpy())
    others = cells.filter(~ordinary).dictionary_encode()
    numbers, is_word = read_numbers(others.dictionary.to_pylist())
    values[~ordinary] = numbers[others.indices.to_numpy()]
    return None if is_word.any() and not forced else values


def _has_d_exponents(cells: pa.Array) -> bool:
    written = bytes_of(cells).tobytes()
    return (b"d" in written or b"D" in written) and bool(matches(cells, r".*\d[dD].*").any())


def _strings(cells: pa.Array) -> Values:
    encoded = cells.dictionary_encode()
    return texts(encoded.dictionary.to_pylist())[encoded.indices.to_numpy()]


def _columns(option: str, count: int) -> list[float]:
    return list(range(1, count + 1)) if option == "_all" else numlist(option)


def _read(state: State, line: Line, old: bool = False) -> Dataset:
    """Read a delimited file. With `old`, follow the rules of ``insheet``."""
    options, given = line.options, line.main.split() if line.using else []
    binding, _ = subcommand(options.get("bindquotes", "loose"), "bindquotes", "loose strict")
    path = state.folder.existing(line.using or line.main, ".raw" if old else ".csv")
    delimiter = unquoted(options.get("delimiters", ""))
    columns = text_columns(
        path,
        unquoted(options.get("encoding", "")),
        _DELIMITERS.get(delimiter, delimiter),
        quotes_span_lines=binding == "strict",
    )
    header = _header_row(columns, options.get("varnames"))
    all_words = bool(columns) and all(_is_word(column[0].as_py()) for column in columns)
    if all_words and not header and "varnames" not in options:
        state.say(
            f"(the first row is taken as data; {'names' if old else 'varnames(1)'} says otherwise)"
        )
    case, _ = subcommand(options.get("case", "lower"), "case", "Lower Upper PREserve")
    real = (
        "double" if "asdouble" in options else "float" if "asfloat" in options else state.real_type
    )
    as_text, as_number = (
        _columns(options.get(key, ""), len(columns)) for key in ("stringcols", "numericcols")
    )
    if given and len(given) != len(columns):
        raise UnsupportedError(102, f"{len(given)} names are given for {len(columns)} columns.")
    data = Dataset(rows=len(columns[0]) - header if columns else 0)

    def converted(position: int) -> tuple[Values, str]:
        cells = columns[position - 1][header:]
        values = None if position in as_text else _numbers(cells, position in as_number)
        if values is None:
            return _strings(trimmed(cells) if old else cells), "str"
        return values, promoted("byte", values, real)

    positions = range(1, len(columns) + 1)
    for position, (values, storage) in enumerate(mapped(converted, positions, data.rows), 1):
        column = columns[position - 1]
        heading = column[header - 1].as_py() if header else ""
        name = given[position - 1] if given else data.name_from(heading, case) or f"v{position}"
        data.add(name, values, storage, "" if heading == name else heading)
        if storage != "str" and position not in as_number and _has_d_exponents(column[header:]):
            data.update(name, doubt="has numbers such as 1d3, which Stata may import as text.")
        elif old and real == "float" and storage == "double":
            doubt_rounding(data, name, "insheet")
    return data


def _load(state: State, data: Dataset) -> None:
    state.data = data
    state.say(f"({counted(len(data.variables), 'var')}, {data.rows:,} obs)")


@command("import", raw=True)
def import_(state: State, text: str) -> None:
    kind, rest = subcommand(text, "import", "DELIMited EXCel")
    line = parse_line(rest, "using", EXCEL_OPTIONS if kind == "excel" else _OPTIONS)
    check_clear(state, line)
    _load(state, read_sheet(state, line) if kind == "excel" else _read(state, line))


@command("insheet", "using", "clear Comma Tab DELIMiter() Names NONames case Double")
def insheet(state: State, line: Line) -> None:
    check_clear(state, line)
    meanings = {
        "comma": {"delimiters": ","},
        "tab": {"delimiters": "tab"},
        "delimiter": {"delimiters": line.options.get("delimiter", "")},
        "names": {"varnames": "1"},
        "nonames": {"varnames": "nonames"},
        "case": {"case": "preserve"},
        "double": {"asdouble": ""},
    }
    for option in list(line.options):
        line.options |= meanings.get(option, {})
    _load(state, _read(state, line, old=True))


def _cell(data: Dataset, name: str, value: float | str, options: dict[str, str]) -> str:
    column = data.variables[name]
    labels = {} if "nolabel" in options else data.value_labels.get(column.value_label, {})
    if isinstance(value, str) or value in labels:
        text = value if isinstance(value, str) else labels[value]
        quote = "quote" in options or set(text) & set('"\r\n' + options["delimiter"])
        return '"' + text.replace('"', '""') + '"' if quote else text
    if value >= MISSING:
        return general(value) if value > MISSING else ""
    if "datafmt" in options or date_text(value, column.format):
        text = formatted(value, display_format(column)).strip()
        return _cell(data, name, text, options) if options["delimiter"] in text else text
    digits = f"{value:.8g}" if column.storage == "float" and value % 1 else str(float(value))
    return re.sub(r"^(-?)0\.", r"\1.", digits.removesuffix(".0"))


def _write(state: State, line: Line, suffix: str, delimiter: str) -> None:
    data, folder, file = state.data, state.folder, line.using or line.main
    names, rows = data.varlist((line.using and line.main) or "_all"), selected_rows(line, state)
    delimiter = unquoted(line.options.get("delimiter", "")) or delimiter
    options = line.options | {"delimiter": _DELIMITERS.get(delimiter, delimiter)}
    columns = []
    for name in names:
        factor, distinct = factor_of(data[name][rows])
        columns.append(texts(_cell(data, name, x, options) for x in distinct)[factor.codes])
    heading = [] if {"novarnames", "nonames"} & set(options) else [names]
    records = chain(heading, zip(*columns, strict=True))
    lines = (f"{options['delimiter'].join(record)}\n".encode() for record in records)
    path, displaced = folder.resolve(file, suffix), folder.is_displaced(file)
    if displaced and "replace" in options:
        check_ours(state, path)
    folder.write(path, "replace" in options, lambda stream: stream.writelines(lines))
    (print if displaced else state.say)(f"file {path} saved")


@command("export", raw=True)
def export(state: State, text: str) -> None:
    kind, rest = subcommand(text, "export", "DELIMited EXCel")
    if kind == "excel":
        pass_over("export excel", state, rest if "using" in rest.split() else f"using {rest}")
    else:
        options = "DELIMiter() NOVARnames NOLABel DATAFmt Quote replace"
        _write(state, parse_line(rest, "if in using", options), ".csv", ",")


@command("OUTSheet", "if in using", "Comma DELIMiter() NONames NOLabel NOQuote replace")
def outsheet(state: State, line: Line) -> None:
    line.options |= {"datafmt": ""} | ({} if "noquote" in line.options else {"quote": ""})
    _write(state, line, ".out", "," if "comma" in line.options else "tab")
