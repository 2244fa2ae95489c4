"""A text file in pieces, unpacked and decoded as it is read."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from torchfbp._core.atomic import PathLike

MAX_BYTES = 1 << 28
_PIECE_BYTES = 1 << 18  # its words, as Python's strings, take up to 8 MB
# By suffix: the name, the first bytes, and how to open it.
COMPRESSIONS: dict[str, tuple[str, bytes, Callable[..., Any]]] = {
    ".gz": ("gzip", b"\x1f\x8b", lambda file, mode: gzip.GzipFile("", mode, fileobj=file)),
    ".bz2": ("bzip2", b"BZh", bz2.open),
    ".xz": ("xz", b"\xfd7zXZ\0", lzma.open),
}
_OTHER_ARCHIVES = {b"PK\3\4": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z"}
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_pieces(path: PathLike, file: io.BufferedReader) -> Iterator[str]:
    """The text, with every kind of line end as "\\n"."""
    decoder, total = None, 0
    for raw in _byte_pieces(path, file):
        if (total := total + len(raw)) > MAX_BYTES:
            raise ValueError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB of text")
        if decoder is None:
            # Only comments can hold anything but ASCII, so their code page does not matter.
            characters = codecs.getincrementaldecoder(_encoding(raw))("replace")
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        yield decoder.decode(raw)
    if decoder is not None:
        yield decoder.decode(b"", final=True)


def _byte_pieces(path: PathLike, file: io.BufferedReader) -> Iterator[bytes]:
    head = file.peek(8)
    for magic, name in _OTHER_ARCHIVES.items():
        if head.startswith(magic):
            raise ValueError(f"{path}: is a {name} archive; unpack it, or use gzip, bzip2 or xz")
    for name, magic, unpack in COMPRESSIONS.values():
        if head.startswith(magic):
            try:
                with unpack(file, "rb") as stream:
                    yield from iter(lambda: stream.read(_PIECE_BYTES), b"")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{path}: damaged {name} data: {error}") from None
            return
    yield from iter(lambda: file.read(_PIECE_BYTES), b"")


def _encoding(head: bytes) -> str:
    guess = "utf-16-be" if head[:1] == b"\0" else "utf-16-le" if head[1:2] == b"\0" else "utf-8-sig"
    return next((name for bom, name in _BOMS if head.startswith(bom)), guess)
