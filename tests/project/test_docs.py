"""The pages run, link, and name all that is public."""

import inspect
import re
import runpy
from importlib import import_module

import pytest
from public_names import entries, quoted, sections
from reference import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SECTIONS = {quoted(s)[0]: s for s in sections((ROOT / "docs" / "reference.md").read_text())[1:]}
ENTRIES = [entry for section in SECTIONS.values() for entry in entries(section)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, script = page.read_text(), tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)))
    # As a module: if PyG's Sequential cannot import its caller, it runs an earlier one's layers.
    runpy.run_path(str(script), run_name=script.stem)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("module", SECTIONS)
def test_the_reference_lists_the_public_names_and_no_others(module):
    listed = {entry.name.partition(".")[0] for entry in entries(SECTIONS[module])}
    if module == "torchfbp":
        listed |= {name.removeprefix("torchfbp.") for name in SECTIONS.keys() - {module}}
        listed |= set(quoted(re.search("also has (.*)", SECTIONS[module])[1]))
    assert listed == set(import_module(module).__all__)
    assert all(hasattr(import_module(module), name) for name in listed)


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: f"{entry.module}.{entry.name}")
def test_docstrings_describe_each_name_and_member(entry):
    assert entry.value.__doc__
    assert entry.fields <= set(entry.members)
    for name in entry.members:
        if name in entry.fields:
            assert re.search(rf"`{name}`| {name}: ", entry.owner.__doc__), name
        else:
            assert inspect.getdoc(getattr(entry.owner, name)), name
