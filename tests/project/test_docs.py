"""The manual's pages run, print what they show, and link to files that exist."""

import re

import pages
import pytest
from reference import ROOT

import torchfbp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"([-+]?\d+\.\d+)")


def agrees(printed, shown):
    """The same words, and numbers that differ only as they can between processors."""
    ours, theirs = NUMBER.split(printed), NUMBER.split(shown)
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    for found, expected in zip(ours[1::2], theirs[1::2]):
        last_digit = 10.0 ** -len(expected.partition(".")[2])
        if abs(float(found) - float(expected)) > 2.5 * last_digit + 0.02 * abs(float(expected)):
            return False
    return True


def test_other_words_or_numbers_do_not_agree():
    assert agrees("error  2.5% ± 0.03\n", "error 2.4% ± 0.04\n")
    for other in "error 2.9% ± 0.04", "error -2.4% ± 0.04", "error nan% ± 0.04", "error 2.4%", "":
        assert not agrees(other, "error 2.4% ± 0.04")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_prints_what_it_shows_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for block, printed in zip(pages.BLOCK.finditer(text), pages.run(text), strict=True):
        if not block["title"]:  # output with a title is one machine's times
            assert agrees(printed, block["shown"] or ""), f"{block['code']}\nprinted\n{printed}"
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
    if page.parent.name == "tutorials":
        drawn = {picture.name for picture in tmp_path.glob("*.png")}
        assert set() < {picture.name for picture in pages.pictures(page)} <= drawn


def test_the_gallery_has_a_picture_for_each_example():
    shown = {picture.stem for picture in pages.pictures(ROOT / "docs" / "gallery.md")}
    assert shown == {example.stem for example in (ROOT / "examples").glob("*.py")}


def test_the_citation_has_the_package_version():
    assert f"\nversion: {torchfbp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
