"""Numbers as people write them, parsed exactly or refused."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ate_pct.errors import AtePctError, Notes
from ate_pct.reading.column import STORED_NUMBER, Column, among, byte_at, mask, matches
from ate_pct.reading.decoding import tidy
from ate_pct.reading.options import ReadOptions


def _spelling(decimal: str, grouping: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    if "," not in grouping:
        grouped = grouped.partition("|")[0]  # The second form is India's 12,34,567.
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?\d+)?|(?i:inf|infinity))"


_SPELLING = {".": _spelling(".", ", '"), ",": _spelling(",", ". '")}
_OTHER = {".": ",", ",": "."}
_EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_DIGITS = b"0123456789"
_CURRENCY = "[$€£¥₹]"
_PLAIN_CHARACTERS = str.maketrans(
    "\u2212\u2013\u2019\uff0e\uff0c\uff0d" + "".join(map(chr, range(0xFF10, 0xFF1A))),
    "--'.,-0123456789",
)
_NUMBER = re.compile("|".join(_SPELLING.values()), re.ASCII)
_SIMPLE = re.compile(r"-?\d+(?:\.\d+)?", re.ASCII)


@dataclass(frozen=True)
class DecimalEvidence:
    """The decimal marks that a file's first rows prove, and whether a point is the default."""

    marks: frozenset[str] = frozenset()
    point_by_default: bool = False

    @classmethod
    def of(cls, cells: list[str], point_by_default: bool) -> DecimalEvidence:
        written = pa.array(cells, pa.string())
        simple = matches(written, _SIMPLE.pattern)
        others = [_bare(cell) for cell in written.filter(pa.array(~simple)).to_pylist()]
        sample = pa.concat_arrays([written.filter(pa.array(simple)), pa.array(others, pa.string())])
        point, comma = (matches(sample, _SPELLING[mark]) for mark in ".,")
        proofs = {".": point & ~comma, ",": comma & ~point}
        return cls(frozenset(mark for mark in proofs if proofs[mark].any()), point_by_default)

    def settles(self, written: str) -> str | None:
        """The decimal mark for a column whose numbers all read like 1.234, or all like 1,234."""
        if self.point_by_default and written == ".":
            return None if self.marks == {","} else "."
        return next(iter(self.marks)) if len(self.marks) == 1 else None


def is_number(cell: str) -> bool:
    cell = cell.removeprefix(STORED_NUMBER)
    return bool(_SIMPLE.fullmatch(cell) or _NUMBER.fullmatch(_bare(cell)))


def is_fraction(cell: str, mark: str) -> bool:
    """Whether a cell is a plain number in which `mark` can only be the decimal mark."""
    return bool(re.fullmatch(rf"-?\d*[{mark}]\d+", cell)) and not re.fullmatch(_EITHER_WAY, cell)


def _bare(cell: str) -> str:
    """A cell without its currency or percent sign, and with its minus sign in front."""
    cell = tidy(cell).translate(_PLAIN_CHARACTERS).replace("∞", "inf")
    cell = re.sub(rf"^([(+-]?){_CURRENCY} ?| ?(?:{_CURRENCY}|%)(?=\)?$)", r"\1", cell)
    return re.sub(r"^\((.+)\)$|^([^-].*)-$", r"-\1\2", cell)


def parse_numbers(
    column: Column, options: ReadOptions, evidence: DecimalEvidence, notes: Notes
) -> pa.Array | None:
    """The column as int64 or float64, or None if it holds labels or ids."""
    forced = column.name in options.numeric
    if not forced and _holds_padded_ids(column, notes):
        return None
    cells = column.cells
    values = None if options.decimal_mark == "," else _cast(cells, pa.float64())
    surely_points = options.decimal_mark or (evidence.point_by_default and evidence.settles("."))
    if values is not None and not surely_points and _rests_on_habit(cells):
        values = None
    if values is None:
        if not forced and not _has_digits(cells):
            return None
        plain = _plain_spelling(column, options, evidence, notes)
        if plain is None:
            return None
        cells, values = plain, plain.cast(pa.float64())
    if not pc.all(pc.equal(pc.floor(values), values)).as_py():
        return values
    if (whole := _cast(cells, pa.int64())) is not None:
        return whole
    if (column.present & ~matches(cells, r"[+-]?\d+")).any():
        return values
    whole = _cast(pc.utf8_ltrim(cells, "+"), pa.int64())
    if whole is None and not forced:
        notes.add(column.say("is kept as text: its whole numbers are too long to hold."))
        return None
    return values if whole is None else whole


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        cells[:100].cast(kind)  # Failing on a whole column of text is slow.
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None


