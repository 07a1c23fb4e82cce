"""Find the lines of a do-file that would stop it for being unsupported, without running it.

Each command is tried in a session of its own that has no rows and can reach no file. What Stata
too would refuse there, such as a regression on nothing, is ignored.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path

from ate_pct.stata.commands.presentation import PASSED_OVER
from ate_pct.stata.data.dataset import Dataset, Variable, is_name
from ate_pct.stata.data.values import blank
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.expressions.functions import lookup
from ate_pct.stata.expressions.grammar import expression_length, parse
from ate_pct.stata.expressions.matrices import MATRIX_FUNCTIONS
from ate_pct.stata.folder import Folder
from ate_pct.stata.language.control import CodeBlock
from ate_pct.stata.language.interpreter import Interpreter
from ate_pct.stata.language.macros import expand
from ate_pct.stata.language.source import Statement, decode, statements
from ate_pct.stata.language.syntax import choose, first_word, unquoted, words
from ate_pct.stata.state import State

_WITH_EXPRESSION = ("Generate", "replace", "SCAlar", "ASsert", "MATrix")
_UNKNOWN = "__macro"  # stands for a macro whose value only a run can give
_MACRO = re.compile(r"`(?!\")([^`']*)'|\$\{(\w+)\}|\$([A-Za-z_]\w*)")
_PREFIX = re.compile(
    r"(?:(?:qui|cap|noi)[a-z]*\b[\s:]*|else\b\s*|(?:by|bys\w*|vers\w*|eststo)\b[^:]*:\s*)"
)


class _NoFiles(Folder):
    def resolve(self, text: str, suffix: str = "") -> Path:
        super().resolve(text, suffix)
        raise StataError(601, "no file is read or written.")

    def write(self, path: Path, replace: bool, content: object) -> None:
        raise StataError(601, "no file is read or written.")


class _AnyVariable(Dataset):
    def find(self, name: str) -> str | None:
        if is_name(name):
            self.variables.setdefault(name, Variable(blank(0), "float"))
        return super().find(name)


@dataclass
class Checker:
    strict: bool = False
    macros: dict[str, str] = field(default_factory=dict)
    programs: set[str] = field(default_factory=set)
    files: set[Path] = field(default_factory=set)
    folder: Folder = field(default_factory=Folder)
    unchecked: list[Statement] = field(default_factory=list)

    def file(self, path: Path) -> Iterator[StataError]:
        if path not in self.files:
            self.files.add(path)
            try:
                yield from self.block(statements(decode(path.read_bytes()), str(path)))
            except StataError as error:
                yield error

    def block(self, block: Iterable[Statement]) -> Iterator[StataError]:
        for statement in block:
            if statement.text.startswith("*"):
                continue
            try:
                yield from self.command(self.expanded(statement.text), statement)
            except UnsupportedError as error:
                yield statement.error(error)
            if statement.body and not re.match(r"inp|mata|python", _PREFIX.sub("", statement.text)):
                yield from self.block(statement.body)

    def expanded(self, text: str) -> str:
        def value(match: re.Match[str]) -> str:
            if match[1] and re.match(r"[=:]|c\(", match[1]) and not passed_over:
                self.attempt(f"local a `{match[1]}'")
            return self.macros.get(f"`{match[1]}" if match[1] else match[2] or match[3], _UNKNOWN)

        passed_over, count = choose(first_word(_PREFIX.sub("", text))[0], PASSED_OVER), 1
        while count:
            text, count = _MACRO.subn(value, text)
        return text

    def command(self, text: str, statement: Statement) -> Iterator[StataError]:
        while prefix := _PREFIX.match(text):
            text = text[prefix.end() :]
        word, rest = first_word(text)
        if word in ("if", "while"):
            length = expression_length(rest)
            self.functions(rest[:length])
            yield from self.command(rest[length:].strip() if length else "", statement)
        elif choose(word, ["foreach", "FORValues"]):
            self.macros.pop(f"`{first_word(rest)[0]}", None)
            if statement.body is None:
                raise UnsupportedError(100, "{ required at the end of this line.")
        elif choose(word, ["do", "RUn", "include"]):
            try:
                path = self.folder.existing([*words(rest), ""][0].rstrip(","), ".do")
            except StataError:
                self.unchecked.append(statement)
            else:
                yield from self.file(path)
        elif _UNKNOWN in word:
            self.unchecked.append(statement)
        elif word == "cd":
            self.folder.moved_to = self.folder.path / unquoted(rest)
        elif text and word not in self.programs and not re.match(r"set\s+ob", text):
            self.remember(word, rest)
            self.attempt(text, replace(statement, body=statement.body and ()))
            if choose(word, _WITH_EXPRESSION):
                self.functions(
                    re.split(r"(?<![=<>!~])=(?!=)", rest, maxsplit=1)[-1].split(" if ")[0]
                )
            if not choose(word, [*PASSED_OVER, "DIsplay", "LOCal", "GLobal", "LAbel", "NOTEs"]):
                self.functions(rest.partition(" if ")[2])

    def remember(self, word: str, rest: str) -> None:
        """Record the programs that a do-file defines, and the macros that it sets to plain text."""
        name, value = first_word(rest)
        if scope := choose(word, ["LOCal", "GLobal"]):
            plain = name and not value.startswith(("=", ":")) and "$" not in value
            key = f"`{name}" if scope == "local" else name
            self.macros[key] = unquoted(value) if plain else _UNKNOWN
        elif choose(word, ["PRogram"]) and name != "drop":
            self.programs.add(first_word(value)[0] if choose(name, ["DEfine"]) else name)

    def functions(self, text: str) -> None:
        """A command may give up on its empty data before it has seen every function."""
        text = text[: expression_length(text)]
        for call in parse(text).find_data("call") if text else ():
            if call.children[0] not in (*MATRIX_FUNCTIONS, "sum", "scalar", "nullmat"):
                lookup(str(call.children[0]))

    def attempt(self, text: str, statement: Statement | None = None) -> None:
        state = State(data=_AnyVariable(), folder=_NoFiles(), strict=self.strict)
        interpreter = Interpreter(state)
        try:
            with redirect_stdout(io.StringIO()), interpreter.frame(""):
                block = CodeBlock(statement or Statement(text, None, 0), interpreter)
                interpreter.execute(text if statement else expand(text, state), block)
        except UnsupportedError as error:
            if _UNKNOWN not in error.message and error.code not in (498, 2000, 2001):
                raise
        except Exception:  # from the emptiness, or a jump such as `exit`
            pass
