"""Where the table lies among the rows of a text file or a sheet."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

from ate_pct.errors import AtePctError, Notes, counted
from ate_pct.reading.cells import is_value
from ate_pct.reading.column import MISSING_VALUES, STORED_NUMBER
from ate_pct.reading.decoding import tidy
from ate_pct.reading.options import ReadOptions

SAMPLE_ROWS = 100
# Very wide tables show their layout in fewer rows: these many, once they hold these many cells.
FEWEST_ROWS, SAMPLE_CELLS = 12, 200_000
TOTAL = (
    r"(?i)(?:(?:grand |sub-? ?)?totals?|totale|sum|summe|gesamt|insgesamt|mean|average"
    r"|合计|总计|合計|итого):?"
)


class FileRow(NamedTuple):
    """`number` counts from 1, as an editor or a spreadsheet does."""

    number: int
    cells: Sequence[str]

    @property
    def filled(self) -> list[str]:
        if "".join(self.cells).isascii():
            return list(filter(None, map(str.strip, self.cells)))
        return [text for cell in self.cells if (text := tidy(cell).removeprefix(STORED_NUMBER))]

    @property
    def tidied(self) -> list[str]:
        return list(map(str.strip if "".join(self.cells).isascii() else tidy, self.cells))

    def cell(self, position: int) -> str:
        return tidy(self.cells[position]) if position < len(self.cells) else ""

    def __str__(self) -> str:
        text = ", ".join(self.filled)
        if len(text) > 40:
            text = f"{text[:40]}..."
        return f"row {self.number} ({text!r})"


@dataclass(frozen=True)
class FileLayout:
    header: FileRow
    first_row: int
    sample: list[FileRow]  # The first rows of data.
    fields: int  # How many a row of data has.
    typed: list[int]  # The columns that hold numbers, dates or booleans.

    @cached_property
    def columns(self) -> list[tuple[str, int]]:
        """Names and positions. A column with no name counts only if it holds something."""
        found = []
        for position in range(max(self.fields, len(self.header.cells))):
            name = self.header.cell(position).removeprefix(STORED_NUMBER)
            name = re.sub(r"\s*\n\s*", " ", name) if "\n" in name else name
            if name or any(row.cell(position) for row in self.sample):
                if not name:
                    name = f"Unnamed: {position}"
                    if name in self.header.cells:
                        name += "_"
                found.append((name, position))
        return found


def usual_length(rows: Sequence[FileRow]) -> int:
    """The commonest number of fields; of equally common ones, the first."""
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def find_layout(rows: list[FileRow], where: str, options: ReadOptions, notes: Notes) -> FileLayout:
    """`rows` are the first rows that are not blank."""
    if not rows:
        raise AtePctError(f"{where} is empty. Export the data again.")
    typed = _typed_positions(rows)
    if options.header is None:
        header = _find_header(rows, typed, where)
        above = [row for row in rows if row.number < header.number]
        if above:
            like_data = any(len(row.filled) > 2 and _holds_values(row, typed) for row in above)
            (notes.warn if like_data else notes.add)(
                f"The column names of {where} were taken from row {header.number}, leaving out "
                f"{counted(len(above), 'row')} above it, from {above[0]}. To choose, give header=."
            )
    else:
        named = [row for row in rows if row.number == options.header]
        if not named:
            raise AtePctError(
                f"header={options.header}, but that row of {where} is empty. Give the row that "
                "holds the column names, counted from 1."
            )
        header = named[0]

    first_row = options.first_row or header.number + 1
    if first_row <= header.number:
        raise AtePctError(
            f"first_row={first_row} is not below the column names, which are in row "
            f"{header.number} of {where}. Give a later row, or header=."
        )
    data = [row for row in rows if row.number >= first_row]
    while options.first_row is None and len(data) > 2 and _describes_columns(data, typed):
        notes.add(
            f"In {where}, {data[0]} was left out, as units or labels of the columns. "
            f"To read it as data, give first_row={data[0].number}."
        )
        first_row, data = data[0].number + 1, data[1:]
    if not data:
        raise AtePctError(
            f"{where} has no rows of data below {header}. Export the data again, or check "
            "header= and first_row=."
        )
    return FileLayout(header, first_row, data, usual_length([header, *data]), typed)


def _typed_positions(rows: list[FileRow]) -> list[int]:
    """The columns that mostly hold numbers, dates or booleans, judged on the later rows."""
    later = rows[len(rows) // 2 :][-20:]
    typed = []
    missing = frozenset(MISSING_VALUES)
    for position, column in enumerate(zip_longest(*(row.tidied for row in later), fillvalue="")):
        cells = [cell for cell in column if cell not in missing]
        if 2 * sum(map(is_value, cells)) > len(cells):
            typed.append(position)
    return typed


def _holds_values(row: FileRow, typed: list[int]) -> bool:
    return any(is_value(row.cell(position)) for position in typed)


def _find_header(rows: list[FileRow], typed: list[int], where: str) -> FileRow:
    """The fullest row of words above the data, or else the first row as wide as the table."""
    counts = sorted(len(row.filled) for row in rows)
    width = counts[len(counts) * 3 // 4]
    # pandas and R leave the name of their first column blank.
    wide = [row for row in rows if 2 * len(row.filled) + (not row.cell(0)) > width]
    worded: list[FileRow] = []
    for row in wide if typed else []:
        if not _holds_values(row, typed):
            if _words_over(row, typed) and not (worded and _recurs(row, rows)):
                worded.append(row)
        elif worded or len(row.filled) > 2 or (width <= 2 and not row.filled[0].endswith(":")):
            break  # The data have begun; a pair such as "Year:, 2020" is still a preamble.
    if worded:
        return max(worded, key=lambda row: _likeness_to_names(row, usual_length(rows)))
    header = wide[0]
    values = [cell for cell in header.filled if is_value(cell)]
    # Years, dates and item numbers do serve as names; fractions and repeats do not.
    fractions = any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in values)
    if fractions or len(set(values)) < len(values) or len(values) == len(header.filled):
        raise AtePctError(
            f"{where} seems to have no column names: its table starts with {header}. Add a row "
            "of names, or give the number of that row as header=."
        )
    return header


def _likeness_to_names(row: FileRow, length: int) -> tuple[bool, int, int]:
    names = set(row.filled)
    remark = row.filled[0].startswith("# ") or row.filled[0].endswith(":")
    return not remark, min(len(names), length), sum(name.isidentifier() for name in names)


def _words_over(row: FileRow, typed: list[int]) -> int:
    missing = frozenset(MISSING_VALUES)
    return sum(row.cell(position) not in missing for position in typed)


def _recurs(row: FileRow, rows: list[FileRow]) -> bool:
    """Whether one of the row's cells comes again further down its column, as data do."""
    return any(
        cell == other.cells[position] and cell.strip()
        for other in rows
        if other.number > row.number
        for position, cell in enumerate(row.cells[: len(other.cells)])
    )