def _has_digits(cells: pa.Array) -> bool:
    return bool(among(byte_at(cells, 0), _DIGITS).any()) or bool(
        matches(pc.unique(cells), r"(?s).*\pN.*").any()
    )


def _rests_on_habit(cells: pa.Array) -> bool:
    """Whether every point in a column could be a thousands mark, as in 1.234."""
    for part in (cells[:100], cells):
        pointed = part.filter(pc.match_substring(part, "."))
        if not matches(pointed, _EITHER_WAY).all():
            return False
    return len(pointed) > 0


def _holds_padded_ids(column: Column, notes: Notes) -> bool:
    cells = column.cells
    suspects = (byte_at(cells, 0) == ord("0")) & among(byte_at(cells, 1), _DIGITS)
    if not matches(pc.unique(cells.filter(pa.array(suspects))), r"0\d+").any():
        return False
    if (matches(cells, r"[+-]?\d*[.,]\d+|-\d+")).any():
        return False  # Ids have no fractions or signs.
    if matches(cells, r"\d+").sum() * 2 < column.present.sum():
        return True
    message = column.say(
        f"is kept as text for its leading zeros ({column.cite(matches(cells, '0[0-9]+'))}). "
        f"If it holds quantities, give numeric=[{column.name!r}]."
    )
    # Ids are padded to one width; an odd "05" among amounts is more likely a slip.
    one_width = pc.count_distinct(pc.utf8_length(cells)).as_py() == 1
    (notes.add if one_width else notes.warn)(message)
    return True


def _plain_spelling(
    column: Column, options: ReadOptions, evidence: DecimalEvidence, notes: Notes
) -> pa.Array | None:
    """The cells rewritten as a program writes numbers."""
    stored = mask(pc.starts_with(column.cells, STORED_NUMBER))
    cells = pc.utf8_ltrim(column.cells, STORED_NUMBER)
    dressed = matches(cells, r"(?s)\(.*|.*[-%]|.*[^ -#%-~].*") & ~stored
    dressed &= mask(pc.match_substring_regex(cells, r"\pN|∞"))
    if dressed.any():
        bare = [_bare(cell) for cell in cells.filter(pa.array(dressed)).to_pylist()]
        cells = pc.replace_with_mask(cells, pa.array(dressed), pa.array(bare, cells.type))
    fits = {mark: matches(cells, _SPELLING[mark]) | stored for mark in ".,"}
    numbers = fits["."] | fits[","]
    words = column.present & ~numbers
    forced = column.name in options.numeric
    if words.any():
        if forced or _mostly_numbers(column, numbers, words):
            raise column.stray_error("numbers", words, text_allowed=not forced)
        _refuse_units(column)
        return None
    if dressed.any():
        _check_signs(column, forced, notes)

    either_way = matches(cells, _EITHER_WAY) & ~stored
    mark = options.decimal_mark or _decimal_mark(column, fits, either_way, evidence)
    grouping = options.thousands or f"{_OTHER[mark]} '"
    misfits = numbers & ~stored & ~matches(cells, _spelling(mark, grouping))
    if misfits.any():
        raise AtePctError(
            column.say(f"holds {column.cite(misfits)}, which is no number with decimal={mark!r}")
            + (f" and thousands={options.thousands!r}" if options.thousands else "")
            + ". Correct the cell or the option."
        )
    plain = pc.replace_substring(pc.replace_substring_regex(cells, f"[{grouping}]", ""), ",", ".")
    plain = pc.if_else(pa.array(stored), cells, plain)
    if either_way.any() and not options.decimal_mark and (fits["."] == fits[","]).all():
        reading = plain[int(either_way.argmax())].as_py()
        notes.add(
            column.say(f"has {column.cite(either_way)}, read as {reading} to match the rest of ")
            + "the file. If that is wrong, give decimal=."
        )
    return plain


