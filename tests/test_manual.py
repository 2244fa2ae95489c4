"""The README, the docs, the examples and the scripts run, and the layout is as documented."""

import ast
import re
import runpy
import sys
from functools import reduce

import pytest
import torch
from reference import ROOT, worked_example
from scans import cover

import torchfbp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"errors", "tracing", "tensors", "containers", "late", "checks", "syncing", "version"},
    {"graph", "io", "ensembles"},
    {"messages"},
    {"kernels"},
    {"solver"},
    {"inference"},
    {"nn", "transforms"},
    {"denoise", "plot"},
    {"cli", "migration"},
]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_script(path, *arguments):
        monkeypatch.syspath_prepend(ROOT / "scripts")
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        runpy.run_path(str(ROOT / path), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run_script
    torch.set_default_dtype(torch.float32)
    torch.set_flush_denormal(False)


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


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


def test_imports_run_downward():
    level = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "torchfbp").rglob("*.py"):
        home = path.relative_to(ROOT / "torchfbp").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if home in level and isinstance(node, ast.ImportFrom) and "torchfbp." in node.module:
                assert level[node.module.split(".")[1]] <= level[home], (path, node.module)


def test_node_classification(run):
    accuracies = numbers(r"([\d.]+) ±", run("examples/node_classification.py", "--quick"))
    assert len(accuracies) == 3 and min(accuracies) > 60


def test_learn_couplings(run):
    assert numbers(r"error ([\d.]+)", run("examples/learn_couplings.py", "--quick"))[-1] < 0.15


def test_segmentation(run, tmp_path):
    before, after = numbers(r"([\d.]+)%", run("examples/segmentation.py", "--quick"))
    assert after < before and (tmp_path / "results" / "segmentation.png").exists()


def test_paper_experiments(run, tmp_path):
    assert run("scripts/reproduce_paper.py", "--quick").count("falls True, convex True") == 4
    assert len(list((tmp_path / "results").glob("*.png"))) == 7


@pytest.mark.parametrize("name", ["sweeps", "calls"])
def test_benchmarks_write_their_records(run, tmp_path, name):
    assert "GridFBP" in run(f"scripts/bench_{name}.py", "--quick", "--threads", "1")
    assert '"hardware"' in (tmp_path / "results" / f"{name}.json").read_text()


def test_belief_plots():
    data = worked_example()
    beliefs = torchfbp.FBP()(data).node_beliefs
    nodes = torchfbp.plot.graph_beliefs(beliefs, data.edge_index).axes[0].collections[1]
    image = torchfbp.plot.image_beliefs(beliefs.T.view(2, 3, 3)).axes[0].images[0]
    assert (
        nodes.get_array().tolist() == image.get_array().flatten().tolist() == beliefs[:, 1].tolist()
    )


@pytest.mark.parametrize(("script", "kind"), [("page", "Page"), ("speck", "Speck")])
def test_the_scan_training_scripts_write_a_checkpoint(run, tmp_path, script, kind):
    for name in "abc":
        ink = torch.from_numpy(cover(24, 120, 150))
        torchfbp.io.write_image(tmp_path / "scan" / f"{name}.png", 0.9 - 0.6 * ink)
        torchfbp.io.write_image(tmp_path / "truth" / f"{name}.png", ink < 0.5)
    run(
        f"scripts/train_{script}_model.py",
        ".",
        "-o",
        "m.pt",
        "--steps=2",
        "--pages=7",
        "--sweeps=1",
    )
    assert type(torchfbp.denoise.load("m.pt")).__name__ == f"{kind}Denoiser"
