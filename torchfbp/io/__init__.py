"""Reading and writing images and UAI files."""

from typing import TYPE_CHECKING, Any

from torchfbp._core import late
from torchfbp.io.image_writer import write_image
from torchfbp.io.images import read_grey, read_image, read_pages
from torchfbp.io.scan import Page

if TYPE_CHECKING:
    from torchfbp.io.uai.reader import read_evidence, read_uai
    from torchfbp.io.uai.writer import write_evidence, write_map, write_mar, write_pr, write_uai

_LATE = {
    "uai.reader": ("read_evidence", "read_uai"),
    "uai.writer": ("write_evidence", "write_map", "write_mar", "write_pr", "write_uai"),
}

__all__ = [
    "Page",
    "read_evidence",
    "read_grey",
    "read_image",
    "read_pages",
    "read_uai",
    "write_evidence",
    "write_image",
    "write_map",
    "write_mar",
    "write_pr",
    "write_uai",
]


def __getattr__(name: str) -> Any:
    return late.attribute(__name__, name, _LATE)


def __dir__() -> list[str]:
    return __all__