def _mostly_numbers(column: Column, numbers: np.ndarray, words: np.ndarray) -> bool:
    def distinct(marked: np.ndarray) -> int:
        return pc.count_distinct(column.cells.filter(pa.array(marked))).as_py()

    return bool(numbers.sum() >= words.sum() or distinct(numbers) > distinct(words))


def _refuse_units(column: Column) -> None:
    """Amounts such as '12.5 kg' must not pass for labels; a few classes such as '5 years' may."""
    distinct = pc.unique(column.cells).drop_null()
    amount = r"[+-]?\d[\d,]*(?:\.\d+ ?| )\pL[\pL/.]*|[A-Z$]{2,3} ?[+-]?\d[\d,.]*[.,]\d\d"
    if len(distinct) > 20 and matches(distinct, amount).mean() > 0.9:
        raise AtePctError(
            column.say(
                f"holds numbers with a unit ({column.cite(matches(column.cells, amount))}). "
            )
            + f"Remove the unit in the file, or give text=[{column.name!r}] if these are labels."
        )


def _check_signs(column: Column, forced: bool, notes: Notes) -> None:
    """Refuse or report the signs that `_bare` took away."""
    cells, name = column.cells, column.name
    found = {sign: mask(pc.match_substring(cells, sign)) for sign in _CURRENCY[1:-1] + "%"}
    signs = [sign for sign in found if found[sign].any()]
    if len(signs) > 1 or ("%" in signs and (found["%"] != column.present).any()):
        other = found[signs[0]] if len(signs) > 1 else column.present & ~found["%"]
        raise AtePctError(
            column.say(f"mixes units: {column.cite(other)} and {column.cite(found[signs[-1]])}. ")
            + f"Put them in one unit, or give text=[{name!r}] if these are labels."
        )
    if "%" in signs and not forced:
        raise AtePctError(
            column.say(f"holds percentages ({column.cite(found['%'])}). Give numeric=[{name!r}] ")
            + f"to read the number before the sign, or text=[{name!r}] if these are labels."
        )
    if signs:
        notes.add(column.say(f"was read without its {signs[0]} signs."))
    negative = matches(cells, r".*\(.*\).*|.+-")
    if negative.any():
        if not forced and (negative == column.present).all():
            raise AtePctError(
                column.say(f"holds only cells like {column.cite(negative)}. Give numeric=")
                + f"[{name!r}] if they are negative numbers, or text=[{name!r}] if they are labels."
            )
        notes.add(column.say(f"has cells like {column.cite(negative)}, read as negative numbers."))


def _decimal_mark(
    column: Column, fits: dict[str, np.ndarray], either_way: np.ndarray, evidence: DecimalEvidence
) -> str:
    proofs = {mark: fits[mark] & ~fits[_OTHER[mark]] for mark in ".,"}
    proven = [mark for mark in proofs if proofs[mark].any()]
    if len(proven) == 2:
        raise AtePctError(
            column.say(f"mixes two ways of writing numbers: {column.cite(proofs['.'])} and ")
            + f"{column.cite(proofs[','])}. Correct the file, or give text=[{column.name!r}] if "
            "these are labels."
        )
    if not either_way.any():
        return proven[0] if proven else "."
    holds = {mark: mask(pc.match_substring(column.cells, mark)) for mark in ".,"}
    if proven:
        # Among 1.5 and 2.25, a lone 1,234 may be a mistyped decimal as well as a thousand.
        grouped = holds[_OTHER[proven[0]]]
        if (grouped & proofs[proven[0]]).any() or not (grouped & either_way).any():
            return proven[0]
        either_way = either_way & grouped
    else:
        written = [mark for mark in holds if (holds[mark] & either_way).any()]
        if len(written) == 1 and (settled := evidence.settles(written[0])):
            return settled
    raise AtePctError(
        column.say(f"holds {column.cite(either_way)}, where the mark may set off decimals or ")
        + "thousands. Name the file's decimal mark: decimal='.' or decimal=','."
    )
