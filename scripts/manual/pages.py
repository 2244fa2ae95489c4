"""Runs the code of the manual's pages, and writes its output and pictures back into them.

    python scripts/manual/pages.py docs/tutorials/denoiser.md

A page's `python` blocks are one program. A `text` block right after one is what it prints.
"""

import contextlib
import io
import re
import runpy
import sys
import tempfile
from pathlib import Path

from torchfbp._core.atomic import atomic_write, write_text

BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```(\n\n```text(?P<title>.*?)\n(?P<shown>.*?)```)?", re.S
)


def run(text):
    """Run a page in the current folder, and return what each of its blocks prints."""
    script, printed = Path("page.py"), io.StringIO()
    code = "".join(block["code"] + 'print(end="\\f")\n' for block in BLOCK.finditer(text))
    script.write_text(code, encoding="utf-8")
    with contextlib.redirect_stdout(printed):
        # As a module: if PyG's Sequential cannot import its caller, it runs another one's layers.
        runpy.run_path(str(script.resolve()), run_name=script.stem)
    return printed.getvalue().split("\f")[:-1]


def pictures(page):
    """The files of the pictures that a page shows."""
    targets = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text(encoding="utf-8"))
    return [page.parent / target for target in targets]


def refresh(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = run(text)
        for picture in pictures(page):
            if Path(picture.name).exists():
                with atomic_write(picture) as file:
                    file.write(Path(picture.name).read_bytes())
    for block, printed in reversed(list(zip(BLOCK.finditer(text), outputs))):
        if block["shown"] is not None:
            text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    write_text(page, text)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
