"""Bytes to text, when nobody has named the encoding."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from ate_pct.errors import Notes

# What Windows, Excel and older Statas write. Offered every encoding that it knows, chardet takes
# a few Western names for a rare one.
_ONE_BYTE = [*(f"cp{page}" for page in range(1250, 1257)), "mac-roman"]
_TWO_BYTES = ["gb18030", "big5hkscs", "cp932", "cp949"]
_SAMPLE_BYTES = 1 << 20
_WORD = re.compile(rb"[@-\xff]+")
_FROM_FIRST_ACCENT = re.compile(rb"[\x80-\xff][@-\xff]*")


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file that starts so is in one of them. Both hold zero bytes."""
    if b"\0" not in start:
        return None
    import chardet  # Most files are UTF-8, and never need it.

    encoding = chardet.detect(start, compat_names=False)["encoding"] or ""
    return encoding if encoding.startswith(("utf-16", "utf-32")) else None


def _code_page(words: bytes) -> str:
    import chardet

    found = chardet.detect(words, include_encodings=_ONE_BYTE + _TWO_BYTES, compat_names=False)
    # A few accented names fit several code pages alike. Western Europe's is the commonest.
    return "cp1252" if found["confidence"] < 0.1 else found["encoding"] or "cp1252"


def _is_utf8(raw: bytes) -> bool:
    try:
        raw.decode()
    except UnicodeDecodeError:
        return False
    return True


class Decoder:
    """Decodes the text of one file: as UTF-8 where it is that, and else in one code page.

    Unless the code page is given, chardet chooses it, and a note says so.
    """

    def __init__(self, where: str, notes: Notes, code_page: str | None = None) -> None:
        self.where, self.notes, self.code_page = where, notes, code_page

    def choose(self, texts: Iterable[bytes]) -> None:
        """Choose the code page from the first texts that need one."""
        if self.code_page:
            return
        sample = b"\n".join(text for text in texts if not _is_utf8(text))[:_SAMPLE_BYTES]
        if sample:
            # Digits and separators say nothing of the language, and mislead chardet.
            words = dict.fromkeys(_WORD.findall(sample))
            self.code_page = _code_page(b" ".join(words))
            example = next((word for word in words if not _is_utf8(word)), sample)
            self.notes.add(
                f"{self.where} is not UTF-8 and was read as {self.code_page} "
                f"({self.decode(example)[:40]!r}). If that looks wrong, give encoding=."
            )

    def decode(self, raw: bytes) -> str:
        if self.code_page in _TWO_BYTES:  # Its words may pass for UTF-8 by chance.
            return self._in_code_page(raw)
        try:
            return raw.decode()
        except UnicodeDecodeError:
            if not self.code_page:
                self.choose(raw.splitlines())
                return self.decode(raw)
        # Word by word, or a file appended from two sources would spell a label in two ways.
        return _FROM_FIRST_ACCENT.sub(self._word_as_utf8, raw).decode()

    def _word_as_utf8(self, word: re.Match[bytes]) -> bytes:
        return word[0] if _is_utf8(word[0]) else self._in_code_page(word[0]).encode()

    def _in_code_page(self, raw: bytes) -> str:
        """A byte that the code page lacks is spelled out, which keeps distinct labels apart."""
        return raw.decode(self.code_page or "utf-8", "backslashreplace")


def tidy(text: str) -> str:
    """One spelling for text that looks the same: composed accents, plain spaces, no padding."""
    if not text.isascii():
        text = re.sub("[\u200b\ufeff]", "", re.sub("[\xa0\u2009\u202f]", " ", text))
        text = unicodedata.normalize("NFC", text)
    return text.strip()
