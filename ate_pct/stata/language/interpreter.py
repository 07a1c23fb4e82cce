"""Run statements: expand their macros, then hand them to a control word, program or command."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from ate_pct.errors import AtePctError, did_you_mean
from ate_pct.stata.commands import COMMANDS, Command
from ate_pct.stata.commands.macros import set_arguments
from ate_pct.stata.commands.presentation import PASSED_OVER
from ate_pct.stata.commands.table import KEEPING_R
from ate_pct.stata.errors import StataError, UnsupportedError, unsupported
from ate_pct.stata.expressions.evaluate import selected_rows
from ate_pct.stata.language.control import CONTROL, CodeBlock, Exit, LoopJump
from ate_pct.stata.language.macros import expand
from ate_pct.stata.language.source import MAX_NESTING, Statement, decode, statements, too_deep
from ate_pct.stata.language.syntax import Line, choose, first_word, parse_line, words
from ate_pct.stata.state import Frame, PartialResults, Program, State

_PREFIXES = re.compile(r"^(?:(?:qui|cap|noi)\w*[\s:]+)*")
_SHELL = ("SHell", "XSHell", "winexec", "unixcmd")
_STAGGERED_ESTIMATORS = [
    "csdid",
    "csdid2",
    "jwdid",
    "eventstudyinteract",
    "did_imputation",
    "did2s",
    "hdidregress",
    "xthdidregress",
]


def _unknown_command(word: str) -> UnsupportedError:
    if word in _STAGGERED_ESTIMATORS:
        advice = 'Save the data, and use ate-pct fit "log(y) ~ staggered(cohort, t) | id + t".'
    else:
        known = sorted({*COMMANDS, *map(str.lower, CONTROL)} - {*map(str.lower, PASSED_OVER)})
        advice = f"docs/stata.md lists those that are.{did_you_mean(word, known)}"
    return UnsupportedError(199, f"The command `{word}` is not supported. {advice}")


def _listed(statement: Statement, indent: str = "") -> Iterator[str]:
    braces = statement.body is not None and not re.match(r"inp|pr", statement.text)
    yield indent + statement.text + (" {" if braces else "")
    if statement.body is not None:
        for inner in statement.body:
            yield from _listed(inner, indent + "    ")
        yield indent + ("}" if braces else "end")


class Interpreter:
    def __init__(self, state: State) -> None:
        self.state = state
        self.depth = 0
        state.execute = lambda text: self.execute(text, CodeBlock(Statement(text, None, 0), self))

    def run_top(self, block: Iterable[Statement], echo: bool) -> None:
        """Run the whole of a do-file or program."""
        try:
            self.run(block, echo)
        except Exit:
            pass
        except LoopJump as jump:
            raise StataError(198, "`continue` stands outside any loop.") from jump

    def run(self, block: Iterable[Statement], echo: bool = False) -> None:
        if self.depth > MAX_NESTING:
            raise too_deep()
        self.depth += 1
        settled = None  # after `if`: whether a branch has been taken
        try:
            for statement in block:
                if echo:
                    self.state.say("\n. " + "\n  ".join(_listed(statement)))
                if not statement.text.startswith("*"):
                    settled = self.run_one(statement, settled)
        finally:
            self.depth -= 1

    def run_one(self, statement: Statement, settled: bool | None) -> bool | None:
        word, rest = first_word(statement.text)
        try:
            if word == "else" and settled is None:
                raise StataError(198, "`else` does not follow an `if`.")
            if word == "else" and settled:
                return True if first_word(rest)[0] == "if" else None
            self.state.undefined_globals.clear()
            self.state.data.abbreviate = self.state.abbreviate
            self.state.data.warn = self.state.warn_once
            self.state.matches.clear()
            text = self.state.typed = rest if word == "else" else statement.text
            try:
                text = expand(text, self.state)
            except UnsupportedError:  # say, in a graph's title
                if not choose(first_word(_PREFIXES.sub("", text))[0], PASSED_OVER):
                    raise
            return self.execute(text, CodeBlock(statement, self))
        except StataError as error:
            raise statement.error(error) from error.__cause__
        except MemoryError:
            raise statement.error(UnsupportedError(909, "out of memory.")) from None
        except RecursionError:
            raise statement.error(too_deep()) from None

    def execute(self, text: str, block: CodeBlock) -> bool | None:
        """Run an expanded command. An ``if`` returns whether its condition held."""
        word, rest = first_word(text)
        if text.lstrip().startswith("!") or choose(word, _SHELL):
            raise UnsupportedError(199, "shell commands are refused. Run them outside the do-file.")
        if not text.strip() or text.lstrip().startswith("*"):
            if block.statement.body is not None:
                self.run(block.statement.body)
        elif control := choose(word, CONTROL):
            handler = next(run for spec, run in CONTROL.items() if spec.lower() == control)
            return handler(rest, block)
        elif block.statement.body is not None and word not in ("mata", "python"):
            raise unsupported(f"A block after `{word}`", [spec.lower() for spec in CONTROL], 199)
        elif word in self.state.programs and self.state.by is None and word != "ate_pct":
            self.call(self.state.programs[word], rest)
        elif name := choose(word, [command.spec for command in COMMANDS.values()]):
            self.dispatch(COMMANDS[name], rest)
        else:
            raise _unknown_command(word or text.strip())
        return None

    def dispatch(self, command: Command, text: str) -> None:
        state, name, results = self.state, command.spec.lower(), self.state.r
        if state.by is not None and not command.by:
            raise UnsupportedError(190, f"`{name}` may not be combined with `by`.")
        line = text.strip() if command.raw else parse_line(text, command.clauses, command.options)
        if (
            isinstance(line, Line)
            and "weight" in command.clauses  # so it computes a statistic
            and state.data.depends_on_order(line.condition, line.span)
        ):
            state.data.check_choice(selected_rows(line, state), line.main)
        try:
            for _ in self.each_group() if command.by == "repeat" else [None]:
                command.run(state, line)
        except (StataError, BrokenPipeError):
            raise
        except AtePctError as error:
            raise UnsupportedError(498, str(error)) from error
        except OSError as error:
            raise StataError(603, f"{error.filename}: {error.strerror}.") from error
        finally:
            if state.r is results and name not in KEEPING_R.split():
                state.r = PartialResults(name, earlier=results)

    def each_group(self) -> Iterator[None]:
        state, groups = self.state, self.state.by
        if groups is None:
            yield
            return
        for first in np.unique(groups.start):
            keys = (
                f"{key} = {state.data.shown(key, state.data[key][first])}" for key in groups.names
            )
            state.say(f"\n-> {', '.join(keys)}")
            state.within = groups.start == first
            yield

    def do(self, file: str, arguments: str, own_frame: bool = True) -> None:
        path = self.state.folder.existing(file, ".do", data=False)
        try:
            block = statements(decode(path.read_bytes()), str(path))
        except OSError as error:
            raise StataError(603, f"file {path} could not be read: {error.strerror}.") from error
        if own_frame:
            with self.frame(arguments):
                self.run_top(block, echo=True)
        else:
            self.run_top(block, echo=True)
        self.state.say("\nend of do-file")

    def call(self, program: Program, arguments: str) -> None:
        with self.frame(arguments) as frame:
            self.run_top(program.body, echo=False)
        if program.rclass:
            self.state.r = frame.returned

    @contextmanager
    def frame(self, arguments: str) -> Iterator[Frame]:
        """Fresh locals. At the end, preserved data come back and temporaries go."""
        state = self.state
        outer, frame = state.frame, Frame({"0": arguments.strip()})
        state.frame, version = frame, state.version
        try:
            set_arguments(state, words(arguments))
            yield frame
        finally:
            state.frame, state.version = outer, version
            state.data = frame.preserved or state.data
            for name in frame.temporaries:
                for table in (state.data.variables, state.scalars, state.matrices):
                    table.pop(name, None)
            if frame.scratch:
                frame.scratch.cleanup()
