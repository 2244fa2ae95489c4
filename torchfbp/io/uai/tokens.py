"""Splitting a text file into whitespace-separated words, with line numbers for errors."""

import codecs
import gzip
import math
import re
import zlib
from decimal import Decimal, InvalidOperation

import numpy as np

from torchfbp.io.atomic import PathLike

MAX_BYTES = 1 << 28
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,15})?", re.ASCII)


def _read_text(path: PathLike) -> str:
    with open(path, "rb") as file:
        try:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            raw = stream.read(MAX_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path}: damaged gzip data: {error}") from None
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB of text")
    guess = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for bom, name in _BOMS if raw.startswith(bom)), guess)
    # Only comments can hold anything but ASCII, so their code page does not matter.
    return raw.decode(encoding, errors="replace").rstrip("\x1a")


class Tokens:
    def __init__(self, path: PathLike) -> None:
        self.path, self.position = path, 0
        self.words: list[str] = []
        self._line_ends = []
        for line in re.split(r"\r\n?|\n", _read_text(path)):
            self.words += line.partition("#")[0].split()
            self._line_ends.append(len(self.words))

    @property
    def left(self) -> int:
        return len(self.words) - self.position

    def error(self, problem: str, position: int | None = None) -> ValueError:
        """Build an error with the line number of a word, by default the last one read."""
        position = self.position - 1 if position is None else position
        line = 1 + int(np.searchsorted(self._line_ends, position, side="right"))
        return ValueError(f"{self.path}, line {line}: {problem}")

    def take(self, count: int, what: str) -> list[str]:
        if not self.words:
            raise ValueError(f"{self.path}: the file is empty")
        if count > self.left:
            problem = f"the file ends in {what}, {count - self.left:,} of {count:,} values short"
            raise self.error(problem, len(self.words) - 1)
        self.position += count
        return self.words[self.position - count : self.position]

    def integer(self, what: str, low: int = 0, high: float = math.inf) -> int:
        word = self.take(1, what)[0]
        if not (word.isascii() and word.isdigit() and len(word) < 30):
            raise self.error(f"{what} must be a whole number, not {word[:30]!r}")
        if not low <= int(word) <= high:
            limits = f"at least {low}" if high == math.inf else f"from {low} to {high:,}"
            raise self.error(f"{what} must be {limits}, not {int(word):,}")
        return int(word)

    def logarithms(self, count: int, what: str) -> list[float]:
        """Read non-negative numbers and return their logs, even beyond a float's range."""
        start, logs = self.position, []
        for position, word in enumerate(self.take(count, what), start):
            if not _NUMBER.fullmatch(word):
                raise self.error(f"{what} holds {word[:30]!r}, not a number", position)
            value = float(word)
            if 1e-300 < value < 1e300:
                logs.append(math.log(value))
                continue
            try:
                logs.append(float(Decimal(word).ln()))
            except InvalidOperation:
                raise self.error(f"{what} holds the negative entry {word}", position) from None
        return logs
