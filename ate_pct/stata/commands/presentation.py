"""The commands that are passed over, since they can change neither data nor estimates."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path

import numpy as np

from ate_pct.stata.commands.table import command
from ate_pct.stata.errors import StataError, UnsupportedError
from ate_pct.stata.language.syntax import (
    choose,
    first_word,
    masked,
    option_words,
    subcommand,
    unquoted,
    words,
)
from ate_pct.stata.state import State

_KEEPING_E = """GRaph TWoway SCatter line tsline tsrline xtline marginsplot qnorm pnorm qqplot
    quantile symplot rvfplot rvpplot avplot avplots lvr2plot cprplot acprplot spikeplot serrbar
    grc1leg grc1leg2 grstyle gr_edit addplot spmap grmap maptile catplot cibar ciplot vioplot
    stripplot cdfplot distplot psgraph csdid_plot graphexportpdf ssc net ado adoupdate github
    adopath sysdir update Help search findit about Query memory creturn sleep beep window translate
    sjlog log cmdlog putexcel putdocx putpdf file texsave listtex listtab dataout outtable mat2txt
    tabout matlist frmttable HISTogram kdensity lowess lpoly coefplot event_plot heatplot dotplot
    sunflower ac pac corrgram colorpalette palette timer codebook labelbook INSpect lookfor table
    tab2 fre mdesc misstable distinct unique xtdescribe xtdes xtsum xttab pwcorr spearman centile
    ci sktest swilk sdtest ranksum signrank bitesti ONEway estat hettest ovtest imtest
    whitetst vif dwstat weakivtest hausman xttest0 xttest2 xttest3 xtserial xttrans outreg
    xml_tab estout1 ladder gladder qladder sfrancia jb mcc mcci tabi prtest prtesti ttesti ksmirnov
    kwallis loneway hilo"""
_REPLACING_E = """binscatter binscatter2 binsreg rdplot cmogram reganat panelview betterbar
    betterbarci ddtiming hettreatreg dfuller pperron rddensity twostepweakiv hotelling mean
    proportion total reset sum2docx corr2docx t2docx reg2docx"""
PASSED_OVER = f"{_KEEPING_E} {_REPLACING_E}".split()
_SORTING = "xtline tsline tsrline dfuller pperron corrgram ac pac ddtiming"  # may sort the data

_ESTAT = "HETTest OVTest IMTest vif ic vce SUmmarize DWAtson BGOdfrey DURbinalt archlm FIRSTstage"
_SUBCOMMANDS = {"estat": f"{_ESTAT} ENDOGenous OVERid gof", "file": "open write close"}
_SUFFIXES = {"log": ".smcl", "graph": ".gph", "export excel": ".xls"}
_CREATING = "Generate GENVars genxq SAVEData SAVECoef NEWvar post store LOCals GLObals"
_ALSO_CREATING = {"lpoly": "se", "file": "Read", "unique": "by"}
_ALSO_CREATING |= dict.fromkeys(("table", "misstable"), "replace")


def _files(name: str, main: str, options: dict[str, str]) -> list[tuple[str, str]]:
    """The files that a command names, each with the extension that it would get."""
    found = [(options[key], ".gph") for key in options if choose(key, ["SAVing", "SAVEGraph"])]
    if "using" in (parts := words(main))[:-1]:
        found.append((parts[parts.index("using") + 1], _SUFFIXES.get(name, "")))
    elif name == "translate" and parts:
        found.append((parts[-1], ""))
    elif len(parts) > 1 and parts[0] in ("set" if name == "putexcel" else "export", "save"):
        found.append((parts[-1], _SUFFIXES.get(name, "")))
    return [(text[: (masked(text, False) + ",").index(",")], suffix) for text, suffix in found]


def pass_over(name: str, state: State, text: str) -> None:
    if name in _SUBCOMMANDS:
        subcommand(text, name, _SUBCOMMANDS[name])
    if name in ("log", "cmdlog") and "using" not in text.split():
        return
    try:
        hidden = masked(text) + ","
    except StataError:  # a stray bracket in a title
        hidden = masked(text, brackets=False) + ","
    comma = hidden.index(",")
    options = {match[1]: text[slice(*match.span(2))] for match in option_words(hidden, comma)}
    creating = f"{_CREATING} {_ALSO_CREATING.get(name, '')}"
    for option in options.keys() - {"store"} if name in ("outreg", "frmttable") else options:
        if choose(option, creating.split()):
            raise UnsupportedError(
                198, f"`{name}, {option}` is not supported: it creates a variable or a result."
            )
    action = first_word(text)[0] if name in ("graph", "estat", "ssc", "net") else ""
    state.pass_over(f"{name} {action}".strip())
    for file, suffix in _files(name, text[:comma], options):
        path = state.folder.path / os.path.expanduser(unquoted(file).replace("\\", "/"))
        state.leave_unwritten(path if path.suffix else Path(f"{path}{suffix}"))
    state.say("(passed over)")
    data = state.data
    keys = [key for key in (data.panel.unit, data.panel.time) if key in data.variables]
    if name in _SORTING.split() and keys and not data.is_sorted(keys):
        data.sort(keys)
        data.leave_order_open(np.zeros(data.rows, int))
    if name in _REPLACING_E.split():
        state.estimates, state.e_withheld_by = None, name


for _spec in PASSED_OVER:
    command(_spec, by="groups", raw=True)(partial(pass_over, _spec.lower()))
