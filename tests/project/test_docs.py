"""The pages run, link, and name all that is public."""

import re
from functools import reduce

import pytest
from reference import ROOT

import torchfbp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for home in ("", "nn", "io", "denoise", "plot", "ensembles", "transforms"):
        module = reduce(getattr, filter(None, [home]), torchfbp)
        for name in module.__all__:
            assert getattr(module, name) and re.search(rf"\b{name}\b", reference), name
