"""The interface page names all that is public, and each docstring is complete and runs."""

import doctest
import inspect
import re
from importlib import import_module

import pytest
import torch
from public_names import entries, quoted, sections
from reference import ROOT

import torchfbp

SECTIONS = {quoted(s)[0]: s for s in sections((ROOT / "docs" / "reference.md").read_text())[1:]}
ENTRIES = [entry for section in SECTIONS.values() for entry in entries(section)]
# Users get these from the library, and do not construct them.
RETURNED = "Result", "Topology", "Page", "Denoised", "DenoisedPhoto", "Beliefs", "Warning", "Error"
CALLED = {
    f"{entry.module}.{entry.name}": entry.value
    for entry in ENTRIES
    if not entry.name.endswith(RETURNED)
}
METHODS = {
    method.__qualname__: method
    for entry in ENTRIES
    for name in entry.members
    if inspect.isfunction(method := getattr(entry.owner, name, None))
}


def section(value, heading):
    found = re.search(rf"^{heading}:\n((?: .*\n?|\n)+)", inspect.getdoc(value), re.MULTILINE)
    return found[1] if found else ""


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


@pytest.mark.parametrize("name", CALLED | METHODS)
def test_docstrings_give_each_argument_and_what_is_returned(name):
    value = (CALLED | METHODS)[name]
    signature = inspect.signature(value)
    described = re.findall(r"^    \**(\w+): ", section(value, "Args"), re.MULTILINE)
    assert set(described) == signature.parameters.keys() - {"self", "args", "kwargs"}
    if not inspect.isclass(value):
        assert bool(section(value, "Returns")) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", CALLED)
def test_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Not the module's own names: an example must work when it is pasted after these two imports.
    names = {"torch": torch, "torchfbp": torchfbp}
    example = doctest.DocTestParser().get_doctest(CALLED[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
