"""``set``, and the commands that are accepted because they cannot change a number."""

from __future__ import annotations

from ate_pct.errors import counted
from ate_pct.stata.commands.rows import check_size
from ate_pct.stata.commands.table import command
from ate_pct.stata.data.values import DTYPES, INTEGER_RANGES, promoted, read_number, stored_as
from ate_pct.stata.errors import StataError, unsupported
from ate_pct.stata.language.syntax import Line, subcommand
from ate_pct.stata.state import State

_WITHOUT_EFFECT = (
    "MOre MATsize MEMory maxvar max_memory LInesize Pagesize Rmsg TRace TRACEDepth SCHeme Graphics "
    "SEed sortseed LOGtype scrollbufsize cformat pformat sformat showbaselevels "
    "min_memory niceness segmentsize processors VIRTual autotabgraphs printcolor fvlabel "
    "showomitted showemptycells checksum httpproxy timeout1 timeout2 rng matastrict"
)


def confidence_level(text: str) -> float:
    level = read_number(text)
    if level is None or not 10 <= level <= 99.99:
        raise StataError(198, "the level must be between 10 and 99.99 inclusive.")
    return level


def level_of(state: State, options: dict[str, str]) -> float:
    return confidence_level(options["level"]) if "level" in options else state.level


@command("SEt", options="PERManently")
def set_(state: State, line: Line) -> None:
    name, value = subcommand(line.main, "set", f"Level TYpe OBs varabbrev {_WITHOUT_EFFECT}")
    data = state.data
    if name == "level":
        state.level = confidence_level(value)
    elif name == "type":
        if value not in ("float", "double"):
            raise unsupported(f"`set type {value}`", ["float", "double"])
        state.real_type = value
    elif name == "varabbrev":
        state.abbreviate = value != "off"
    elif name == "obs":
        count = read_number(value)
        if count is None or count % 1 or count < data.rows:
            raise StataError(198, f"`set obs` needs a whole number of at least {data.rows}.")
        check_size(count, len(data.variables))
        state.say(f"Number of observations (_N) was {data.rows:,}, now {count:,.0f}.")
        data.lengthen(int(count))


@command("compress", options="nocoalesce")
def compress(state: State, line: Line) -> None:
    """Narrow the storage types. No value changes, but the type affects a later ``replace``."""
    data = state.data
    for name in data.varlist(line.main or "_all"):
        old, values = data.variables[name].storage, data.variables[name].values
        new = promoted("byte", values, old) if old != "str" else old
        if new in INTEGER_RANGES and new != old and (old, new) != ("float", "long"):
            data.update(name, values=stored_as(values, new), storage=new)
            state.say(f"  variable {name} was {old} now {new}")


@command("recast", options="force")
def recast(state: State, line: Line) -> None:
    storage, names = subcommand(line.main, "recast", " ".join(DTYPES))
    for name in state.data.varlist(names):
        values = stored_as(old := state.data.numeric(name), storage)
        if (changed := (values != old).sum()) and "force" not in line.options:
            state.say(f"{name}: {counted(changed, 'value')} would be changed; not changed")
        else:
            state.data.update(name, values=values, storage=storage)


@command("cls NOTEs MORe pause BRowse discard", raw=True)
def ignore(state: State, text: str) -> None:
    """These only touch the screen or the data's notes."""
