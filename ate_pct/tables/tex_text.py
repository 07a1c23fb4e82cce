"""Text as LaTeX, and the room that it takes there."""

from __future__ import annotations

import re
import unicodedata
from string import ascii_uppercase

from ate_pct.tables.content import DAGGER, Number, Phrase, spell

_SYMBOLS = {
    "taubar": r"$\hat{\bar{\tau}}$",
    "rho_a": r"$\hat{\rho}_a$",
    "rho_b": r"$\hat{\rho}_b$",
    "rho_c": r"$\hat{\rho}_c$",
    "rho_b_plus": r"$\hat{\rho}_b^{+}$",
    "rho_L": r"$\hat{\rho}_L$",
    "rho_U": r"$\hat{\rho}_U$",
    "ratio_of_totals": r"$\hat{\rho}_T$",
    "N": "$N$",
}
# LaTeX's default font encoding lacks these. Its T1 encoding has them, and needs no package.
_ONLY_IN_T1 = {
    **{unicodedata.normalize("NFC", f"{v}\N{COMBINING OGONEK}"): f"k{{{v}}}" for v in "aeiouAEIOU"},
    "Ð": "DH",
    "ð": "dh",
    "Þ": "TH",
    "þ": "th",
    "Đ": "DJ",
    "đ": "dj",
    "Ŋ": "NG",
    "ŋ": "ng",
    "«": "guillemotleft",
    "»": "guillemotright",
    "„": "quotedblbase",
    "\N{SINGLE LOW-9 QUOTATION MARK}": "quotesinglbase",
    "\N{SINGLE LEFT-POINTING ANGLE QUOTATION MARK}": "guilsinglleft",
    "\N{SINGLE RIGHT-POINTING ANGLE QUOTATION MARK}": "guilsinglright",
}
_ESCAPES = str.maketrans(
    {
        **{letter: "\\" + letter for letter in "&%$#_{}"},
        **{
            letter: rf"{{\fontencoding{{T1}}\selectfont\{command}}}"
            for letter, command in _ONLY_IN_T1.items()
        },
        # After \\ or a rule, these would open an option.
        **{letter: "{" + letter + "}" for letter in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r'\texttt{"}',
        "\N{MINUS SIGN}": "$-$",
        "\u2264": r"$\leq$",
        "\u2265": r"$\geq$",
        DAGGER: r"$^{\dagger}$",
    }
)
# Letters by their greatest width in Computer Modern, in ems.
_EMS = {
    **dict.fromkeys("ijl.,:;'![]", 0.28),
    **dict.fromkeys(" -", 0.34),
    **dict.fromkeys(ascii_uppercase, 0.79),
    **dict.fromkeys("frst()I", 0.4),
    **dict.fromkeys("0123456789acegoz/*$" + DAGGER, 0.5),
    **dict.fromkeys("bdhknpquvxy_", 0.56),
    **dict.fromkeys("MW", 1.03),
}


def escape(text: str) -> str:
    # pdfLaTeX knows an accented letter only as one character.
    text = unicodedata.normalize("NFC", text)
    return re.sub("-(?=-)", "-{}", text.translate(_ESCAPES))


def tex(phrase: Phrase, room: float = 25) -> str:
    """A word that is wider than `room` ems may break anywhere."""

    def broken(word: str) -> str:
        # LaTeX breaks a word after a hyphen by itself.
        if all(ems((part,)) <= room + 1e-9 for part in re.split("(?<=-)", word)):
            return escape(word)
        if re.fullmatch("[A-Z]?[a-z]{1,12}", word):
            # LaTeX hyphenates a word only between glue and a penalty, never next to a strut.
            return rf"\nobreak\hspace{{0pt}}{word}\nobreak{{}}"
        return r"\allowbreak{}".join(map(escape, re.findall("..?.?", word)))

    def breakable(text: str) -> str:
        return " ".join(map(broken, unicodedata.normalize("NFC", text).split(" ")))

    return spell(phrase, breakable, _SYMBOLS.__getitem__)


def number(text: str) -> str:
    if not isinstance(text, Number):
        return escape(text)
    # A number never starts a line, so its brackets open no option.
    return re.sub(r"\{([][])\}", r"\1", escape(text.typeset()))


def raised(marks: str) -> str:
    if re.fullmatch(r"[*+]+", marks):
        return f"$^{{{marks}}}$"
    return escape(marks) if marks in ("", DAGGER) else rf"\textsuperscript{{{escape(marks)}}}"


def ems(phrase: Phrase) -> float:
    """No less than its width."""
    text = spell(phrase, str, lambda _: "MI")
    return sum(
        _EMS.get(letter, 1.0 if unicodedata.east_asian_width(letter) in "WF" else 0.84)
        for letter in text
    )