def _describes_columns(data: list[FileRow], typed: list[int]) -> bool:
    """Whether the first row is one of units or labels, with words over several numeric columns."""
    first = data[0]
    return (
        _words_over(first, typed) >= 2
        and not any(map(is_value, first.filled))
        and not _recurs(first, data)
    )


def find_footer(
    tail: list[FileRow], layout: FileLayout, where: str, options: ReadOptions, notes: Notes
) -> int | None:
    """The number of the first row below the data, given the last rows that are not blank."""
    if options.footer is not None:
        if not options.footer:
            return None
        footer = tail[-options.footer :]
        notes.add(f"Left out the last {counted(len(footer), 'row')} of {where}, from {footer[0]}.")
        return footer[0].number
    footer = []
    for row in reversed(tail[1:]):
        if not (_is_remark(row, layout) or _is_total(row, layout, tail)):
            break
        footer.insert(0, row)
    if not footer:
        return None
    (notes.add if all(_is_remark(row, layout) for row in footer) else notes.warn)(
        f"Left out the last {counted(len(footer), 'row')} of {where} as totals or remarks, from "
        f"{footer[0]}. To read every row as data, give footer=0."
    )
    return footer[0].number


def _is_remark(row: FileRow, layout: FileLayout) -> bool:
    columns = layout.columns
    if len(columns) < 2 or not row.filled:
        return False
    first = row.filled[0]
    if len(row.filled) == 1:
        word = first not in MISSING_VALUES and not is_value(first)
        return word and first == row.cell(columns[0][1])
    return re.match(r"(?i)# |(?:sources?|notes?):", first) is not None


def _is_total(row: FileRow, layout: FileLayout, tail: list[FileRow]) -> bool:
    """A row led by "Total", unless that is a label that other rows have too."""
    label = next(iter(row.filled), "")
    return re.fullmatch(TOTAL, label) is not None and not any(
        label in other.filled for other in (*layout.sample, *tail) if other.number != row.number
    )
