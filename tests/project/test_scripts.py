"""The examples and the scripts run."""

import re
import runpy
import shutil
import subprocess
import sys

import pytest
import torch
from reference import DATA, ROOT, needs_data
from scans import cover

import torchfbp


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_script(path, *arguments):
        monkeypatch.syspath_prepend((ROOT / path).parent)
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        runpy.run_path(str(ROOT / path), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run_script
    torch.set_default_dtype(torch.float32)
    torch.set_flush_denormal(False)


@pytest.fixture
def example(run, tmp_path):
    def run_quickly(name):
        printed = run(f"examples/{name}.py", "--quick")
        assert (tmp_path / "results" / f"{name}.png").exists()
        return printed

    return run_quickly


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_node_classification(example):
    accuracies = numbers(r"([\d.]+) ±", example("node_classification"))
    assert len(accuracies) == 3 and min(accuracies) > 60


def test_heterogeneous(example):
    found = numbers(r"([\d.]+) %", example("heterogeneous"))
    assert min(found[2:]) > max(found[:2])


def test_large_graph(example):
    alone, with_crf = numbers(r"([\d.]+) %", example("large_graph"))
    assert with_crf > alone + 20


def test_communities(example):
    assert numbers(r"([\d.]+) %", example("communities"))[0] > 70


@needs_data
@pytest.mark.slow
def test_known_labels(run, tmp_path):
    shutil.copytree(DATA / "graphs/Cora/raw", tmp_path / "Cora/raw")
    alone, *others = numbers(r"([\d.]+) ±", run("scripts/graphs/known_labels.py", ".", "--quick"))
    assert len(others) == 5 and min(others[-2:]) > alone + 5


@needs_data
def test_a_guide_helps_the_untrained_grid_crf(run):
    printed = run("scripts/photos/compare_grid_crf.py", str(DATA / "labels/test"), "--maps=1")
    for row in printed.splitlines()[2:5]:
        rough, _, guided = map(float, row.split("|")[2:5])
        assert guided < rough


def test_minesweeper(example):
    assert numbers(r"AUC ([\d.]+)", example("minesweeper"))[0] > 98


def test_learn_couplings(example):
    errors = numbers(r"error ([\d.]+)", example("learn_couplings"))
    assert len(errors) == 5 and 2 * max(errors[3:]) < min(errors[:3])


@needs_data
@pytest.mark.slow
def test_cora(run, tmp_path):
    shutil.copytree(DATA / "graphs/Cora/raw", tmp_path / "Cora/raw")
    for name in "GCN", "APPNP", "CRF":
        printed = run(
            "scripts/graphs/cora.py", "--quick", "--self-train", "--root=.", "--only", name
        )
        assert numbers(r"\| ([\d.]+) ±", printed)[0] > 65  # an MLP alone stays under 60


def test_mixed_lambdas(run):
    printed = run("scripts/inference/mixed_lambdas.py", "--count", "6", "--only", "4×4")
    had_none, exact = numbers(r"\| (\d+) ", printed)[:2]
    assert 0 < had_none < exact == 6


def test_segmentation(example):
    before, after = numbers(r"([\d.]+)%", example("segmentation"))
    assert after < before


def test_stereo(run, tmp_path):
    printed = run("examples/stereo.py", "--quick")
    before, after = numbers(r"([\d.]+) (?:before|after)", printed)
    alone, decoded, _ = numbers(r"([\d.]+)%", printed)
    assert after < before and decoded < alone
    assert len(list((tmp_path / "results" / "stereo").glob("*.png"))) == 3


def test_stereo_on_files(run, tmp_path, capsys):
    texture = torch.rand(20, 45)
    for name, image in ("l", texture[:, :40]), ("r", texture[:, 5:]), ("wide", texture):
        torchfbp.io.write_image(tmp_path / f"{name}.png", image)
    run("examples/stereo.py", "--quick", "--left=l.png", "--right=r.png", "--out=.")
    assert torchfbp.io.read_grey(tmp_path / "disparity.png")[:, 8:].unique().tolist() == [5 * 17]
    for right, cause in ("wide.png", "[20, 45]"), ("disparity.png", "overwritten"), ("no", "no"):
        with pytest.raises(SystemExit):
            run("examples/stereo.py", "--left=l.png", "--right", right, "--out=.")
        assert cause in capsys.readouterr().err


@needs_data
def test_the_map_benchmark_reaches_a_published_optimum(run):
    flags = str(DATA), "--alone", "--only", "Segmentation_15"
    assert "| +0.000 * |" in run("scripts/inference/map_benchmark.py", *flags)


@needs_data
@pytest.mark.slow
def test_the_factor_benchmark_meets_a_published_answer(run):
    flags = str(DATA / "uai-factors"), "--only", "Pedigree_13"
    assert "exact | +0.000 |  | 0.000 |" in run("scripts/inference/factor_benchmark.py", *flags)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's peak memory")
@pytest.mark.slow
def test_the_scaling_benchmark_prints_a_row():
    script = ROOT / "scripts/inference/scaling.py"
    command = [sys.executable, script, "--only", "clause: exact", "--shrink", "30"]
    assert "| long clause: exact | 500 |" in subprocess.check_output(command, text=True)


@pytest.mark.slow
def test_paper_experiments(run, tmp_path):
    printed = run("scripts/inference/reproduce_paper.py", "--quick")
    assert printed.count("falls True, convex True") == 4
    assert len(list((tmp_path / "results").glob("*.png"))) == 7


def test_the_benchmarks_write_their_records_and_a_summary(run, tmp_path):
    flags = "--quick", "--threads", "1", "--skip", "peers", "launches", "traffic"
    assert "× APPNP's time" in run("scripts/kernels/bench.py", *flags).partition("Summary")[2]
    for name in "training", "graphs", "sweeps", "calls", "summary":
        assert '"hardware"' in (tmp_path / "results" / f"{name}.json").read_text()


@pytest.mark.parametrize(("script", "kind"), [("page", "ColourPage"), ("speck", "Speck")])
def test_the_scan_training_scripts_write_a_checkpoint(run, tmp_path, script, kind):
    for name in "abc":
        ink = torch.from_numpy(cover(24, 120, 150))
        torchfbp.io.write_image(tmp_path / "scan" / f"{name}.png", 0.9 - 0.6 * ink)
        torchfbp.io.write_image(tmp_path / "truth" / f"{name}.png", ink < 0.5)
    run(
        f"scripts/denoise/train_{script}_model.py",
        ".",
        "-o",
        "m.pt",
        "--steps=2",
        "--pages=7",
        "--sweeps=1",
    )
    assert type(torchfbp.denoise.load("m.pt")).__name__ == f"{kind}Denoiser"


def test_the_photo_training_script_writes_a_calibrated_checkpoint(run, tmp_path):
    for name in "ab":
        torchfbp.io.write_image(tmp_path / "clean" / f"{name}.png", torch.rand(130, 130))
    flags = "--steps=1", "--plain-steps=0", "--drawn-steps=1", "--channels=4", "--sweeps=0"
    run("scripts/photos/train_photo_model.py", "clean", "-o", "m.pt", "--calibration=2", *flags)
    assert torchfbp.denoise.load("m.pt").denoise(torch.rand(8, 8)).calibrated


@needs_data
@pytest.mark.slow
def test_the_photo_benchmark_ranks_the_shipped_model_first(run):
    flags = str(DATA / "photos"), "--images=1", "--steps=0", "--only", "median"
    printed = run("scripts/photos/compare_photos.py", *flags)
    median, shipped = numbers(r"\| (?:median|the checkpoint that ships) \| ([\d.]+)", printed)
    assert shipped > median + 3


@needs_data
@pytest.mark.slow
def test_the_label_benchmark_beats_the_majority_filter(run, tmp_path):
    clean = torchfbp.io.read_grey(min((DATA / "labels/train").iterdir()))
    torchfbp.io.write_image(tmp_path / "maps/a.png", clean[120:250, 150:330])
    printed = run("scripts/photos/compare_labels.py", "maps", "--rates=0.1")
    assert float(printed.splitlines()[-1].split("|")[4]) < 0.75


def test_the_character_error_counts_edits():
    distance = runpy.run_path(str(ROOT / "scripts/denoise/compare_ocr.py"))["edit_distance"]
    pairs = ("kitten", "sitting"), ("39.08", "3908"), ("", "abc"), ("same", "same")
    assert [distance(*pair) for pair in pairs] == [3, 1, 3, 0]
