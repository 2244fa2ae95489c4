"""The words of a text file as a stream, without its comments, and with line numbers for errors."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from torchfbp._core.atomic import PathLike
from torchfbp.io.uai.text_stream import text_pieces

_LONGEST_WORD = 1 << 16  # a float64 written out in full has about a thousand digits
_LONGEST_INTEGER = 29
_HASH_COMMENT = re.compile(r"#[^\n]*")
_C_COMMENT = re.compile(r"\n[^\S\n]*+[cC][^\n]*")  # a line that begins with "c", as no number does


class Tokens:
    """Holds the words of one piece of the text at a time."""

    def __init__(self, path: PathLike, pieces: Iterator[str]) -> None:
        self.path, self._pieces = path, self._whole_words(pieces)
        self._words: list[str] = []
        self._text, self._first_line, self._position = "", 0, 0

    def _whole_words(self, pieces: Iterator[str]) -> Iterator[tuple[str, int]]:
        """The text without comments, cut between words, and the line on which each piece starts.

        All that is kept of an unfinished line is its last word, that it has had no word yet
        ("\\n"), or that it has reached a comment ("#").
        """
        unfinished, line = "\n", 0
        for piece in pieces:
            if len(unfinished) > _LONGEST_WORD:
                line += unfinished.count("\n")
                raise ValueError(
                    f"{self.path}, line {line}: a word of over {_LONGEST_WORD:,} characters, "
                    f"which starts with {unfinished.strip()[:30]!r}, is not a number"
                )
            text = unfinished + piece
            last_line = text[max(text.rfind("\n"), 0) :]
            if "#" in last_line or _C_COMMENT.match(last_line):
                unfinished = "#"
            else:
                unfinished = "" if not text or text[-1].isspace() else text.rsplit(None, 1)[-1]
                before = last_line.removesuffix(unfinished)
                if before.startswith("\n") and before.isspace():
                    unfinished, text = "\n" + unfinished, text.removesuffix(last_line) + " "
                else:
                    text = text.removesuffix(unfinished)
            yield _without_comments(text), line
            line += text.count("\n")
        yield _without_comments(unfinished.rstrip("\x1a") + "\n"), line

    def at_end(self) -> bool:
        while self._position == len(self._words):
            if (piece := next(self._pieces, None)) is None:
                return True
            if words := piece[0].split():
                (self._text, self._first_line), self._words, self._position = piece, words, 0
        return False

    def take(self, most: int) -> list[str]:
        """Up to `most` words, all from one piece. There is none only at the end of the file."""
        if self.at_end():
            return []
        words = self._words[self._position : self._position + most]
        self._position += len(words)
        return words

    def word(self, what: str) -> str:
        if self.at_end():
            raise self.ended(f"before {what}")
        self._position += 1
        return self._words[self._position - 1]

    def integer(self, what: str, low: int = 0, high: float = math.inf) -> int:
        word = self.word(what)
        if not is_whole(word):
            raise self.error(f"{what} must be a whole number, not {word[:30]!r}")
        if not low <= (number := int(word)) <= high:
            limits = f"at least {low}" if high == math.inf else f"from {low} to {high:,}"
            raise self.error(f"{what} must be {limits}, not {number:,}")
        return number

    def error(self, problem: str, back: int = 0) -> ValueError:
        """An error at the line of the last word taken, or of one `back` words before it."""
        words, line = self._position - back, self._first_line
        for text in self._text.split("\n"):
            if (words := words - len(text.split())) <= 0:
                break
            line += 1
        return ValueError(f"{self.path}, line {line}: {problem}")

    def ended(self, where: str) -> ValueError:
        if not self._words:
            return ValueError(f"{self.path}: the file is empty")
        return self.error(f"the file ends {where}")


@contextmanager
def open_tokens(path: PathLike) -> Iterator[Tokens]:
    with open(path, "rb") as file:
        yield Tokens(path, text_pieces(path, file))


def is_whole(word: str) -> bool:
    return word.isdigit() and word.isascii() and len(word) <= _LONGEST_INTEGER


def _without_comments(text: str) -> str:
    if "c" in text or "C" in text:
        text = _C_COMMENT.sub("\n", text)
    return _HASH_COMMENT.sub("", text) if "#" in text else text
