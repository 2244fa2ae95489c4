import shutil

import numpy as np
import pytest
import torch
from launching import under_torchrun
from reference import STORED, close
from scans import assert_same_weights, cover, save

from torchfbp import denoise, io
from torchfbp.cli import main
from torchfbp.denoise import checkpoint
from torchfbp.denoise.training import loop
from torchfbp.denoise.training.optimiser import orthogonalised


@pytest.fixture
def truth(tmp_path):
    """Pale ink that a split at 127 would erase."""
    (tmp_path / "scan").mkdir(), (tmp_path / "truth").mkdir()
    for number in range(4):
        ink = cover(20 + 2 * number, 72, 90)
        save(tmp_path / "scan" / f"{number}.jpg", 240 - 80 * ink)
        save(tmp_path / "truth" / f"{number}.png", ink < 0.5)
    return tmp_path / "truth"


def command(truth, name, *flags):
    folders = [str(truth), "--noisy", str(truth.parent / "scan"), "-o", str(truth.parent / name)]
    sizes = ["--crop", "28", "--batch-size", "4", "--checkpoint-every", "10", "--device", "cpu"]
    return ["train", *folders, *sizes, *flags]


def metrics(truth, name):
    return checkpoint.read(truth.parent / name)["training"]["metrics"]


def test_grey_scans_train_a_page_model(truth, capsys):
    assert main(command(truth, "m.pt", "--steps", "120", "--checkpoint-every", "60")) == 0
    said = capsys.readouterr().err
    assert "uses their grey levels" in said and "F-measure" in said
    header = (truth.parent / "m.metrics.csv").read_text().splitlines()[0]
    assert header == "step,train_loss,val_loss,val_error,lam,val_f_measure"
    assert metrics(truth, "m.pt")[-1]["val_f_measure"] > 0.8
    assert metrics(truth, "m.pt")[-1]["lam"] != 0.5
    scan, out, model = (str(truth.parent / name) for name in ("scan/0.jpg", "out.png", "m.pt"))
    assert main(["denoise", scan, "-o", out, "--model", model]) == 0
    assert denoise.f_measure(io.read_image(out), io.read_image(truth / "0.png")) > 0.8


def test_a_two_level_model_says_that_it_splits_grey_scans(truth, capsys):
    assert main(command(truth, "m.pt", "--steps", "1", "--model", "neural")) == 0
    assert "split at a threshold" in capsys.readouterr().err


@pytest.mark.slow
def test_an_interrupted_run_and_two_processes_match_a_plain_one(truth, monkeypatch):
    assert main(command(truth, "whole.pt", "--steps", "14")) == 0
    write = loop._Run._write

    def write_and_stop(run):
        write(run)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop._Run, "_write", write_and_stop)
        assert main(command(truth, "cut.pt", "--steps", "14")) == 130
    assert main(command(truth, "cut.pt", "--resume")) == 0
    assert_same_weights(truth, "whole.pt", "cut.pt", 0)
    assert main(command(truth, "one.pt", "--steps", "4")) == 0
    under_torchrun("-m", "torchfbp", *command(truth, "two.pt", "--steps", "4"))
    assert_same_weights(truth, "one.pt", "two.pt", 1e-5)


@pytest.mark.parametrize("name", ["page", "specks", "flips"])
def test_init_fine_tunes_a_shipped_or_own_checkpoint(truth, name):
    assert main(command(truth, "a.pt", "--steps", "2", "--init", name)) == 0
    assert main(command(truth, "a.pt", "--steps", "3", "--init", name, "--resume")) == 0
    assert main(command(truth, "b.pt", "--steps", "1", "--init", str(truth.parent / "a.pt"))) == 0
    start, end = denoise.pretrained(name), denoise.load(truth.parent / "b.pt")
    moved = max((a - b).abs().max() for a, b in zip(start.parameters(), end.parameters()))
    assert type(end) is type(start) and 0 < moved < 1e-3


def test_refusals_come_before_the_first_step(truth, capsys):
    def refused(arguments, cause):
        assert main(arguments) == 1 and cause in capsys.readouterr().err
        assert not (truth.parent / "m.pt").exists()

    refused(command(truth, "m.pt", "--init", "page", "--model", "ising"), "of kind page")
    refused(command(truth, "m.pt", "--init", "absent.pt"), "absent.pt")
    refused(["train", str(truth), "-o", str(truth.parent / "m.pt"), "--model=page"], "--noisy")
    refused(["train", "--noisy", str(truth), "-o", str(truth.parent / "m.pt")], "--fit")
    save(truth / "2.png", np.ones((72, 91), bool))
    for kind in ("page", "ising"):
        refused(command(truth, "m.pt", "--model", kind), "2.png differ in size: 90×72 and 91×72")


@pytest.mark.parametrize("crop", [24, 29, 100])
def test_a_crop_carries_its_own_part_of_the_survey(tmp_path, crop):
    shade = torch.randint(100, 256, (2, 3)).repeat_interleave(48, 0).repeat_interleave(48, 1)
    io.write_image(tmp_path / "scan" / "a.png", shade.byte())
    io.write_image(tmp_path / "truth" / "a.png", shade > shade.median())
    pairs = denoise.PagePairs(tmp_path / "scan", tmp_path / "truth", crop)
    for scan, white, survey in (pairs[0] for _ in range(10)):
        assert scan.shape == (crop, crop) and torch.equal(white, scan > shade.median())
        close(255 * survey[0], scan[::8, ::8], 1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_run_resumes(truth, version):
    shutil.copy(STORED / f"v{version}-page.pt", truth.parent / "m.pt")
    assert main(command(truth, "m.pt", "--resume", "--steps", "30")) == 0
    assert [row["step"] for row in metrics(truth, "m.pt")] == [10, 20, 30]
    assert checkpoint.read(truth.parent / "m.pt")["format_version"] == version


def test_the_shipped_model_trains_on_grey_pairs(truth):
    pairs, model = denoise.PagePairs(truth.parent / "scan", truth, 32), denoise.pretrained("page")
    rows = denoise.train(model, pairs, truth.parent / "m.pt", denoise.TrainSettings(2, 2, 1e-4))
    assert rows[-1]["val_f_measure"] > 0.8


def test_orthogonalised_steps_keep_their_singular_vectors():
    matrices = torch.randn(3, 8, 72)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    close(left.mT @ orthogonalised(matrices) @ right.mT, torch.eye(8), 0.35)
