"""A text file in pieces of whole lines."""

from __future__ import annotations

import codecs
from collections.abc import Generator, Iterator
from typing import IO

from ate_pct.errors import AtePctError
from ate_pct.reading import limits
from ate_pct.reading.decoding import Decoder, wide_encoding
from ate_pct.reading.files import File


class TextFile:
    def __init__(self, file: File, encoding: str | None, decoder: Decoder) -> None:
        self.file, self.decoder = file, decoder
        with file.open() as stream:
            self.encoding = encoding or wide_encoding(stream.read(1024))
        self.share_read = 0.0

    def blocks(self, size: int) -> Generator[bytes, None, None]:
        """The file in blocks of UTF-8, in which each line ends in a line feed."""
        length = self.file.path.stat().st_size
        with self.file.path.open("rb") as packed, self.file.unpacked(packed) as stream:
            for block in self._whole_lines(stream, size):
                self.share_read = packed.tell() / length
                block = block.removeprefix(codecs.BOM_UTF8)
                if not self.encoding and not block.isascii():
                    block = self.decoder.decode(block).encode()
                if b"\r" in block:
                    block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                if b"\0" in block:
                    block = block.replace(b"\0", b"")
                yield block if block.endswith(b"\n") else block.removesuffix(b"\x1a") + b"\n"

    def _whole_lines(self, stream: IO[bytes], size: int) -> Iterator[bytes]:
        begun: list[bytes] = []
        for piece in self._pieces(stream, size):
            # A line feed may yet follow the piece's last byte.
            if end := max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) + 1:
                yield b"".join([*begun, memoryview(piece)[:end]])
                begun.clear()
            begun.append(piece[end:])
            if sum(map(len, begun)) > limits.LONGEST_ROW:
                raise AtePctError(
                    f"{self.file.name} has a line of over {limits.LONGEST_ROW / 1e6:.0f} MB, which "
                    "is the limit for a row. Check that it is a table with a line per row."
                )
        if rest := b"".join(begun):
            yield rest

    def _pieces(self, stream: IO[bytes], size: int) -> Iterator[bytes]:
        pieces = iter(lambda: stream.read(size), b"")
        try:
            if self.encoding:
                yield from map(str.encode, codecs.iterdecode(pieces, self.encoding))
            else:
                yield from pieces
        except UnicodeError as error:
            raise AtePctError(
                f"{self.file.name} is not valid {self.encoding} ({error}). Name its encoding "
                "with encoding=, or save it as UTF-8."
            ) from None
