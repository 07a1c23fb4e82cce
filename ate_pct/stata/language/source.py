"""Split the text of a do-file into commands and blocks."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

from ate_pct.errors import Notes
from ate_pct.reading.decoding import Decoder, wide_encoding
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.language.syntax import Quotes

MAX_NESTING = 64

_DELIMIT = re.compile(r"[ \t]*#[ \t]*d(?:e(?:l(?:i(?:m(?:it?)?)?)?)?)?[ \t]*(;|cr)[^\n]*")
_TOKEN = re.compile(r"""/\*|(?<!\S)//+|`"|"'|["\n;]|[^/`"\n;]+|.""")
_AFTER_STRING = re.compile(r"\s*[;,)]")
_COMMENT_MARK = re.compile(r"/\*|\*/")
_ENDS_WITH_END = re.compile(
    r"(?:(?:qui\w*|cap\w*)\s+)*"
    r"(?:inp(?:ut?)?\s|pr(?:o(?:g(?:r(?:am?)?)?)?)?\s+(?!(?:drop|dir|list)\b)"
    r"|(?:mata|python)\s*:?$)"
)


@dataclass(frozen=True)
class Statement:
    """A command without its comments. `body` is the block that it opens, if any."""

    text: str
    file: str | None
    line: int
    body: tuple[Statement, ...] | None = None

    def error(self, error: StataError) -> StataError:
        error.locate(self.file, self.line)
        return error


def stata_decoder() -> Decoder:
    """Stata 14 and later write UTF-8; earlier versions wrote the system's code page.

    The code page is fixed, not detected file by file: Stata compares bytes, so a word in a do-file
    must equal the same bytes in the data.
    """
    return Decoder("", Notes(), "cp1252")


def decode(content: bytes) -> str:
    if encoding := wide_encoding(content[:1024]):
        return content.decode(encoding, errors="replace").removeprefix("\ufeff")
    return stata_decoder().decode(content.removeprefix(codecs.BOM_UTF8))


def too_deep() -> UnsupportedError:
    return UnsupportedError(
        1000, f"loops, blocks, programs and do-files nest at most {MAX_NESTING} deep."
    )


def statements(text: str, file: str | None) -> Iterator[Statement]:
    """Yield a do-file's statements one by one, so that those before a malformed block run."""
    text = re.sub(r"\r\n?", "\n", text).replace("\n\ufeff", "\n")  # where files were joined
    return _block(_commands(text + "\n", file), None, "", 0)


def _block(
    commands: Iterator[Statement], opener: Statement | None, closer: str, depth: int
) -> Iterator[Statement]:
    for command in commands:
        if command.text == closer:
            return
        if command.text == "}":
            raise command.error(StataError(198, "this closing brace has no block to close."))
        text, end = command.text, ""
        if not text.startswith("*") and text.endswith("{"):
            text, end = text[:-1].rstrip(), "}"
        elif _ENDS_WITH_END.match(text):
            end = "end"
        if end and depth == MAX_NESTING:
            raise command.error(too_deep())
        body = tuple(_block(commands, command, end, depth + 1)) if end else None
        yield Statement(text, command.file, command.line, body)
    if opener:
        raise opener.error(StataError(612, f"unexpected end of file: no {closer} ends this block."))


def _commands(text: str, file: str | None) -> Iterator[Statement]:
    delimiter, at, line = "\n", 0, 1
    while at < len(text):
        if match := _DELIMIT.match(text, at):
            delimiter, at = ";" if match[1] == ";" else "\n", match.end()
            continue
        command, first, end = _next_command(text, at, delimiter)
        start = line + text.count("\n", at, first)
        if delimiter == ";" and command and end > len(text) and not command.startswith("*"):
            error = StataError(
                612, "no semicolon ends this command, or a quote in it is not closed."
            )
            raise Statement(command, file, start).error(error)
        if re.match(r"\}\s*else\b", command):
            yield Statement("}", file, start)
            command = command[1:].lstrip()
        if command:
            yield Statement(command, file, start)
        at, line = end, line + text.count("\n", at, end)


def _next_command(text: str, at: int, delimiter: str) -> tuple[str, int, int]:
    """The command from `at` on, where it starts and where it ends (past the text if it doesn't)."""
    parts: list[str] = []
    first, quotes, doubtful = at, Quotes(), False
    while match := _TOKEN.match(text, at):
        token, at = match[0], match.end()
        in_string = bool(quotes)
        if token == "\n":
            if delimiter == "\n" or not parts:
                return "".join(parts).strip(), first, at
            doubtful |= in_string and "".join(parts[-2:]).rstrip().endswith(";")
            token = " "
        elif token == delimiter and not in_string:
            return "".join(parts).strip(), first, at
        elif token == "/*" and not in_string:
            at = _end_of_comment(text, at)
            continue
        elif token.startswith("//") and not in_string:
            at = text.index("\n", at) + (len(token) > 2)
            continue
        if not (
            '"' in token and parts and parts[0].lstrip()[0] == "*" and _has_odd_quote(text, at)
        ):
            quotes.read(token)
        if doubtful and not quotes:
            # The string spans lines. This quote closes it only if what follows fits a string's end.
            if not _AFTER_STRING.match(text, at):
                break
            doubtful = False
        if parts or token.strip():
            first = first if parts else match.start()
            parts.append(token if in_string else token.replace("\t", " "))
    return "".join(parts).strip(), first, len(text) + 1


def _has_odd_quote(text: str, at: int) -> bool:
    return text.count('"', text.rfind("\n", 0, at) + 1, text.index("\n", at)) % 2 == 1


def _end_of_comment(text: str, at: int) -> int:
    """Block comments nest. As in Stata, one that is never closed runs to the end of the file."""
    depth = 1
    for mark in _COMMENT_MARK.finditer(text, at):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    return len(text) - 1
